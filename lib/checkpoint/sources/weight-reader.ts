/** Reads a layer's float weights, however the checkpoint stores them. */
import type { Window } from '../../core/description.js';
import { type DType, elementCount } from '../../core/dtype.js';
import { DqError, show } from '../../core/errors.js';
import { allocate, bytesOf, viewAs, Workspace } from '../../core/memory.js';
import { widen } from '../../core/small-floats.js';
import { Tensor } from '../../core/tensor.js';
import { filtersAsRows } from '../../ops/linear/window.js';
import type { TensorInfo } from '../containers/safetensors-header.js';
import { applyScale, type Block, blocksIn } from './fp8-scales.js';
import type { SourceTensor } from './source-model.js';

/** Where a float layer lies in a checkpoint, and in what form. */
export interface FloatWeights<Stored extends TensorInfo = SourceTensor> {
  weight: Stored;
  /** The weight is stored as [inFeatures, outFeatures]. */
  transposed: boolean;
  /** The weight is a convolution's, in PyTorch's order. */
  window?: Window;
  /** The tensors are stacks, and this is the layer's place in them. */
  expert?: number;
  bias: Stored | undefined;
  /** What an FP8 weight is multiplied by. */
  scale: Stored | undefined;
}

/** [outFeatures, inFeatures] */
export function featuresOf({
  weight,
  transposed,
  expert,
}: Pick<FloatWeights<TensorInfo>, 'weight' | 'transposed' | 'expert'>): [number, number] {
  const [rows = 0, ...rest] = weight.shape.slice(expert === undefined ? 0 : 1);
  return transposed ? [elementCount(rest), rows] : [rows, elementCount(rest)];
}

/** What each stored dtype is read as. */
const READ_AS: Readonly<Record<string, DType>> = {
  F32: 'f32',
  F16: 'f16',
  BF16: 'bf16',
  F8_E4M3: 'f32',
  F8_E5M2: 'f32',
  F8_E8M0: 'f32',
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
  else if (source.dtype === 'F8_E8M0')
    into.set(Float32Array.from(bytes, (code) => (code === 255 ? NaN : 2 ** (code - 127))));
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

/** One of a stack. A tensor of one number serves them all. */
function sliceOf(stack: SourceTensor, index: number, count: number): SourceTensor {
  if (elementCount(stack.shape) === 1) return { ...stack, shape: [] };
  if (stack.shape[0] !== count)
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `tensor ${show(stack.name)} has shape ${show(stack.shape)}, which is not for ${count} experts`,
    );
  const bytes = stack.bytes / count;
  return { ...stack, shape: stack.shape.slice(1), offset: stack.offset + index * bytes, bytes };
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
  readonly #config: string | undefined;
  #blocks: readonly Block[] | undefined;

  /** The model's config may give the blocks of its FP8 scales. */
  constructor(config: string | undefined) {
    this.#config = config;
  }

  /** Refuses at once what read() would refuse only when that layer's turn came. */
  static check({ weight, bias, scale }: FloatWeights): void {
    for (const tensor of [weight, bias, scale]) if (tensor) readAs(tensor);
  }

  /** The weight is [outFeatures, inFeatures], and valid until the next call. */
  async read(layer: FloatWeights): Promise<{ weight: Tensor; bias: Tensor | undefined }> {
    const { expert, transposed, window } = layer;
    if (expert !== undefined) {
      const count = layer.weight.shape[0] as number;
      const [weight, bias, scale] = [layer.weight, layer.bias, layer.scale].map(
        (stack) => stack && sliceOf(stack, expert, count),
      );
      return this.read({ weight: weight as SourceTensor, bias, scale, transposed });
    }
    const { weight: source, scale } = layer;
    const dtype = readAs(source);
    const [rows, columns] = featuresOf({ weight: source, transposed: false });
    const values = this.#weights.floats(dtype, rows * columns);
    await readFloats(source, values, this.#staging);
    if (scale) {
      this.#blocks ??= blocksIn(this.#config);
      applyScale(values as Float32Array, [rows, columns], await readFloatTensor(scale), scale.name, this.#blocks);
    }
    const bias = layer.bias && (await readFloatTensor(layer.bias));
    if (window) return { weight: filtersAsRows(Tensor.from(values, source.shape, dtype)), bias };
    if (!transposed) return { weight: Tensor.from(values, [rows, columns], dtype), bias };
    const flipped = this.#staging.floats(dtype, values.length);
    transpose(values, rows, columns, flipped);
    return { weight: Tensor.from(flipped, [columns, rows], dtype), bias };
  }
}
