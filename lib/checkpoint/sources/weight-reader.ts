/** Reads a layer's float weights, however the checkpoint stores them. */
import type { Window } from '../../core/description.js';
import { type DType, elementCount } from '../../core/dtype.js';
import { DqError, show } from '../../core/errors.js';
import { allocate, bytesOf, viewAs, Workspace } from '../../core/memory.js';
import { widen } from '../../core/small-floats.js';
import { Tensor } from '../../core/tensor.js';
import { filtersAsRows } from '../../ops/linear/window.js';
import type { TensorInfo } from '../containers/safetensors-header.js';
import type { SourceTensor } from './source-model.js';

/** Where a float layer lies in a checkpoint, and in what form. */
export interface FloatWeights<Stored extends TensorInfo = SourceTensor> {
  weight: Stored;
  /** The weight is stored as [inFeatures, outFeatures]. */
  transposed: boolean;
  /** The weight is a convolution's, in PyTorch's order. */
  window?: Window;
  bias: Stored | undefined;
  /** What an FP8 weight is multiplied by. */
  scale: Stored | undefined;
}

// As compressed-tensors, transformers' fine-grained FP8 and ComfyUI name them.
export const SCALE_NAMES = ['weight_scale', 'weight_scale_inv', 'scale_weight'];

/** The name of a weight's layer, and the tensors that go with the weight. */
export function companionsOf<Stored extends TensorInfo>(
  tensors: ReadonlyMap<string, Stored>,
  weight: Stored,
): { name: string } & Pick<FloatWeights<Stored>, 'bias' | 'scale'> {
  const [, name = weight.name, separator] = /^(.+)([._])weight$/s.exec(weight.name) ?? [];
  const prefix = separator ? name + separator : name === 'weight' ? '' : undefined;
  const companion = (role: string): Stored | undefined =>
    prefix === undefined ? undefined : tensors.get(prefix + role);
  const scale = weight.dtype.startsWith('F8') ? SCALE_NAMES.map(companion).find(Boolean) : undefined;
  return { name, bias: companion('bias'), scale };
}

/** [outFeatures, inFeatures] */
export function featuresOf({
  weight,
  transposed,
}: Pick<FloatWeights<TensorInfo>, 'weight' | 'transposed'>): [number, number] {
  const [rows = 0, ...rest] = weight.shape;
  return transposed ? [elementCount(rest), rows] : [rows, elementCount(rest)];
}

/** What each stored dtype is read as. */
const READ_AS: Readonly<Record<string, DType>> = {
  F32: 'f32',
  F16: 'f16',
  BF16: 'bf16',
  F8_E4M3: 'f32',
  F8_E5M2: 'f32',
  F64: 'f32',
};

export function isFloat({ dtype }: TensorInfo): boolean {
  return Object.hasOwn(READ_AS, dtype);
}

function readAs({ name, dtype }: SourceTensor): DType {
  const found = READ_AS[dtype];
  if (found !== undefined) return found;
  throw new DqError(
    'DQ_WRONG_FORMAT',
    `tensor ${show(name)} has dtype ${dtype}, so it may be quantized already; readable are ${Object.keys(READ_AS).join(', ')}`,
  );
}

async function readFloats(source: SourceTensor, into: Float32Array | Uint16Array, raw: Workspace): Promise<void> {
  if (source.bytes === into.byteLength) return source.file.read(source, bytesOf(into));
  const bytes = viewAs('u8', raw.take(source.bytes), 0, source.bytes);
  await source.file.read(source, bytes);
  if (source.dtype === 'F64') into.set(new Float64Array(bytes.buffer, 0, into.length));
  else widen(source.dtype === 'F8_E4M3' ? 'e4m3' : 'e5m2', bytes, into as Float32Array);
}

export async function readFloatTensor(source: SourceTensor): Promise<Tensor> {
  const dtype = readAs(source);
  const data = allocate(dtype, elementCount(source.shape));
  await readFloats(source, data, new Workspace());
  return Tensor.from(data, source.shape, dtype);
}

/** `count` rows of a tensor, whose leading dimensions all count as rows. */
export async function readFloatRows(source: SourceTensor, first: number, count: number): Promise<Tensor> {
  const columns = source.shape.at(-1) as number;
  const rowBytes = (source.bytes / elementCount(source.shape)) * columns;
  return readFloatTensor({
    ...source,
    shape: [count, columns],
    offset: source.offset + first * rowBytes,
    bytes: count * rowBytes,
  });
}

/** The extent of each of `blocks` blocks. Only a power of two leaves a short last block. */
function blockExtent(length: number, blocks: number): number | undefined {
  const extent = 2 ** Math.ceil(Math.log2(length / blocks));
  if (Math.ceil(length / extent) === blocks) return extent;
  return length % blocks === 0 ? length / blocks : undefined;
}

/** One scale for the tensor, for each row, or for each block. */
function applyScale(
  values: Float32Array,
  [rows = 0, columns = 0]: readonly number[],
  scale: Tensor,
  name: string,
): void {
  const [scaleRows = 1, scaleColumns = 1] = scale.shape;
  const height = blockExtent(rows, scaleRows);
  const width = blockExtent(columns, scaleColumns);
  if (scale.shape.length > 2 || !height || !width || height < 1 || width < 1) {
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `tensor ${show(name)} has shape ${show(scale.shape)}, which does not tile [${rows}, ${columns}]`,
    );
  }
  const factors = scale.toFloat32Array();
  for (let row = 0; row < rows; row++) {
    for (let block = 0; block < scaleColumns; block++) {
      const factor = factors[Math.floor(row / height) * scaleColumns + block] as number;
      const end = row * columns + Math.min((block + 1) * width, columns);
      for (let index = row * columns + block * width; index < end; index++)
        values[index] = (values[index] as number) * factor;
    }
  }
}

export function transpose<Values extends Float32Array | Uint16Array>(
  from: Values,
  rows: number,
  columns: number,
  to: Values,
): void {
  // A band of rows at a time, so that the cache lines being read are used whole.
  const BAND = 16;
  for (let first = 0; first < rows; first += BAND) {
    const last = Math.min(first + BAND, rows);
    for (let column = 0; column < columns; column++) {
      for (let row = first; row < last; row++) to[column * rows + row] = from[row * columns + column] as number;
    }
  }
}

export class WeightReader {
  readonly #weights = new Workspace();
  readonly #staging = new Workspace();

  /** Refuses at once what read() would refuse only when that layer's turn came. */
  static check({ weight, bias, scale }: FloatWeights): void {
    for (const tensor of [weight, bias, scale]) if (tensor) readAs(tensor);
  }

  /** The weight is [outFeatures, inFeatures], and valid until the next call. */
  async read(layer: FloatWeights): Promise<{ weight: Tensor; bias: Tensor | undefined }> {
    const { weight: source, scale, transposed, window } = layer;
    const dtype = readAs(source);
    const [rows, columns] = featuresOf({ weight: source, transposed: false });
    const values = this.#weights.floats(dtype, rows * columns);
    await readFloats(source, values, this.#staging);
    if (scale) applyScale(values as Float32Array, [rows, columns], await readFloatTensor(scale), scale.name);
    const bias = layer.bias && (await readFloatTensor(layer.bias));
    if (window) return { weight: filtersAsRows(Tensor.from(values, source.shape, dtype)), bias };
    if (!transposed) return { weight: Tensor.from(values, [rows, columns], dtype), bias };
    const flipped = this.#staging.floats(dtype, values.length);
    transpose(values, rows, columns, flipped);
    return { weight: Tensor.from(flipped, [columns, rows], dtype), bias };
  }
}
