/** GPTQ's error feedback, as an option of every method with scalar codes. */
import { numberBetween, trueOrFalse } from '../core/options.js';
import { warnOnce } from '../core/warnings.js';
import { type Statistics, tokenCount } from './calibration/statistics.js';
import type { Demand, FitInput } from './method.js';

export interface FeedbackOptions {
  /** Round each channel so that it makes up for the errors of those before it, as GPTQ does. Needs `calibration`. */
  errorFeedback?: boolean;
  /** Added to the Gram matrix's diagonal, as a share of its mean. Default 0.01. */
  damping?: number;
}

export const FEEDBACK_OPTIONS = ['errorFeedback', 'damping'] as const;

export interface Feedback {
  gram: Float32Array;
  damping: number;
}

export interface FeedbackChoice {
  readonly demand: Demand;
  of(input: FitInput): Feedback | undefined;
}

/** `usual` applies where the option is absent. */
export function configureFeedback({ errorFeedback, damping = 0.01 }: FeedbackOptions, usual: Demand): FeedbackChoice {
  numberBetween('damping', damping, 1e-6, 1e6);
  let demand = usual;
  if (errorFeedback !== undefined) demand = trueOrFalse('errorFeedback', errorFeedback) ? 'required' : 'unused';
  return {
    demand,
    of: ({ statistics }) => (demand !== 'unused' && statistics?.gram ? { gram: statistics.gram, damping } : undefined),
  };
}

export function warnIfSingular(statistics: Statistics): void {
  const { inFeatures } = statistics;
  const tokens = tokenCount(statistics);
  if (tokens >= inFeatures) return;
  const cause = `${tokens} tokens for ${inFeatures} channels`;
  warnOnce(
    'DQ_SINGULAR_HESSIAN',
    `a layer's Hessian is singular (${cause}), and was damped. More calibration data fits better.`,
  );
}
