/** A model's layers and tensors, read from a checkpoint in float or quantized, and written back to one. */
import { type CheckpointExtras, writeCheckpoint } from '../checkpoint/containers/checkpoint-writer.js';
import { addPackedLayers, packLayers } from '../checkpoint/layer-files.js';
import { openQuantized, type QuantizedModel } from '../checkpoint/quantized-model.js';
import type { SourceModel, SourceTensor } from '../checkpoint/sources/source-model.js';
import { readFloatTensor, transpose, WeightReader } from '../checkpoint/sources/weight-reader.js';
import { type Window, weightCount } from '../core/description.js';
import { elementCount } from '../core/dtype.js';
import { DqError, show, throwIfAborted, within } from '../core/errors.js';
import { emptyTensor, floatsOf, Tensor } from '../core/tensor.js';
import { FloatLinear } from '../layers/float-layer.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { type QConv2d, wrapEither } from '../layers/qconv2d.js';
import type { QLinear } from '../layers/qlinear.js';
import { type AttentionSite, OPERANDS, siteTensorName } from '../ops/attention-site.js';
import type { Norm } from '../ops/linear/input-options.js';
import { filtersAsRows, rowsAsFilters, windowOf } from '../ops/linear/window.js';
import { checkMatrixFinite } from '../ops/matrices.js';
import type { Linear } from '../ops/table.js';
import { planModel } from '../quantize/plan.js';
import { sumOf } from '../quantize/summary.js';

export type { Linear };

/** A model in memory. All names are the checkpoint's own. */
export interface Held<Network> {
  network: Network;
  layers: Map<string, Linear>;
  /** What the network holds besides its layers. */
  tensors: Map<string, Tensor>;
  config: string;
}

function expectShape(name: string, actual: readonly number[], expected: readonly (number | undefined)[]): void {
  if (
    actual.length === expected.length &&
    expected.every((extent, axis) => actual[axis] && (extent ?? actual[axis]) === actual[axis])
  )
    return;
  throw new DqError(
    'DQ_SHAPE_MISMATCH',
    `${show(name)} has shape ${show(actual)}, expected [${expected.map((extent) => extent ?? 'any').join(', ')}]`,
  );
}

/** Takes what the network needs from a checkpoint's layers and its other tensors. */
export class Parts {
  readonly tensors = new Map<string, Tensor>();
  readonly layers: Map<string, Linear>;
  readonly #stored: ReadonlyMap<string, SourceTensor>;
  readonly #read: (tensor: SourceTensor) => Promise<Tensor>;

  constructor(
    layers: Map<string, Linear>,
    stored: ReadonlyMap<string, SourceTensor>,
    read: (tensor: SourceTensor) => Promise<Tensor>,
  ) {
    this.layers = layers;
    this.#stored = stored;
    this.#read = read;
  }

  has(name: string): boolean {
    return this.layers.has(name) || this.#stored.has(`${name}.weight`);
  }

  async tensor(name: string, shape: readonly (number | undefined)[]): Promise<Tensor> {
    const stored = this.#stored.get(name);
    if (stored === undefined) throw new DqError('DQ_CORRUPT_FILE', `tensor ${show(name)} is missing`);
    expectShape(name, stored.shape, shape);
    const tensor = await this.#read(stored);
    this.tensors.set(name, tensor);
    return tensor;
  }

  /** An embedding, which `quantize --include` may have made a layer of. */
  async table(name: string, width?: number): Promise<Tensor> {
    const layer = this.layers.get(name);
    if (!(layer instanceof PackedLayer)) return this.tensor(`${name}.weight`, [undefined, width]);
    this.layer(name, undefined, width);
    return layer.dequantize();
  }

  layer(name: string, outFeatures: number | undefined, inFeatures: number | undefined): Linear {
    const layer = this.layers.get(name);
    if (layer === undefined) throw new DqError('DQ_CORRUPT_FILE', `layer ${show(name)} is missing`);
    expectShape(name, [layer.attributes.outFeatures, layer.attributes.inFeatures], [outFeatures, inFeatures]);
    return layer;
  }

  /** A layer whose float weight has this shape: a convolution's, with a window, or else a matrix. */
  async ownLayer(
    name: string,
    shape: readonly [number, ...number[]],
    window: Window | undefined,
    signal?: AbortSignal,
  ): Promise<void> {
    if (!this.layers.has(name)) {
      const [weight, bias] = [
        await this.tensor(`${name}.weight`, shape),
        await this.tensor(`${name}.bias`, [shape[0]]),
      ];
      for (const role of ['weight', 'bias']) this.tensors.delete(`${name}.${role}`);
      this.layers.set(name, await FloatLinear.pack(window ? filtersAsRows(weight) : weight, bias, signal, window));
    }
    const own = windowOf(this.layer(name, shape[0], elementCount(shape.slice(1))).attributes);
    if (JSON.stringify(own) !== JSON.stringify(window && windowOf(window)))
      throw new DqError(
        'DQ_SHAPE_MISMATCH',
        `layer ${show(name)} has the window ${show(own)}, expected ${show(window)}`,
      );
  }

  /** In f32, whatever it is stored in. */
  async floats(name: string, shape: readonly (number | undefined)[]): Promise<Tensor> {
    const stored = await this.tensor(name, shape);
    const tensor = Tensor.from(floatsOf(stored), stored.shape);
    this.tensors.set(name, tensor);
    return tensor;
  }

