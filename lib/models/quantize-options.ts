/** Apart from quantize.ts, so that the public types do not need Node's. */
import type { QuantizeOptions } from '../methods/index.js';
import type { Recipe } from '../quantize/reports.js';

type WithoutTensors<Options> = Options extends unknown ? Omit<Options, 'bias' | 'calibration'> : never;

export type ModelQuantizeOptions = WithoutTensors<QuantizeOptions> & {
  /** The most bits for each parameter that the saved file may take, with embeddings, head and header. */
  bits?: number;
  /** The same in bytes, or as a size such as '90MB' or '4GiB'. */
  maxSize?: number | string;
  /** The choices of an earlier run on this model, or on one of its shape. */
  recipe?: Recipe;
  /** About how many tokens to calibrate on. Default 16,384, and at most 8,192 of a language model's own text. */
  calibrationTokens?: number;
  /** Patterns for layers outside the blocks to quantize too, such as embeddings. */
  include?: readonly string[];
  /** Patterns for layers to leave in float. */
  exclude?: readonly string[];
};
