import { show, throwIfAborted } from '../../core/errors.js';
import {
  type AbortOptions,
  checkOptionNames,
  finiteNumber,
  invalid,
  optionalSignal,
  trueOrFalse,
  wholeNumber,
} from '../../core/options.js';
import { checkTensor, snapshot, type Tensor } from '../../core/tensor.js';
import { checkSeed, MAX_FEATURES } from '../method.js';
import {
  addTokens,
  checkTokenShape,
  DEFAULT_SAMPLE_TOKENS,
  emptyCalibration,
  emptyStatistics,
  mergeStatistics,
  poolSteps,
  type Statistics,
  tokenCount,
} from './statistics.js';

export const MAX_SAMPLE_TOKENS = 2 ** 20;

export interface CalibrationOptions {
  /** How many tokens to keep, drawn evenly from all. Searches are scored on them. Default 2048. */
  sampleTokens?: number;
  /** Keep X^T X, which error feedback needs. It takes 4 * inFeatures^2 bytes. Default true. */
  gram?: boolean;
  /** Chooses the sample. Default 0. */
  seed?: number;
}

export interface BatchOptions extends AbortOptions {
  /** The sampling step or timestep that the tokens come from. */
  step?: number;
}

export interface ChannelSummary {
  tokens: number;
  min: Float32Array;
  max: Float32Array;
  meanSquare: Float64Array;
}

/** For the rest of the library. The statistics include every batch that was added before the call. */
export let statisticsOf: (name: string, calibration: unknown) => Promise<Statistics>;
export let wrapStatistics: (statistics: Statistics) => Calibration;

/** Statistics of a layer's inputs, gathered in batches. Its memory does not grow with the number of tokens. */
export class Calibration {
  readonly inFeatures: number;
  #statistics: Statistics;
  /** Changes take turns, in the order of their calls. */
  #lastChange: Promise<unknown> = Promise.resolve();

  static {
    statisticsOf = (name, calibration) => {
      if (!(calibration instanceof Calibration)) throw invalid(name, 'a Calibration', calibration);
      return calibration.#lastChange.then(() => calibration.#statistics);
    };
    wrapStatistics = (statistics) => {
      const calibration = new Calibration(statistics.inFeatures, { gram: false });
      calibration.#statistics = statistics;
      return calibration;
    };
  }

  constructor(inFeatures: number, options: CalibrationOptions = {}) {
    checkOptionNames(options, ['sampleTokens', 'gram', 'seed'], 'Calibration');
    const { sampleTokens = DEFAULT_SAMPLE_TOKENS, gram = true, seed = 0 } = options;
    this.inFeatures = wholeNumber('inFeatures', inFeatures, 1, MAX_FEATURES);
    this.#statistics = emptyStatistics({
      inFeatures,
      sampleTokens: wholeNumber('sampleTokens', sampleTokens, 1, MAX_SAMPLE_TOKENS),
      keepsGram: trueOrFalse('gram', gram),
      seed: checkSeed(seed),
    });
  }

  /** How many tokens have been added. */
  get tokens(): number {
    return tokenCount(this.#statistics);
  }

  /** The steps that batches were tagged with, ascending. */
  get steps(): number[] {
    return this.#statistics.steps.flatMap(({ step }) => step ?? []).sort((a, b) => a - b);
  }

  /** Adds tokens of shape [..., inFeatures], which are read before this returns. A call that fails adds nothing. */
  async add(x: Tensor, options: BatchOptions = {}): Promise<void> {
    checkOptionNames(options, ['step', 'signal'], 'add');
    const step = options.step === undefined ? undefined : finiteNumber('step', options.step);
    const signal = optionalSignal(options.signal);
    checkTokenShape(checkTensor('the calibration data', x).shape, this.inFeatures);
    throwIfAborted(signal);
    const tokens = snapshot(x);
    await this.#change((statistics) => addTokens(statistics, tokens, { step, signal }));
  }

  /** Adds all that `other` has gathered. */
  async merge(other: Calibration): Promise<void> {
    const added = statisticsOf('what is merged', other);
    await this.#change(async (statistics) => mergeStatistics(statistics, await added));
  }

  /** Each channel's range and mean square, over all tokens or those of one step. */
  summary(step?: number): ChannelSummary {
    const all = this.#statistics.steps;
    if (all.length === 0) throw emptyCalibration();
    const chosen = all.filter((each) => step === undefined || each.step === step);
    if (chosen.length === 0) throw invalid('step', `one of ${show(this.steps)}`, step);
    const { tokens, least, greatest, squares } = chosen.reduce(poolSteps);
    return { tokens, min: least.slice(), max: greatest.slice(), meanSquare: squares.map((sum) => sum / tokens) };
  }

  #change(next: (statistics: Statistics) => Promise<Statistics>): Promise<void> {
    const change = this.#lastChange.then(async () => {
      this.#statistics = await next(this.#statistics);
    });
    this.#lastChange = change.catch(() => {});
    return change;
  }
}
