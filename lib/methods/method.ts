import type { Description } from '../core/description.js';
import type { JobOptions } from '../core/jobs.js';
import type { AbortOptions } from '../core/options.js';
import type { Tensor } from '../core/tensor.js';

/** The options that every method takes. */
export interface CommonOptions extends AbortOptions {
  /** Shape [outFeatures]. */
  bias?: Tensor;
  /** From 0 (the default) to 2^32 - 1. The same seed gives the same bytes. */
  seed?: number;
  /** Called from time to time with the share done, and last with 1. */
  onProgress?: (fraction: number) => void;
}

/** A checked weight that no user code can reach. */
export interface FitInput extends JobOptions {
  weight: Tensor;
  inFeatures: number;
  outFeatures: number;
  seed: number;
}

export interface Fitted {
  description: Description;
  /** |W - quantized W| / |W| */
  weightError: number;
}

export type Fit = (input: FitInput) => Promise<Fitted>;

/** One paper's way from weights to a layer description. */
export interface Method<Options> {
  /** The names of its own options. */
  readonly options: readonly string[];
  /** Checks the options, before any weight is read. */
  configure(options: Options): Fit;
}

/** The value of `activationBits` that leaves activations in float. */
export const UNQUANTIZED = 16;

/** Reports a stage's progress as the span from `from` to `to` of the whole. */
export function stageOf({ signal, onProgress }: JobOptions, from: number, to: number): JobOptions {
  return { signal, onProgress: onProgress && ((fraction) => onProgress(from + fraction * (to - from))) };
}
