/** TMPDiff: runs in float the few steps whose quantization moves the samples most. */
import { DqError } from '../../core/errors.js';
import { invalid, numberBetween, oneOf, wholeNumber } from '../../core/options.js';
import { meanDistance } from '../distances.js';
import { series } from '../levels.js';
import type { Plan, State } from '../runner.js';
import type { CommonCorrectionOptions, Paper } from './paper.js';

export interface TmpDiffOptions extends CommonCorrectionOptions {
  kind: 'tmpdiff';
  /** How many steps run in float. Default: a quarter. */
  floatSteps?: number;
  /** In its place: the most that leave a run `speedup` times as fast as in float, if a quantized step is `stepSpeedup` times. */
  speedup?: number;
  stepSpeedup?: number;
  /** How many steps have their gain measured, each by one run. The others' are interpolated. Default 13. */
  measuredSteps?: number;
  /** Measure one float step among quantized ones (the default), or one quantized step among float ones. */
  direction?: 'upcast' | 'downcast';
}

export function budgetOf({ floatSteps, speedup, stepSpeedup }: Partial<TmpDiffOptions>, steps: number): number {
  if (speedup === undefined && stepSpeedup === undefined)
    return wholeNumber('floatSteps', floatSteps ?? Math.ceil(steps / 4), 0, steps);
  if (floatSteps !== undefined) throw invalid('floatSteps, with a speedup,', 'left out', floatSteps);
  const each = numberBetween('stepSpeedup', stepSpeedup, 0, 1e9);
  if (each <= 1) throw invalid('stepSpeedup', 'above 1', each);
  const wanted = numberBetween('speedup', speedup, 1, 1e9);
  if (wanted > each)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `a speedup of ${wanted} is out of reach of steps that are ${each} times as fast`,
    );
  return Math.floor((steps * (each - wanted)) / (wanted * (each - 1)) + 1e-9);
}

/** Every step's gain, from `budget` measurements: the two ends, the middle, and then between the best neighbours. */
export async function bisectGains(
  steps: number,
  budget: number,
  measure: (index: number) => Promise<number>,
): Promise<number[]> {
  const known = new Map<number, number>();
  const neighbours = (): [number, number][] =>
    [...known.keys()]
      .sort((a, b) => a - b)
      .flatMap((index, at, all) => (at > 0 ? [[all[at - 1] as number, index]] : []));
  const gainAt = (index: number): number => known.get(index) as number;
  // The paper counts steps from the cleanest, so what it rounds down is rounded up here.
  for (const anchor of new Set([0, Math.min(Math.ceil(steps / 2), steps - 1), steps - 1]))
    known.set(anchor, await measure(anchor));
  while (known.size < budget) {
    const [left, right] = neighbours()
      .filter(([a, b]) => b - a > 1)
      .reduce((best, pair) => (gainAt(pair[0]) + gainAt(pair[1]) > gainAt(best[0]) + gainAt(best[1]) ? pair : best));
    const middle = Math.ceil((left + right) / 2);
    known.set(middle, await measure(middle));
  }
  const between = neighbours().flatMap(([left, right]) =>
    series(right - left, (offset) => gainAt(left) + (offset * (gainAt(right) - gainAt(left))) / (right - left)),
  );
  return [...between, gainAt(steps - 1)];
}

export const tmpDiff: Paper<TmpDiffOptions> = {
  options: ['floatSteps', 'speedup', 'stepSpeedup', 'measuredSteps', 'direction'],
  async calibrate({ runner, quantized, float }, options) {
    const { stepCount } = runner;
    const { measuredSteps = Math.min(stepCount, 13), direction = 'upcast' } = options;
    const budget = budgetOf(options, stepCount);
    wholeNumber('measuredSteps', measuredSteps, Math.min(stepCount, 3), stepCount);
    const upcast = oneOf('direction', direction, ['upcast', 'downcast']) === 'upcast';
    const planOf =
      (isFloat: (index: number) => boolean): Plan =>
      (index) => [isFloat(index) ? float() : quantized, {}];
    runner.expectRuns(3 + measuredSteps * 0.7);

    const exact = upcast ? await runner.finish(planOf(() => true)) : undefined;
    // A run that differs at one step starts from there.
    const trajectory: State[][] = [await runner.startAll()];
    for (let index = 0; index < stepCount; index++) {
      const states: State[] = [];
      for (const state of trajectory[index] as State[])
        states.push(
          await runner.step(
            state,
            planOf(() => !upcast),
          ),
        );
      trajectory.push(states);
    }
    const plain = await runner.finish(
      planOf(() => !upcast),
      { from: trajectory[stepCount] },
    );
    const errorOf = async (plan: Plan, from?: State[]): Promise<number> =>
      meanDistance(await runner.finish(plan, { from }), exact ?? plain);
    const quantizedError = exact ? meanDistance(plain, exact) : await errorOf(planOf(() => false));
    const gains = await bisectGains(stepCount, measuredSteps, async (odd) => {
      const error = await errorOf(
        planOf((index) => (index === odd) === upcast),
        trajectory[odd],
      );
      return upcast ? quantizedError - error : error;
    });
    // The sort is stable, so ties go to the noisier step.
    const chosen = [...gains.keys()].sort((a, b) => (gains[b] as number) - (gains[a] as number)).slice(0, budget);
    const error = await errorOf(planOf((index) => chosen.includes(index)));
    return {
      steps: series(stepCount, (index) => ({ float: chosen.includes(index) })),
      findings: { gains, quantizedError, error },
    };
  },
};
