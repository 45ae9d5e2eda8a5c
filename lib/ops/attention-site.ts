/** How one attention of a model codes its two products. A checkpoint holds this as a few small tensors. */

import type { Tensor } from '../core/tensor.js';

/** Queries, keys, values, and the softmax's probabilities. */
export const OPERANDS = 4;
export const PROBABILITIES = 3;

export interface AttentionSite {
  /** [1] */
  bits: Tensor;
  /** [rows, OPERANDS, 3]: a scale, a zero point and the value that this stands for. Without them, ranges are dynamic. */
  ranges?: Tensor;
  /** [rows], ascending, if there is a row for each timestep. */
  timesteps?: Tensor;
  /** Learned, to multiply the scales: [rows, OPERANDS], or [1, OPERANDS] for all timesteps. */
  factors?: Tensor;
}

export const SITE_PARTS = ['bits', 'ranges', 'timesteps', 'factors'] as const;

/** The codes of one call's products. */
export interface SiteCodes {
  bits: number;
  /** [sequences, OPERANDS, 2]: a scale and an offset for each operand. Without it, each row has its own range. */
  grids?: Tensor;
  site: AttentionSite;
  /** Of its ranges, for each sequence. */
  rows: readonly number[];
}

export function siteTensorName(attention: string, part: keyof AttentionSite): string {
  return `${attention}.dq_${part}`;
}

/** A tensor of this name, whose one value is 8, has the attention run as flash attention in integers. */
export function integerMarkOf(attention: string): string {
  return `${attention}.dq_integer`;
}

export function siteIn(tensorFor: (name: string) => Tensor | undefined, attention: string): AttentionSite | undefined {
  const [bits, ranges, timesteps, factors] = SITE_PARTS.map((part) => tensorFor(siteTensorName(attention, part)));
  return bits && { bits, ranges, timesteps, factors };
}

/** Checks the values of a site from a file, whose shapes are known to fit. */
export function isValidSite({ bits, timesteps, factors }: AttentionSite): boolean {
  const width = bits.data[0] as number;
  const steps = timesteps?.data ?? [0];
  const ascends = Array.from(steps).every((step, row) => row === 0 || step > (steps[row - 1] as number));
  return (
    Number.isInteger(width) && width >= 2 && width <= 8 && ascends && [1, steps.length].includes(factors?.shape[0] ?? 1)
  );
}

/** Calls `visit` with the place of each sequence's grid for each operand, that of its factor, and its range. */
export function forEachGrid(
  { ranges, factors }: AttentionSite,
  rows: readonly number[],
  visit: (grid: number, factor: number, range: Float32Array) => void,
): void {
  for (const [sequence, row] of rows.entries()) {
    for (let operand = 0, first = row * OPERANDS; ranges && factors && operand < OPERANDS; operand++) {
      const range = ranges.data.subarray(3 * (first + operand), 3 * (first + operand + 1)) as Float32Array;
      visit(2 * (sequence * OPERANDS + operand), (first + operand) % factors.data.length, range);
    }
  }
}

/** As SiteCodes has them. */
export function gridsOf(site: AttentionSite, rows: readonly number[]): Float32Array {
  const grids = new Float32Array(2 * OPERANDS * rows.length);
  forEachGrid(site, rows, (grid, factor, [base = 0, zero = 0, centre = 0]) => {
    const scale = base * (site.factors?.data[factor] as number);
    grids.set([scale, centre - scale * zero], grid);
  });
  return grids;
}
