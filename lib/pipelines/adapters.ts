/** Reads a LoRA for a pipeline's transformer and text encoders. It is attached whenever they are loaded. */
import { type LoadedLora, type LoadLoraOptions, type NamedUpdate, readLora } from '../checkpoint/lora/index.js';
import type { Features } from '../core/description.js';
import { DqError } from '../core/errors.js';
import { finiteNumber } from '../core/options.js';
import type { Assembly } from './assembly.js';
import type { PipelineAdapter } from './engine.js';
import type { Part } from './part.js';

/** Adds it to `adapters`, where it stays until it is removed. */
export async function addAdapter(
  { transformer, encoders }: Assembly,
  adapters: Set<PipelineAdapter>,
  path: string | URL,
  options: LoadLoraOptions,
): Promise<LoadedLora> {
  const owners = new Map<string, { part: Part; name: string }>();
  const layersOf = async (): Promise<Map<string, Features>> => {
    const layers = new Map<string, Features>();
    for (const part of [transformer, ...encoders.map((encoder) => encoder.part)]) {
      for (const layer of (await part.layout(options.signal)).layers.values()) {
        const key = part === transformer ? layer.name : `${part.name}.${layer.name}`;
        layers.set(key, layer);
        owners.set(key, { part, name: layer.name });
      }
    }
    return layers;
  };
  const { updates, names, unmatched, scale } = await readLora(path, layersOf, options);
  const byPart = new Map<Part, Map<string, NamedUpdate[]>>();
  for (const update of updates) {
    const { part, name } = owners.get(update.name) as { part: Part; name: string };
    const byLayer = byPart.get(part) ?? new Map<string, NamedUpdate[]>();
    byPart.set(part, byLayer.set(name, [...(byLayer.get(name) ?? []), update]));
  }

  const adapter = { byPart, scale };
  adapters.add(adapter);
  return {
    layers: names,
    unmatched,
    get scale() {
      return adapter.scale;
    },
    setScale(wanted) {
      if (!adapters.has(adapter)) throw new DqError('DQ_DISPOSED', 'the LoRA was removed');
      adapter.scale = finiteNumber('scale', wanted);
    },
    remove: () => void adapters.delete(adapter),
  };
}
