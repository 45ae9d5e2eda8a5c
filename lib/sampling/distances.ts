/** How far one set of samples is from another. Both are f32 on the CPU, [samples, ...], and of one shape. */

import { elementCount } from '../core/dtype.js';
import { sumOf } from '../core/sum.js';
import type { Tensor } from '../core/tensor.js';
import { series } from './levels.js';

const MOST_SWEEPS = 60;

function rowsOf({ data, shape: [samples = 0, ...each] }: Tensor): Float64Array[] {
  const length = elementCount(each);
  return series(samples, (sample) => Float64Array.from(data.subarray(sample * length, (sample + 1) * length)));
}

function dot(a: Float64Array, b: Float64Array): number {
  let sum = 0;
  for (let index = 0; index < a.length; index++) sum += (a[index] as number) * (b[index] as number);
  return sum;
}

function minus(a: Float64Array, b: Float64Array): Float64Array {
  return a.map((value, index) => value - (b[index] as number));
}

function squaredNorm(row: Float64Array): number {
  return dot(row, row);
}

function squaredDistances(a: Tensor, b: Tensor): number[] {
  const others = rowsOf(b);
  return rowsOf(a).map((row, sample) => squaredNorm(minus(row, others[sample] as Float64Array)));
}

/** The mean over the samples of the norm of their difference. */
export function meanDistance(a: Tensor, b: Tensor): number {
  return sumOf(squaredDistances(a, b), Math.sqrt) / (a.shape[0] as number);
}

/** In decibels, over all samples together, for values that span `range`. */
export function psnr(a: Tensor, b: Tensor, range: number): number {
  return 10 * Math.log10((range * range * a.data.length) / sumOf(squaredDistances(a, b), Number));
}

/** Jacobi's rotations make the rows orthogonal, in place. Their norms are then the singular values. */
function sumOfSingularValues(rows: readonly Float64Array[]): number {
  const negligible = 1e-14 * sumOf(rows, squaredNorm);
  for (let sweep = 0, rotated = true; rotated && sweep < MOST_SWEEPS; sweep++) {
    rotated = false;
    for (const [position, a] of rows.entries()) {
      for (const b of rows.slice(position + 1)) {
        const overlap = dot(a, b);
        if (Math.abs(overlap) <= negligible) continue;
        rotated = true;
        const angle = Math.atan((2 * overlap) / (squaredNorm(a) - squaredNorm(b))) / 2;
        const [cosine, sine] = [Math.cos(angle), Math.sin(angle)];
        for (let index = 0; index < a.length; index++) {
          const own = a[index] as number;
          a[index] = cosine * own + sine * (b[index] as number);
          b[index] = cosine * (b[index] as number) - sine * own;
        }
      }
    }
  }
  return sumOf(rows, (row) => Math.sqrt(squaredNorm(row)));
}

function centred(samples: Tensor): { mean: Float64Array; rows: Float64Array[] } {
  const rows = rowsOf(samples);
  const mean = (rows[0] as Float64Array).map((_, index) => sumOf(rows, (row) => row[index] as number) / rows.length);
  return { mean, rows: rows.map((row) => minus(row, mean)) };
}

/**
 * FID's formula on the elements themselves, for two or more samples. The trace of the root of the covariances' product
 * comes from the samples' own products, which is exact even with fewer samples than elements.
 */
export function frechetDistance(a: Tensor, b: Tensor): number {
  const [first, second] = [centred(a), centred(b)];
  const products = first.rows.map((row) => Float64Array.from(second.rows, (other) => dot(row, other)));
  const spread = sumOf([...first.rows, ...second.rows], squaredNorm) - 2 * sumOfSingularValues(products);
  return squaredNorm(minus(first.mean, second.mean)) + Math.max(spread, 0) / (first.rows.length - 1);
}
