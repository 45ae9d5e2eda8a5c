/** Float operations off the event loop. They work in place, so their tensors must be out of users' reach. */
import type { StoredTensor } from './description.js';
import { runJob } from './jobs.js';
import { allocate, allocateZeroed } from './memory.js';
import { type CacheShape, callNative } from './native.js';
import type { Tensor } from './tensor.js';

export function rowCount({ data, shape }: StoredTensor): number {
  return data.length / (shape.at(-1) as number);
}

/** x W^T in f32. */
export async function floatProduct(x: Tensor, weight: Tensor, signal?: AbortSignal): Promise<Float32Array> {
  const product = allocate('f32', rowCount(x) * rowCount(weight));
  await runJob((addon) => addon.productJob(x, weight, product), { signal });
  return product;
}

/** Throws DQ_NON_FINITE, naming the first bad element as name[row, column]. */
export function checkMatrixFinite(name: string, matrix: Tensor, signal?: AbortSignal): Promise<void> {
  return runJob((addon) => addon.checkFiniteJob(matrix, name), { signal });
}

export interface ColumnStatistics {
  readonly least: Float32Array;
  readonly greatest: Float32Array;
  /** The sum of each column's squares. */
  readonly squares: Float64Array;
}

export async function measureColumns(matrix: Tensor, signal?: AbortSignal): Promise<ColumnStatistics> {
  const columns = matrix.shape.at(-1) as number;
  const [least, greatest, squares] = [allocate('f32', columns), allocate('f32', columns), allocate('f64', columns)];
  await runJob((addon) => addon.measureColumnsJob(matrix, least, greatest, squares), { signal });
  return { least, greatest, squares };
}

/** For each row of f32 logits, the log of the softmax at its target. */
export async function logProbabilities(
  logits: Tensor,
  targets: Uint32Array,
  signal?: AbortSignal,
): Promise<Float64Array> {
  const out = allocate('f64', targets.length);
  await runJob((addon) => addon.logProbabilitiesJob(logits, targets, out), { signal });
  return out;
}

/** The keys and values of one sequence in one block. */
export class KvCache {
  readonly #shape: CacheShape;
  readonly #data: Float32Array;

  constructor(shape: CacheShape) {
    this.#shape = shape;
    this.#data = allocateZeroed(
      'f32',
      callNative((addon) => addon.cacheFloats(shape)),
    );
  }

  /** Causal attention for f32 tokens [count, 3 * width] that follow the first `past` in the cache, to which it adds them. */
  async attend(qkv: Tensor, past: number, scale: number, out: Tensor, signal?: AbortSignal): Promise<void> {
    await runJob((addon) => addon.attendJob(this.#shape, this.#data, past, qkv, scale, out.data), { signal });
  }
}
