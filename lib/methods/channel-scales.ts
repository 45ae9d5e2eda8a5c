/** Factors that multiply the weight's columns and divide the tokens' channels: a description's `smooth`. */
import { type StoredTensor, vector } from '../core/description.js';
import { narrow } from '../core/small-floats.js';
import { measureColumns } from '../ops/matrices.js';
import { poolSteps } from './calibration/statistics.js';
import type { FitInput } from './method.js';

/** The limits are those of native/formats/layer_spec.cpp. */
export function clampFactor(factor: number): number {
  return (factor < 0 ? -1 : 1) * Math.min(Math.max(Math.abs(factor), 2 ** -64), 2 ** 64);
}

export function smoothTensor(factors: ArrayLike<number>): StoredTensor {
  return vector('bf16', narrow('bf16', Float32Array.from(factors, clampFactor), new Uint16Array(factors.length)));
}

/** Each channel's root mean square over that of all, but not so small that dividing by it would blow a channel up. */
function relativeSizes(squares: Float64Array): Float64Array {
  const mean = squares.reduce((sum, value) => sum + value) / squares.length;
  return squares.map((value) => (mean > 0 ? Math.max(Math.sqrt(value / mean), 2 ** -8) : 1));
}

/** Gives all of the weight's columns one size. */
export async function equalizingFactors({ weight, signal }: FitInput): Promise<Float64Array> {
  return relativeSizes((await measureColumns(weight, signal)).squares).map((size) => 1 / size);
}

/**
 * After a rotation, the output error follows the product of the norms of the weight and the tokens. These factors make
 * it least. Nothing without calibration. To spread among a description's tensors.
 */
export async function balancingFactors(input: FitInput): Promise<{ smooth?: StoredTensor }> {
  if (input.statistics === undefined) return {};
  const tokens = relativeSizes(input.statistics.steps.reduce(poolSteps).squares);
  return {
    smooth: smoothTensor(
      (await equalizingFactors(input)).map((factor, channel) => Math.sqrt(factor * (tokens[channel] as number))),
    ),
  };
}

/** By falling diagonal of the Hessian that the scaled columns have. */
export async function channelsByCost(input: FitInput, factors: Float64Array | undefined): Promise<number[]> {
  const energies = input.statistics?.steps.reduce(poolSteps).squares;
  // With neither, all diagonal entries are equal, and the largest columns lose most.
  const costs =
    factors?.map((factor, channel) => (energies?.[channel] ?? 1) / factor ** 2) ??
    energies ??
    (await measureColumns(input.weight, input.signal)).squares;
  return [...costs.keys()].sort((a, b) => (costs[b] as number) - (costs[a] as number));
}
