import type { Features } from '../../core/description.js';
import { DqError, show, throwIfAborted, within } from '../../core/errors.js';
import { type AbortOptions, checkOptionNames, finiteNumber, optionalSignal, trueOrFalse } from '../../core/options.js';
import { Tensor } from '../../core/tensor.js';
import { attachUpdates, type Lora, type Update } from '../../layers/lora.js';
import type { PackedLayer } from '../../layers/packed-layer.js';
import { type QLinear, unwrapLayer } from '../../layers/qlinear.js';
import { unwrapNamed } from '../../layers/quantized-layer.js';
import { checkPath } from '../containers/files.js';
import { rearrange } from '../importers/importer.js';
import { type SourceModel, withModel } from '../sources/source-model.js';
import { featuresOf, readChange } from './factors.js';
import { findModules, keysOf, type LoraModule } from './modules.js';
import { readLoraSettings } from './settings.js';
import { LoraTargets, type Placement } from './targets.js';

export interface LoadLoraOptions extends AbortOptions {
  /** Multiplies the strength that the file gives. Default 1. */
  scale?: number;
  /** False attaches what matches, and lists the rest in `unmatched`. By default any such key is an error. */
  strict?: boolean;
}

export interface LoadedLora extends Lora {
  /** The names of the layers that it is on. */
  readonly layers: readonly string[];
  /** The file's keys that were not used. */
  readonly unmatched: readonly string[];
}

/** The part of a module that goes to one layer, with zeros in the layer's other rows. */
function cutToFit({ down, up, strength, bias }: Omit<Update, 'layer'>, place: Placement, layer: PackedLayer): Update {
  const { inFeatures, outFeatures } = layer.attributes;
  const [rank = 0, columns = 0] = down.shape;
  const cut = rearrange(down, [rank, inFeatures], (index, channel) => index * columns + place.firstColumn + channel);
  const placed = Tensor.zeros([outFeatures, rank], up.dtype);
  placed.data.set(
    up.data.subarray(place.firstRow * rank, (place.firstRow + place.rows) * rank),
    place.firstLayerRow * rank,
  );
  // Where two layers' results are summed, the first takes the bias.
  const ownBias = bias && place.firstColumn === 0 ? new Float32Array(outFeatures) : undefined;
  ownBias?.set((bias as Float32Array).subarray(place.firstRow, place.firstRow + place.rows), place.firstLayerRow);
  return {
    layer,
    down: Tensor.from(cut.data as Float32Array, cut.shape, down.dtype),
    up: placed,
    strength,
    bias: ownBias,
  };
}

async function readUpdates(
  model: SourceModel,
  layers: ReadonlyMap<string, PackedLayer>,
  { strict = true, signal }: LoadLoraOptions,
): Promise<{ updates: Update[]; names: string[]; unmatched: string[] }> {
  const { modules, others: unmatched } = findModules(model);
  if (modules.length === 0)
    throw new DqError('DQ_WRONG_FORMAT', `it holds no pair of LoRA factors; its keys are ${show(unmatched)}`);
  const targets = new LoraTargets(new Map(Array.from(layers, ([name, { attributes }]) => [name, attributes])));
  const placed: [LoraModule, Features, Placement[]][] = [];
  for (const module of modules) {
    const features = featuresOf(module);
    const places = features && targets.place(module.name, features);
    if (features && places) placed.push([module, features, places]);
    else unmatched.push(...keysOf(module));
  }
  if (placed.length === 0 || (strict && unmatched.length > 0)) {
    const remedy =
      placed.length > 0 ? 'pass strict: false to attach the rest' : `the layers are ${show([...layers.keys()])}`;
    throw new DqError(
      'DQ_UNMATCHED_KEYS',
      `${unmatched.length} of its keys match no layer: ${show(unmatched)}; ${remedy}`,
    );
  }

  const settingsOf = await readLoraSettings(model);
  const updates: Update[] = [];
  for (const [module, features, places] of placed) {
    throwIfAborted(signal);
    const whole = await within(show(module.name), () => readChange(module, features, settingsOf(module.name)));
    for (const place of places) updates.push(cutToFit(whole, place, layers.get(place.layer) as PackedLayer));
  }
  return {
    updates,
    names: [...new Set(placed.flatMap(([, , places]) => places.map(({ layer }) => layer)))],
    unmatched,
  };
}

/**
 * Attaches the adapter in a PEFT, diffusers, kohya or LyCORIS file, folder or hf:owner/name to the layers that it names.
 * Nothing is requantized. If it fails, no layer is changed.
 */
export async function loadLora(
  path: string | URL,
  layers: Readonly<Record<string, QLinear>>,
  options: LoadLoraOptions = {},
): Promise<LoadedLora> {
  checkOptionNames(options, ['scale', 'strict', 'signal'], 'loadLora');
  const { scale = 1, strict = true } = options;
  finiteNumber('scale', scale);
  trueOrFalse('strict', strict);
  const signal = optionalSignal(options.signal);
  const named = new Map(unwrapNamed(layers, unwrapLayer));
  throwIfAborted(signal);
  const { updates, names, unmatched } = await withModel(checkPath(path), { signal }, (model) =>
    within(show(model.label), () => readUpdates(model, named, options)),
  );
  throwIfAborted(signal);
  return Object.assign(attachUpdates(updates, scale), { layers: names, unmatched });
}
