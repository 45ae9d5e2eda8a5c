/** Float operations off the event loop. They work in place, so their tensors must be out of users' reach. */
import { elementCount } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { allocate } from '../core/memory.js';
import type { Tensor } from '../core/tensor.js';

export function rowCount({ shape }: { shape: readonly number[] }): number {
  return elementCount(shape) / (shape.at(-1) as number);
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
