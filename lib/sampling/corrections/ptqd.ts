/** PTQD: undoes the error's gain and bias, lets the rest stand in for the sampler's noise, and widens steps that need it. */
import { invalid, numberBetween, oneOf, trueOrFalse } from '../../core/options.js';
import { ratioOf, series } from '../levels.js';
import { type Schedule, type StepCorrection, weightsOf } from '../schedule.js';
import type { Step } from '../step.js';
import { ErrorMoments } from './error-moments.js';
import type { CommonCorrectionOptions, Paper } from './paper.js';

export interface PtqdOptions extends CommonCorrectionOptions {
  kind: 'ptqd';
  /** The three corrections. Each is on by default. */
  correlated?: boolean;
  bias?: boolean;
  variance?: boolean;
  /** Widths to choose from, such as [4, 8]. A step takes the narrowest that is precise enough, or else the widest. */
  activationBits?: readonly number[];
  /** Precise enough is a ratio of output to error above this times the step's ratio of signal to noise power. Default 1. */
  threshold?: number;
  /** A width for each step, in place of that choice. */
  bitSchedule?: readonly number[];
}

const WIDTHS = [2, 3, 4, 5, 6, 7, 8, 16];

function checkWidths(name: string, widths: readonly number[], length?: number): number[] {
  if (!Array.isArray(widths) || widths.length !== (length ?? Math.max(widths.length, 1)))
    throw invalid(name, `an array of ${length ?? 'one or more'} widths`, widths);
  return Array.from(widths, (bits) => oneOf(`each of ${name}`, bits, WIDTHS));
}

function candidatesOf({ activationBits, bitSchedule }: PtqdOptions, steps: number): (number | undefined)[][] {
  if (bitSchedule === undefined) {
    const widths =
      activationBits === undefined ? [undefined] : checkWidths('activationBits', activationBits).sort((a, b) => a - b);
    return series(steps, () => widths);
  }
  if (activationBits !== undefined) throw invalid('activationBits, with a bitSchedule,', 'left out', activationBits);
  return checkWidths('bitSchedule', bitSchedule, steps).map((bits) => [bits]);
}

/** The sampler's noise, less what an error of this deviation in the output brings. */
function noiseLeft(schedule: Schedule, index: number, deviation: number): number {
  const { byOutput, noise } = weightsOf({ ...schedule, clip: Infinity }, index, {});
  return Math.sqrt(Math.max(noise ** 2 - (byOutput * deviation) ** 2, 0));
}

export const ptqd: Paper<PtqdOptions> = {
  options: ['correlated', 'bias', 'variance', 'activationBits', 'threshold', 'bitSchedule'],
  async calibrate({ runner, quantized, float }, options) {
    const { correlated = true, bias = true, variance = true, threshold = 1 } = options;
    for (const [name, value] of Object.entries({ correlated, bias, variance })) trueOrFalse(name, value);
    numberBetween('threshold', threshold, 0, Infinity);
    const { schedule } = runner;
    const trials = candidatesOf(options, runner.stepCount).map((widths) =>
      widths.map((activationBits) => ({ activationBits, moments: new ErrorMoments(runner.shape) })),
    );
    runner.expectRuns(1 + (trials[0]?.length ?? 0));
    for (const batch of runner.batches) {
      let state = await runner.start(batch);
      for (const widths of trials) {
        const outputs = await runner.predict(float(), state);
        const [exact, next] = [await runner.guided(state, outputs), await runner.advance(state, outputs)];
        for (const { activationBits, moments } of widths)
          moments.add(exact, await runner.guided(state, await runner.predict(quantized, state, { activationBits })));
        runner.release(state);
        state = next;
      }
      runner.release(state);
    }

    const deviations: number[] = [];
    const steps = trials.map((widths, index): StepCorrection => {
      const needed = threshold / ratioOf((schedule.steps[index] as Step).from) ** 2;
      const { activationBits, moments } =
        widths.find((trial) => trial.moments.signalToNoise > needed) ?? (widths.at(-1) as (typeof widths)[number]);
      const slope = correlated ? Math.max(moments.slope, 0) : 0;
      const gain = 1 / (1 + slope);
      const { means, deviation } = moments.residual(slope);
      deviations.push(deviation);
      return {
        gain,
        ...(bias && { bias: means.map((mean) => 0 - gain * mean) }),
        ...(variance && { noise: noiseLeft(schedule, index, gain * deviation) }),
        ...(activationBits !== undefined && { activationBits }),
      };
    });
    return { steps, findings: { deviations } };
  },
};
