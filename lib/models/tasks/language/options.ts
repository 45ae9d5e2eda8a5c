/** Apart from the code, so that the public types do not need Node's. */
import type { JobOptions } from '../../../core/jobs.js';
import type { AttentionOptions } from '../../../quantize/attention-options.js';
import type { TuneOptions } from '../../../tuning/options.js';
import type { ModelQuantizeOptions } from '../../quantize-options.js';

/** A text, or its token ids. */
export type Text = string | readonly number[];

export type LanguageQuantizeOptions = ModelQuantizeOptions &
  AttentionOptions & {
    /** The text to calibrate on. Its tokens are taken in windows spread over it. */
    calibration?: Text;
  };

export interface TextTuneOptions<Model> extends TuneOptions {
  /** To train on. Its last tenth, up to 2,048 tokens, is held out. */
  text: Text;
  /** The length of a sequence. Default: GPT-2's whole context, and for other models at most 1,024. */
  contextLength?: number;
  /** For a float model, which is quantized first. It is calibrated on the same text, unless this names another. */
  quantize?: LanguageQuantizeOptions;
  /** For a model that is already quantized: the float one. */
  teacher?: Model;
}

export interface PerplexityOptions<Model> extends JobOptions {
  /** Read only the first so many tokens. */
  maxTokens?: number;
  /** The length of a window, with the same default as in tuning. */
  contextLength?: number;
  /** The model to measure `klDivergence` from, on any device. */
  float?: Model;
}

export interface Perplexity {
  perplexity: number;
  /** With the option `float`: the mean over the scored tokens of KL(float || this), in nats. */
  klDivergence?: number;
  tokens: number;
  /** All but the first of each window. */
  scoredTokens: number;
  contextLength: number;
  /** Without the time to tokenize, or to run the float model. */
  tokensPerSecond: number;
}
