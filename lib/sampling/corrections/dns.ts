/** DNS: each step aims at a cleaner level, which the quantization error then fills up to the scheduled one. */
import { DqError, unsupported } from '../../core/errors.js';
import { allocate } from '../../core/memory.js';
import { numberBetween, oneOf } from '../../core/options.js';
import { ratioOf } from '../levels.js';
import { aimedAt, formsOf, nameStep, type Prediction, type StepCorrection } from '../schedule.js';
import type { Step } from '../step.js';
import { ErrorMoments } from './error-moments.js';
import type { CommonCorrectionOptions, Paper } from './paper.js';

const ESTIMATORS = ['iqr', 'mad', 'plain'] as const;

export interface DnsOptions extends CommonCorrectionOptions {
  kind: 'dns';
  /** The weight of the uniform noise that makes a heavy-tailed error more normal. Default 0.2; 1 cancels its kurtosis. */
  compensation?: number;
  /** Of the error's variance: from its quartiles (the default), its mean magnitude, or its squares. */
  estimator?: (typeof ESTIMATORS)[number];
}

const UNIFORM_KURTOSIS = -1.2;
const NORMAL_IQR = 1.349;
const SCAN_POINTS = 4096;

/** It reorders the values. */
export function describeResidual(
  values: Float32Array,
  estimator: (typeof ESTIMATORS)[number],
): { variance: number; kurtosis: number } {
  const mean = values.reduce((total, value) => total + value, 0) / values.length;
  let [first, second, fourth] = [0, 0, 0];
  for (const value of values) {
    const square = (value - mean) ** 2;
    first += Math.abs(value - mean) / values.length;
    second += square / values.length;
    fourth += (square * square) / values.length;
  }
  const kurtosis = second > 0 ? fourth / second ** 2 - 3 : 0;
  if (estimator !== 'iqr') return { variance: estimator === 'mad' ? (Math.PI / 2) * first ** 2 : second, kurtosis };
  values.sort();
  const quartile = (share: number): number => values[Math.round(share * (values.length - 1))] as number;
  return { variance: ((quartile(0.75) - quartile(0.25)) / NORMAL_IQR) ** 2, kurtosis };
}

/** The ratio of noise to signal nearest the target's that an output error of this variance fills up to it, if any. */
export function deformedRatio(step: Step, prediction: Prediction, variance: number): number | undefined {
  const { replaced = 0, to } = step;
  if (variance === 0) return ratioOf(to);
  const { clean, epsilon } = formsOf(prediction, step.from);
  const overshoots = (ratio: number): boolean => {
    const byOutput = clean[1] + (aimedAt(step, ratio).byEpsilon / to.signal) * epsilon[1];
    return ratio ** 2 + byOutput ** 2 * variance > ratioOf(to) ** 2;
  };
  // Below this, the sampler's own noise is too much already.
  const least = replaced / Math.sqrt(1 - replaced ** 2);
  const spacing = (ratioOf(to) - least) / SCAN_POINTS;
  for (let point = SCAN_POINTS - 1; point >= 0; point--) {
    let [below, above] = [least + point * spacing, least + (point + 1) * spacing];
    if (overshoots(below)) continue;
    for (let halving = 0; halving < 50; halving++) {
      const middle = (below + above) / 2;
      [below, above] = overshoots(middle) ? [below, middle] : [middle, above];
    }
    return below;
  }
  return undefined;
}

export const dns: Paper<DnsOptions> = {
  options: ['compensation', 'estimator'],
  async calibrate({ runner, quantized, float }, { compensation = 0.2, estimator = 'iqr' }) {
    numberBetween('compensation', compensation, 0, 1);
    oneOf('estimator', estimator, ESTIMATORS);
    const { schedule } = runner;
    if (schedule.steps[0]?.replaced === undefined) throw unsupported(`DNS with ${schedule.solver}`);
    runner.expectRuns(3);
    const samples = await runner.finish(() => [float(), {}]);
    const [exact, residual] = [allocate('f32', samples.data.length), allocate('f32', samples.data.length)];
    const steps: StepCorrection[] = [];
    const [variances, unabsorbed]: [number[], number[]] = [[], []];
    for (const [index, step] of schedule.steps.entries()) {
      let filled = 0;
      for (const batch of runner.batches) {
        const state = await runner.noised(samples, batch, index);
        const output = await runner.guided(state, await runner.predict(float(), state));
        exact.set(output, filled);
        residual.set(await runner.guided(state, await runner.predict(quantized, state)), filled);
        filled += output.length;
        runner.release(state);
      }
      const moments = new ErrorMoments([1, 1, exact.length]);
      moments.add(exact, residual);
      const gain = 1 / (1 + moments.slope);
      if (!(gain > 0 && gain < Infinity))
        throw new DqError(
          'DQ_INVALID_ARGUMENT',
          `at ${nameStep(schedule, index)} the quantized output does not rise with the float one`,
        );
      for (let at = 0; at < residual.length; at++)
        residual[at] = gain * (residual[at] as number) - (exact[at] as number);
      const { variance, kurtosis } = describeResidual(residual, estimator);
      // The last step has no noise left to hide more in.
      const added =
        index === runner.stepCount - 1
          ? 0
          : compensation ** 2 * variance * Math.sqrt(Math.max(kurtosis / -UNIFORM_KURTOSIS, 0));
      const ratio = deformedRatio(step, schedule.prediction, variance + added);
      steps.push({ gain, dither: Math.sqrt(3 * added), ...(ratio !== undefined && { ratio }) });
      variances.push(variance + added);
      if (ratio === undefined) unabsorbed.push(index);
    }
    return { steps, findings: { variances, unabsorbed } };
  },
};
