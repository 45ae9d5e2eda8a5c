/**
 * SVDQuant: smoothing moves the activations' outliers into the weights, a low-rank branch in 16 bits takes the
 * weights' top singular directions, and only the remainder is quantized.
 */
import { type Branch, type Description, NO_BRANCH, replaceBranch } from '../core/description.js';
import { numberBetween, wholeNumber } from '../core/options.js';
import { emptyTensor, Tensor } from '../core/tensor.js';
import { type ColumnStatistics, measureColumns } from '../ops/matrices.js';
import { poolSteps, stackSample } from './calibration/statistics.js';
import { configureFeedback, FEEDBACK_OPTIONS, type Feedback, type FeedbackOptions } from './feedback.js';
import { checkRank, LowRankFitter } from './low-rank.js';
import { outputJudge, weightDistance } from './measure.js';
import { type CommonOptions, type FitInput, type Method, stageOf, stepOf } from './method.js';
import { fitScalar } from './scalar.js';
import {
  configureUniform,
  UNIFORM_OPTIONS,
  type UniformGrids,
  type UniformOptions,
  type UnsignedOption,
} from './uniform.js';

export interface SvdQuantOptions extends CommonOptions, UniformOptions, UnsignedOption, FeedbackOptions {
  method: 'svdquant';
  /** Of the branch. Default 32, or 16 at 8-bit weights. More than the layer's shorter side counts as that side. */
  rank?: number;
  /** True searches for the best strength, and a number from 0 to 1 sets it. Default: true if there is `calibration`. */
  smoothing?: boolean | number;
  /** The most rounds that refit the branch to what the codes miss. Default 100. */
  refinements?: number;
}

/** A factor is a channel's largest activation to the first power, over its largest weight to the second. */
type Powers = readonly [activations: number, weights: number];

const SEARCHED: readonly (Powers | undefined)[] = [
  undefined,
  // Neighbours in this list are alike, so each SVD starts close to its result.
  ...Array.from({ length: 19 }, (_, index): Powers => [(index + 1) / 20, 0]),
  ...Array.from({ length: 19 }, (_, index): Powers => [(19 - index) / 20, (index + 1) / 20]),
];
/** A channel that was nearly silent in calibration must not be magnified without limit. */
const MAX_FACTOR = 2 ** 10;

function largestMagnitudes({ least, greatest }: ColumnStatistics, shift = 0): Float32Array {
  return greatest.map((value, channel) =>
    Math.max(Math.abs(value + shift), Math.abs((least[channel] as number) + shift)),
  );
}

/** Only the factors' ratios matter, so their geometric mean is 1, which is also what a dead channel gets. */
function smoothingFactors(activations: Float32Array, weights: Float32Array, [up, down]: Powers): Tensor {
  const logs = Array.from(
    activations,
    (size, channel) => up * Math.log(size) - (down && down * Math.log(weights[channel] as number)),
  );
  const live = logs.filter(Number.isFinite);
  const mean = live.reduce((total, log) => total + log, 0) / live.length;
  const factors = logs.map((log) =>
    Number.isFinite(log) ? Math.min(Math.max(Math.exp(log - mean), 1 / MAX_FACTOR), MAX_FACTOR) : 1,
  );
  return Tensor.from(factors, [factors.length], 'bf16');
}

interface Candidate {
  smooth: Tensor | undefined;
  branch: Branch;
  description: Description;
  error: number;
}

class Search {
  readonly #input: FitInput;
  readonly #grids: UniformGrids;
  readonly #lowRank: LowRankFitter;
  readonly #errorOf: (description: Description) => Promise<number>;

  constructor(
    input: FitInput,
    grids: UniformGrids,
    rank: number,
    errorOf: (description: Description) => Promise<number>,
  ) {
    this.#input = input;
    this.#grids = grids;
    this.#lowRank = new LowRankFitter(input, rank);
    this.#errorOf = errorOf;
  }

