/** A model in memory. A state never changes, so a call that is running keeps the one that it started with. */
import type { ModelTexts } from '../checkpoint/containers/format.js';
import { weightCount } from '../core/description.js';
import type { Device } from '../core/devices.js';
import { elementCount } from '../core/dtype.js';
import { sumOf } from '../core/sum.js';
import type { Tensor } from '../core/tensor.js';
import type { Linear } from '../layers/linear.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { disposeVariants } from '../layers/variants.js';
import type { Architecture, Network } from './architecture.js';
import type { LayerRef, Layout } from './layout.js';

/** All that follows from a model's config and its file's header. */
export interface Blueprint<Built extends Network = Network> {
  readonly architecture: Architecture<unknown, Built>;
  readonly layout: Layout;
  readonly network: Built;
  /** The text of its config.json. */
  readonly config: string;
}

/** Layers that stay in their file, and are in memory for one block at a time. */
export interface StreamedLayers {
  get(layer: LayerRef): Promise<Linear>;
  /** Some rows of a table that is in float, in f32 on the CPU, without reading the rest. */
  rowsOf?(table: LayerRef, ids: ArrayLike<number>): Promise<Tensor | undefined>;
  release(): void;
}

/** All names are the checkpoint's own. */
export interface ModelState<Built extends Network = Network> extends Blueprint<Built> {
  readonly device: Device;
  readonly layers: ReadonlyMap<string, Linear>;
  /** Has the layers that `layers` lacks. */
  readonly streamed?: StreamedLayers;
  /** What it holds besides its layers, on the CPU. */
  readonly tensors: ReadonlyMap<string, Tensor>;
  /** On a GPU, the copies of those. */
  readonly tensorsOnGpu?: ReadonlyMap<string, Tensor>;
  readonly texts: ModelTexts;
  /** The entries that came with its file. */
  readonly metadata: ReadonlyMap<string, string>;
}

/** What quantizing or tuning has made. */
export interface NewParts {
  layers?: Iterable<readonly [string, Linear]>;
  tensors?: Iterable<readonly [string, Tensor]>;
  metadata?: Iterable<readonly [string, string]>;
}

export function withParts<Built extends Network>(
  model: ModelState<Built>,
  { layers = [], tensors = [], metadata = [] }: NewParts,
): ModelState<Built> {
  return {
    ...model,
    layers: new Map([...model.layers, ...layers]),
    tensors: new Map([...model.tensors, ...tensors]),
    metadata: new Map([...model.metadata, ...metadata]),
  };
}

/** The same model with some of its tensors replaced. */
export function withTensors<Built extends Network>(
  model: ModelState<Built>,
  replaced: ReadonlyMap<Tensor, Tensor>,
): ModelState<Built> {
  return {
    ...model,
    tensors: new Map(Array.from(model.tensors, ([name, tensor]) => [name, replaced.get(tensor) ?? tensor])),
  };
}

export function layerIn(model: ModelState, layer: LayerRef): Linear | Promise<Linear> {
  const own = model.layers.get(layer.name);
  return own ?? (layer.tiedTo ? layerIn(model, layer.tiedTo) : (model.streamed as StreamedLayers).get(layer));
}

export function packedLayersOf({ layers }: ModelState): [string, PackedLayer][] {
  return [...layers].filter((entry): entry is [string, PackedLayer] => entry[1] instanceof PackedLayer);
}

export function isQuantized(model: ModelState): boolean {
  return packedLayersOf(model).length > 0;
}

/** Its tensors but for the constants. */
export function storedTensorsOf({ tensors, layout }: ModelState): [string, Tensor][] {
  return [...tensors].filter(([name]) => !layout.tensors.get(name)?.make);
}

/** What its weights take in a file. */
export function storedBytesOf(model: ModelState): number {
  const bytesOf = ({ shape, dtype }: Pick<Tensor, 'shape' | 'dtype'>): number =>
    elementCount(shape) * (dtype === 'f32' ? 4 : 2);
  const layerBytes = (layer: Linear): number =>
    layer instanceof PackedLayer
      ? layer.storedBytes
      : bytesOf({ shape: [weightCount(layer.attributes)], dtype: layer.dtype }) +
        (layer.bias ? bytesOf(layer.bias) : 0);
  return sumOf([...model.layers.values()], layerBytes) + sumOf(storedTensorsOf(model), ([, tensor]) => bytesOf(tensor));
}

export function disposeState({ layers, tensorsOnGpu }: Pick<ModelState, 'layers' | 'tensorsOnGpu'>): void {
  for (const layer of layers.values()) {
    if (layer instanceof PackedLayer) disposeVariants(layer.handle);
    layer.dispose();
  }
  for (const tensor of tensorsOnGpu?.values() ?? []) tensor.dispose();
}

/** If it fails, it frees what it has copied. */
export async function copyState<Built extends Network>(
  model: ModelState<Built>,
  device: Device,
  signal?: AbortSignal,
): Promise<ModelState<Built>> {
  const layers = new Map<string, Linear>();
  const tensorsOnGpu = device === 'cpu' ? undefined : new Map<string, Tensor>();
  try {
    for (const [name, layer] of model.layers) layers.set(name, await layer.to(device, signal));
    for (const [name, tensor] of model.tensors) tensorsOnGpu?.set(name, await tensor.to(device, { signal }));
  } catch (error) {
    disposeState({ layers, tensorsOnGpu });
    throw error;
  }
  return { ...model, device, layers, tensorsOnGpu };
}