  /** Takes the tensors that say how an attention is quantized, if it is. */
  async attentionSite(attention: string): Promise<void> {
    const read = async (
      part: keyof AttentionSite,
      shape: readonly (number | undefined)[],
      isNeeded = false,
    ): Promise<Tensor | undefined> => {
      const name = siteTensorName(attention, part);
      return isNeeded || this.#stored.has(name) ? this.floats(name, shape) : undefined;
    };
    const timesteps = await read('timesteps', [undefined]);
    const rows = timesteps?.data.length ?? 1;
    const ranges = await read('ranges', [rows, OPERANDS, 3], timesteps !== undefined);
    const factors = await read('factors', [undefined, OPERANDS], ranges !== undefined);
    const [bits = 8] = (await read('bits', [1], factors !== undefined))?.data ?? [];
    const ascends =
      timesteps?.data.every((step, row) => row === 0 || step > (timesteps.data[row - 1] as number)) ?? true;
    if (Number.isInteger(bits) && bits >= 2 && bits <= 8 && ascends && [1, rows].includes(factors?.shape[0] ?? 1))
      return;
    throw new DqError('DQ_CORRUPT_FILE', `the bits, timesteps or factors of attention ${show(attention)} are invalid`);
  }

  async norm(name: string, width: number, epsilon: number): Promise<Norm> {
    return {
      epsilon,
      weight: await this.tensor(`${name}.weight`, [width]),
      bias: await this.tensor(`${name}.bias`, [width]),
    };
  }
}

/** `check` sees the config before any weight is read. */
export async function readParts<Config>(
  model: SourceModel,
  check: (config: string) => Config,
  signal?: AbortSignal,
): Promise<{ parts: Parts; config: Config; text: string; quantized: QuantizedModel | undefined }> {
  const quantized = await openQuantized(model, { signal });
  const text = await (quantized ?? model).readConfig();
  if (text === undefined)
    throw new DqError('DQ_NOT_FOUND', `${show(model.label)} has no config.json, which says what model it is`);
  const config = await within(show(model.label), () => check(text));
  const stored = new Map(
    Array.from(quantized?.otherTensors ?? model.tensors.values(), (tensor) => [tensor.name, tensor]),
  );
  const layers = new Map<string, Linear>(quantized ? await packLayers(quantized, signal) : []);

  const reader = new WeightReader();
  for (const planned of planModel(stored, {}).layers) {
    for (const tensor of [planned.weight, planned.bias]) if (tensor) await quantized?.verify(tensor);
    await within(`${show(model.label)}, layer ${show(planned.name)}`, async () => {
      const { weight, bias } = await reader.read(planned);
      layers.set(planned.name, await FloatLinear.pack(weight, bias, signal));
    });
  }
  const parts = new Parts(layers, stored, async (source) => {
    throwIfAborted(signal);
    await quantized?.verify(source);
    const tensor = await readFloatTensor(source);
    await checkMatrixFinite(`tensor ${show(source.name)}`, tensor, signal);
    return tensor;
  });
  return { parts, config, text, quantized };
}

/** `isTransposed` tells the float layers that the model's format stores as [inFeatures, outFeatures]. */
export async function saveParts(
  path: string,
  { layers, tensors, config }: Held<unknown>,
  isTransposed: (name: string) => boolean,
  extras: CheckpointExtras,
): Promise<void> {
  await writeCheckpoint(path, { ...extras, config }, async (sink) => {
    for (const [name, layer] of layers) {
      if (layer instanceof PackedLayer) {
        await addPackedLayers(sink, [[name, layer]], extras.signal);
        continue;
      }
      const { inFeatures, outFeatures } = layer.attributes;
      const window = windowOf(layer.attributes);
      const weight = window ? rowsAsFilters(layer.weight(), window) : layer.weight();
      const stored = isTransposed(name) ? emptyTensor([inFeatures, outFeatures], weight.dtype) : weight;
      if (stored !== weight) transpose(weight.data, outFeatures, inFeatures, stored.data);
      await sink.addArray(`${name}.weight`, stored);
      if (layer.bias) await sink.addArray(`${name}.bias`, layer.bias);
    }
    for (const [name, tensor] of tensors) await sink.addArray(name, tensor);
  });
}

export function quantizedLayersOf<Layer extends QLinear | QConv2d>({ layers }: Held<unknown>): Record<string, Layer> {
  return Object.fromEntries(
    [...layers].flatMap(([name, layer]) => (layer instanceof PackedLayer ? [[name, wrapEither(layer) as Layer]] : [])),
  );
}

/** What its weights take in a file. */
export function storedBytesOf({ layers, tensors }: Held<unknown>): number {
  const bytesOf = ({ shape, dtype }: Pick<Tensor, 'shape' | 'dtype'>): number =>
    elementCount(shape) * (dtype === 'f32' ? 4 : 2);
  const layerBytes = (layer: Linear): number =>
    layer instanceof PackedLayer
      ? layer.storedBytes
      : bytesOf({ shape: [weightCount(layer.attributes)], dtype: layer.dtype }) +
        (layer.bias ? bytesOf(layer.bias) : 0);
  return sumOf([...layers.values()], layerBytes) + sumOf([...tensors.values()], bytesOf);
}
