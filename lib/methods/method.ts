import type { Description, Features } from '../core/description.js';
import type { JobOptions } from '../core/jobs.js';
import { type AbortOptions, wholeNumber } from '../core/options.js';
import type { Tensor } from '../core/tensor.js';
import type { Transform } from './basis.js';
import type { Calibration } from './calibration/index.js';
import type { Statistics } from './calibration/statistics.js';
import type { CompensationOptions } from './compensation.js';
import type { OptionName } from './option-table.js';

/** The options that every method takes. */
export interface CommonOptions extends AbortOptions, CompensationOptions {
  /** Shape [outFeatures]. */
  bias?: Tensor;
  /** The layer's inputs, of shape [..., inFeatures], or statistics of them. */
  calibration?: Tensor | Calibration;
  /** From 0 (the default) to 2^32 - 1. The same seed gives the same bytes. */
  seed?: number;
  /** Called from time to time with the share done, and last with 1. */
  onProgress?: (fraction: number) => void;
}

/** A finite weight that no user code can reach. */
export interface FitInput extends Features, JobOptions {
  weight: Tensor;
  /** How many pixels a patch has, each with an equal run of the inputs. It is 1 but for a convolution. */
  taps: number;
  seed: number;
  /** Present if the method can use it and there is any. It has tokens, and a Gram matrix if that is needed. */
  statistics: Statistics | undefined;
  /** For `aec-svq`: one that was trained beforehand, on the whole model's loss. */
  transform?: Transform;
}

export type Demand = 'unused' | 'optional' | 'required';

export interface ConfiguredMethod {
  /** What it does with calibration data, and with the data's Gram matrix. */
  readonly tokens: Demand;
  readonly gram: Demand;
  /** Whether it can use the float model's inputs beside the quantized model's. */
  readonly usesDrift?: boolean;
  /** Whether it tells the tokens of one sampling step from those of another. */
  readonly usesSteps?: boolean;
  /** How large a sample of the tokens it would like, if more than usual. */
  readonly sampleTokens?: number;
  /** A bias in the result is added to the user's. */
  fit(input: FitInput): Promise<Description>;
}

/** One paper's way from weights to a layer description. */
export interface Method<Options> {
  /** The names of its own options. */
  readonly options: readonly OptionName[];
  /** Its default for `weightBits`, if that is not 4. */
  readonly usualBits?: number;
  /** Checks the options, before any weight is read. */
  configure(options: Options): ConfiguredMethod;
}

/** The value of `activationBits` that leaves activations in float. */
export const UNQUANTIZED = 16;
/** The value of `weightBits` for -1, 0 and 1. */
export const TERNARY = 1.58;
/** The same as kMaxFeatures in native/formats/layer_spec.h. */
export const MAX_FEATURES = 2 ** 22;

export function checkSeed(seed: unknown): number {
  return wholeNumber('seed', seed, 0, 2 ** 32 - 1);
}

/** Reports a stage's progress as the span from `from` to `to` of the whole. */
export function stageOf<Options extends JobOptions>(options: Options, from: number, to: number): Options {
  const { onProgress } = options;
  return { ...options, onProgress: onProgress && ((fraction) => onProgress(from + fraction * (to - from))) };
}

/** The same for step `index` of `count` equal ones, whose start it reports, since a short job reports nothing. */
export function stepOf<Options extends JobOptions>(options: Options, index: number, count: number): Options {
  options.onProgress?.(index / count);
  return stageOf(options, index / count, (index + 1) / count);
}
