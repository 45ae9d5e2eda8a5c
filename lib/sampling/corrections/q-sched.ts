/** Q-Sched: two gains for each step, on the state and on the output, searched for the best score of the samples. */
import { DqError, show } from '../../core/errors.js';
import {
  finiteNumber,
  invalid,
  numberBetween,
  oneOf,
  optionalCallback,
  trueOrFalse,
  wholeNumber,
} from '../../core/options.js';
import { snapshot, type Tensor } from '../../core/tensor.js';
import type { Scorer } from '../denoiser.js';
import { linspace } from '../levels.js';
import type { StepCorrection } from '../schedule.js';
import type { CommonCorrectionOptions, Paper } from './paper.js';

/** The gains at the first and the last step. Those between lie on a line. */
export type Ramps = readonly [sampleFirst: number, sampleLast: number, outputFirst: number, outputLast: number];

const COEFFICIENTS = ['both', 'sample', 'output'] as const;

export interface QSchedOptions extends CommonCorrectionOptions {
  kind: 'q-sched';
  /** The score is agreement + qualityWeight * quality. One of them is enough, and the bundled model has its own. */
  agreement?: Scorer;
  quality?: Scorer;
  /** Default 2. */
  qualityWeight?: number;
  /** Take the logarithm of each agreement, as suits CLIPScore. */
  logAgreement?: boolean;
  /** A grid of the first step's gains (the default) or of the first and the last's, or an optimizer that tries its own. */
  search?: 'first' | 'first-and-last' | ((score: (ramps: Ramps) => Promise<number>) => unknown);
  /** The values on each axis of the grid, to which 1 is added. */
  grid?: readonly number[];
  /** Which of the two gains the grid varies. Default `both`. */
  coefficients?: (typeof COEFFICIENTS)[number];
}

const IDENTITY: Ramps = [1, 1, 1, 1];
/** The paper's grid, 0.8 to 1.1, is for about so many steps. Gains multiply from step to step, so more get a narrower one. */
const PAPER_STEPS = 4;

function gridOf({ search, grid, coefficients = 'both' }: QSchedOptions, steps: number): Ramps[] {
  const pinned = oneOf('search', search ?? 'first', ['first', 'first-and-last']) === 'first';
  oneOf('coefficients', coefficients, COEFFICIENTS);
  if (grid !== undefined && !Array.isArray(grid)) throw invalid('grid', 'an array of gains', grid);
  wholeNumber("the grid's length", grid?.length ?? 1, 1, pinned ? 1000 : 30);
  const reach = Math.min(PAPER_STEPS / steps, 1);
  const values = grid ?? linspace(-0.2, 0.1, pinned ? 10 : 4).map((offset) => +(1 + reach * offset).toFixed(9));
  const axis = [...new Set([1, ...values].map((gain) => finiteNumber('each of grid', gain)))];
  const rampsOf = (varies: boolean): [number, number][] =>
    varies ? axis.flatMap((first) => (pinned ? [1] : axis).map((last): [number, number] => [first, last])) : [[1, 1]];
  return rampsOf(coefficients !== 'output').flatMap((sample) =>
    rampsOf(coefficients !== 'sample').map((output): Ramps => [...sample, ...output]),
  );
}

function stepsOf([sampleFirst, sampleLast, outputFirst, outputLast]: Ramps, count: number): StepCorrection[] {
  const gains = linspace(outputFirst, outputLast, count);
  return linspace(sampleFirst, sampleLast, count).map((sampleGain, index) => ({ sampleGain, gain: gains[index] }));
}

async function meanScore(
  name: string,
  scorer: Scorer | undefined,
  samples: Tensor,
  map: (score: number) => number = Number,
): Promise<number> {
  if (scorer === undefined) return 0;
  const given = await scorer(snapshot(samples));
  const scores = typeof given === 'number' ? [given] : Array.from(given ?? []);
  const mean = scores.reduce((total, score) => total + map(score), 0) / scores.length;
  if (Number.isFinite(mean)) return mean;
  throw new DqError(
    'DQ_NON_FINITE',
    `the scorer ${name} must return finite numbers${map === Number ? '' : ' above 0'}, got ${show(scores)}`,
  );
}

export const qSched: Paper<QSchedOptions> = {
  options: ['agreement', 'quality', 'qualityWeight', 'logAgreement', 'search', 'grid', 'coefficients'],
  async calibrate({ runner, quantized }, options) {
    const { qualityWeight = 2, logAgreement = false, search } = options;
    numberBetween('qualityWeight', qualityWeight, 0, 1e30);
    trueOrFalse('logAgreement', logAgreement);
    if (typeof search === 'function' && (options.grid ?? options.coefficients) !== undefined)
      throw new DqError('DQ_INVALID_ARGUMENT', 'a search of your own takes no grid and no coefficients');
    const grid = typeof search === 'function' ? [] : gridOf(options, runner.stepCount);
    const given = optionalCallback('agreement', options.agreement) ?? optionalCallback('quality', options.quality);
    const { agreement, quality } = (given ? options : await quantized.scorers?.()) ?? {};
    if (!(agreement ?? quality))
      throw new DqError(
        'DQ_INVALID_ARGUMENT',
        'Q-Sched needs a scorer, as agreement or quality: only the bundled model has its own',
      );
    optionalCallback('quality', quality);
    runner.expectRuns(grid.length || 100);

    let best = { ramps: IDENTITY, score: -Infinity };
    const evaluate = async (ramps: Ramps): Promise<number> => {
      const steps = stepsOf(ramps, runner.stepCount);
      const samples = await runner.finish((index) => [quantized, steps[index] as StepCorrection]);
      const score =
        (await meanScore('agreement', agreement, samples, logAgreement ? Math.log : Number)) +
        qualityWeight * (await meanScore('quality', quality, samples));
      if (score > best.score) best = { ramps, score };
      return score;
    };
    const baseline = await evaluate(IDENTITY);
    for (const ramps of grid.slice(1)) await evaluate(ramps);
    if (typeof search === 'function') {
      // One at a time, whatever the optimizer does: the runs share their memory.
      let queue: Promise<unknown> = Promise.resolve();
      const score = async (ramps: Ramps): Promise<number> => {
        if (!Array.isArray(ramps) || ramps.length !== 4) throw invalid('ramps', 'an array of four gains', ramps);
        const own = Array.from(ramps, (gain) => finiteNumber('each gain', gain)) as unknown as Ramps;
        const result = queue.then(() => evaluate(own));
        queue = result.catch(() => {});
        return result;
      };
      try {
        await search(score);
      } finally {
        await queue;
      }
    }
    return { steps: stepsOf(best.ramps, runner.stepCount), findings: { baseline, score: best.score } };
  },
};