  code(
    stage: FitInput,
    { smooth, branch }: Pick<Candidate, 'smooth' | 'branch'>,
    feedback?: Feedback,
  ): Promise<Description> {
    const { weights, activation, shifted } = this.#grids;
    const attributes = { rotation: 'none', width: stage.inFeatures, ...shifted } as const;
    const transform = { attributes, tensors: { ...(smooth && { smooth }) } };
    return fitScalar(stage, { method: 'svdquant', transform, activation, weights, branch, feedback });
  }

  async smooth(stage: FitInput, choices: readonly (Powers | undefined)[]): Promise<Candidate> {
    const { weight, statistics, signal } = this.#input;
    if (statistics === undefined) return this.#attempt(stage, undefined, weight);
    const activations = largestMagnitudes(statistics.steps.reduce(poolSteps), this.#grids.shifted.shift);
    const weights = largestMagnitudes(await measureColumns(weight, signal));
    let best: Candidate | undefined;
    for (const [index, powers] of choices.entries()) {
      const smooth = powers && smoothingFactors(activations, weights, powers);
      const candidate = await this.#attempt(stepOf(stage, index, choices.length), smooth, weight);
      if (best === undefined || candidate.error < best.error) best = candidate;
    }
    return best as Candidate;
  }

  /** Refits the branch to the weight minus its codes, until the error stops falling. */
  async refine(stage: FitInput, start: Candidate, rounds: number): Promise<Candidate> {
    if (rounds === 0 || this.#lowRank.rank === 0) return start;
    const { weight, signal } = this.#input;
    const remainder = emptyTensor(weight.shape, 'f32');
    let best = start;
    for (let round = 0; round < rounds; round++) {
      await weightDistance(replaceBranch(best.description, NO_BRANCH), weight, signal, remainder);
      const candidate = await this.#attempt(stepOf(stage, round, rounds), best.smooth, remainder);
      if (!(candidate.error < best.error)) break;
      best = candidate;
    }
    return best;
  }

  async #attempt(stage: FitInput, smooth: Tensor | undefined, target: Tensor): Promise<Candidate> {
    const branch = await this.#lowRank.fit(target, smooth?.toFloat32Array());
    const description = await this.code(stage, { smooth, branch });
    return { smooth, branch, description, error: await this.#errorOf(description) };
  }
}

/** The squared error of the output, both operands quantized; without calibration data, that of the weights. */
async function judgeFor({
  statistics,
  weight,
  signal,
}: FitInput): Promise<(description: Description) => Promise<number>> {
  const judge = statistics && (await outputJudge(stackSample(statistics), weight, signal));
  return async (description) =>
    (await (judge ? judge(description) : weightDistance(description, weight, signal))).squared;
}

function smoothingChoices(smoothing: boolean | number): readonly (Powers | undefined)[] {
  if (typeof smoothing === 'boolean') return smoothing ? SEARCHED : [undefined];
  return [[numberBetween('smoothing, if not true or false,', smoothing, 0, 1), 1 - smoothing]];
}

export const svdquant: Method<SvdQuantOptions> = {
  options: [...UNIFORM_OPTIONS, 'unsigned', 'rank', 'smoothing', 'refinements', ...FEEDBACK_OPTIONS],

  configure(options) {
    const wide = options.weightBits === 8;
    const { rank = wide ? 16 : 32, smoothing, refinements = 100 } = options;
    const grids = configureUniform(options, wide ? { activationBits: 8 } : { activationBits: 4, groupSize: 64 });
    const feedback = configureFeedback(options, 'optional');
    const choices = smoothingChoices(smoothing === undefined ? true : smoothing);
    checkRank(rank);
    wholeNumber('refinements', refinements, 0, 10_000);
    return {
      tokens:
        (smoothing !== undefined && smoothing !== false) || feedback.demand === 'required' ? 'required' : 'optional',
      gram: feedback.demand,
      async fit(input) {
        const search = new Search(input, grids, rank, await judgeFor(input));
        const smoothed = await search.smooth(stageOf(input, 0, 0.5), choices);
        const refined = await search.refine(stageOf(input, 0.5, 0.9), smoothed, refinements);
        const last = feedback.of(input);
        return last ? search.code(stageOf(input, 0.9, 1), refined, last) : refined.description;
      },
    };
  },
};
