import type { Features } from '../../core/description.js';
import { DqError, show, throwIfAborted, within } from '../../core/errors.js';
import { type AbortOptions, checkOptionNames, finiteNumber, optionalSignal, trueOrFalse } from '../../core/options.js';
import { Tensor } from '../../core/tensor.js';
import type { Linear } from '../../layers/linear.js';
import { attachUpdates, type Lora, type Update } from '../../layers/lora.js';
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

/** @internal An update for the layer of this name. */
export type NamedUpdate = Omit<Update, 'layer'> & { name: string };

/** The part of a module that goes to one layer, with zeros in the layer's other rows. */
function cutToFit(
  { down, up, strength, bias }: Omit<Update, 'layer'>,
  place: Placement,
  { inFeatures, outFeatures }: Features,
): NamedUpdate {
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
    name: place.layer,
    down: Tensor.from(cut.data as Float32Array, cut.shape, down.dtype),
    up: placed,
    strength,
    bias: ownBias,
  };
}

/** @internal */
interface ReadUpdates {
  updates: NamedUpdate[];
  names: string[];
  unmatched: string[];
}

async function readUpdates(
  model: SourceModel,
  layers: ReadonlyMap<string, Features>,
  { strict = true, signal }: LoadLoraOptions,
): Promise<ReadUpdates> {
  const { modules, others: unmatched } = findModules(model);
  if (modules.length === 0)
    throw new DqError('DQ_WRONG_FORMAT', `it holds no pair of LoRA factors; its keys are ${show(unmatched)}`);
  const targets = new LoraTargets(layers);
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
  const updates: NamedUpdate[] = [];
  for (const [module, features, places] of placed) {
    throwIfAborted(signal);
    const whole = await within(show(module.name), () => readChange(module, features, settingsOf(module.name)));
    for (const place of places) updates.push(cutToFit(whole, place, layers.get(place.layer) as Features));
  }
  return {
    updates,
    names: [...new Set(placed.flatMap(([, , places]) => places.map(({ layer }) => layer)))],
    unmatched,
  };
}

/** @internal Checks the options, and reads the adapter for these layers. */
export async function readLora(
  path: string | URL,
  layersOf: () => Promise<ReadonlyMap<string, Features>> | ReadonlyMap<string, Features>,
  options: LoadLoraOptions,
): Promise<ReadUpdates & { scale: number }> {
  checkOptionNames(options, ['scale', 'strict', 'signal'], 'loadLora');
  const { scale = 1, strict = true } = options;
  finiteNumber('scale', scale);
  trueOrFalse('strict', strict);
  const signal = optionalSignal(options.signal);
  const layers = await layersOf();
  throwIfAborted(signal);
  const read = await withModel(checkPath(path), { signal }, (model) =>
    within(show(model.label), () => readUpdates(model, layers, { strict, signal })),
  );
  throwIfAborted(signal);
  return { ...read, scale };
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
  const named = new Map(unwrapNamed(layers, unwrapLayer));
  const features = new Map(Array.from(named, ([name, { attributes }]) => [name, attributes]));
  const { updates, names, unmatched, scale } = await readLora(path, () => features, options);
  const placed = updates.map((update) => ({ ...update, layer: named.get(update.name) as Linear }));
  return Object.assign(attachUpdates(placed, scale), { layers: names, unmatched });
}
