import { show, throwIfAborted, translate } from '../core/errors.js';
import { type AbortOptions, invalid, isRecord, readAbortOptions } from '../core/options.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { type QLinear, unwrapLayer, wrapLayer } from '../layers/qlinear.js';
import { CheckpointReader } from './checkpoint-reader.js';
import { writeCheckpoint } from './checkpoint-writer.js';
import { checkPath } from './files.js';
import { SafetensorsReader } from './safetensors-reader.js';

/** Saves layers by name in one safetensors file. If it fails, what was at `path` is untouched. */
export async function saveLayers(
  path: string | URL,
  layers: Readonly<Record<string, QLinear>>,
  options: AbortOptions = {},
): Promise<void> {
  const signal = readAbortOptions(options, 'saveLayers');
  if (!isRecord(layers)) throw invalid('layers', 'an object that maps names to layers', layers);
  const named = Object.entries(layers).map(
    ([name, layer]) => [name, unwrapLayer(`layer ${show(name)}`, layer)] as const,
  );
  throwIfAborted(signal);
  await writeCheckpoint(checkPath(path), { signal }, async (sink) => {
    for (const [name, layer] of named) {
      const description = await layer.describe(signal).catch((error) => {
        throw translate(error, `layer ${show(name)}`);
      });
      await sink.addLayer(name, description);
    }
  });
}

/** Loads the layers of a file from `saveLayers` or `dq-kernels quantize`, checking every byte of them. */
export async function loadLayers(path: string | URL, options: AbortOptions = {}): Promise<Record<string, QLinear>> {
  const signal = readAbortOptions(options, 'loadLayers');
  throwIfAborted(signal);
  const file = await SafetensorsReader.open(checkPath(path));
  const layers: [string, QLinear][] = [];
  try {
    const checkpoint = new CheckpointReader(file);
    for (const layer of checkpoint.layers) {
      const packed = await checkpoint.withDescription(layer, signal, (description) =>
        PackedLayer.pack(description, signal),
      );
      layers.push([layer.name, wrapLayer(packed)]);
    }
    return Object.fromEntries(layers);
  } catch (error) {
    for (const [, layer] of layers) layer.dispose();
    throw error;
  } finally {
    await file.close();
  }
}
