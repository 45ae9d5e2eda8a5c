/** Ranges for a layer's tokens that are fixed at calibration, for each timestep or for all. */

import { type ActivationAttributes, type Part, vector } from '../core/description.js';
import { oneOf } from '../core/options.js';
import { LEAST_SCALE } from '../ops/linear/step-ranges.js';
import { poolSteps, type Statistics, type StepStatistics } from './calibration/statistics.js';
import { UNQUANTIZED } from './method.js';
import type { UniformGrids } from './uniform.js';

export const RANGES = ['dynamic', 'static', 'per-step'] as const;

export interface RangeOptions {
  /** `dynamic` measures each token's range as the layer runs. The others need `calibration`, and `per-step` its steps. */
  activationRanges?: (typeof RANGES)[number];
}

const BINS = 512;
const SHRINKS = Array.from({ length: 30 }, (_, index) => 0.9 ** index);

/** Whether they are static. */
export function checkRanges(ranges: unknown, { weights, activation, shifted }: UniformGrids): boolean {
  const fits = activation.attributes.activationBits !== UNQUANTIZED && !weights.fp4 && shifted.shift === undefined;
  return (
    oneOf(
      fits ? 'activationRanges' : 'activationRanges, with float, FP4 or unsigned activations,',
      ranges,
      fits ? RANGES : ['dynamic'],
    ) !== 'dynamic'
  );
}

type Grid = { scale: number; zero: number };

function gridOver(least: number, greatest: number, top: number, zeroPoints: boolean): Grid {
  const half = (top + 1) / 2;
  const scale = Math.max(
    zeroPoints ? (greatest - least) / top : Math.max(greatest / (half - 1), -least / half),
    LEAST_SCALE,
  );
  return { scale, zero: zeroPoints ? Math.round(-least / scale) : half };
}

/** Draws in each end of the range as far as lowers the squared error of a histogram of the values. */
function leastErrorGrid(
  rows: readonly Float32Array[],
  factors: ArrayLike<number>,
  least: number,
  greatest: number,
  gridOf: (least: number, greatest: number) => Grid,
  top: number,
): Grid {
  const [counts, sums, toBins] = [new Float64Array(BINS + 1), new Float64Array(BINS + 1), BINS / (greatest - least)];
  for (const row of rows) {
    for (let channel = 0; channel < row.length; channel++) {
      const value = (row[channel] as number) / (factors[channel] as number);
      const bin = ((value - least) * toBins + 0.5) | 0;
      counts[bin] = (counts[bin] as number) + 1;
      sums[bin] = (sums[bin] as number) + value;
    }
  }
  const means = sums.map((sum, bin) => sum / Math.max(counts[bin] as number, 1));
  const errorOf = ({ scale, zero }: Grid): number => {
    let error = 0;
    for (let bin = 0; bin <= BINS; bin++) {
      const place = (means[bin] as number) / scale + zero;
      const miss = place - (place <= 0 ? 0 : place >= top ? top : (place + 0.5) | 0);
      error += (counts[bin] as number) * miss * miss;
    }
    return error * scale * scale;
  };
  const best = (make: (shrink: number) => Grid): number => {
    const errors = SHRINKS.map((shrink) => errorOf(make(shrink)));
    return SHRINKS[errors.indexOf(Math.min(...errors))] ?? 1;
  };
  const both = best((shrink) => gridOf(shrink * least, shrink * greatest));
  const lower = best((shrink) => gridOf(shrink * least, both * greatest)) * least;
  return gridOf(lower, best((shrink) => gridOf(lower, shrink * greatest)) * greatest);
}

/** For tokens that are divided by `factors`. Without steps in the statistics there is one range. */
export function staticActivations(
  statistics: Statistics,
  { weights, activation }: UniformGrids,
  perStep: boolean,
  factors?: Float32Array,
): Part<ActivationAttributes> {
  const { activationBits } = activation.attributes;
  const { zeroPoints = false, clip } = weights;
  const top = 2 ** activationBits - 1;
  const divisors = factors ?? new Float32Array(statistics.inFeatures).fill(1);
  const byStep = new Map<number | undefined, StepStatistics>();
  const keyOf = (step: number | undefined): number | undefined =>
    perStep && step !== undefined ? Math.fround(step) : undefined;
  const tagged = statistics.steps.filter(({ step }) => keyOf(step) !== undefined);
  for (const each of tagged.length > 0 ? tagged : statistics.steps) {
    const known = byStep.get(keyOf(each.step));
    byStep.set(keyOf(each.step), known ? poolSteps(known, each) : each);
  }
  const steps = [...byStep].sort(([a = 0], [b = 0]) => a - b);
  const grids = steps.map(([key, own]) => {
    const end = (values: Float32Array, pick: (a: number, b: number) => number): number =>
      values.reduce((most, value, channel) => pick(most, value / (divisors[channel] as number)), 0);
    const [least, greatest] = [end(own.least, Math.min), end(own.greatest, Math.max)];
    const gridOf = (low: number, high: number): Grid => gridOver(low, high, top, zeroPoints);
    const rows = statistics.sample.filter(({ step }) => keyOf(step) === key).map(({ values }) => values);
    return clip && greatest > least
      ? leastErrorGrid(rows, divisors, least, greatest, gridOf, top)
      : gridOf(least, greatest);
  });
  const column = (values: readonly (number | undefined)[]): ReturnType<typeof vector> =>
    vector('f32', Float32Array.from(values as number[]));
  return {
    attributes: { activationFormat: 'static', activationBits },
    tensors: {
      step_scales: column(grids.map(({ scale }) => scale)),
      ...(zeroPoints && { step_zeros: column(grids.map(({ zero }) => zero)) }),
      ...(tagged.length > 0 && { timesteps: column(steps.map(([key]) => key)) }),
    },
  };
}
