/** Apart from quantize.ts, so that the public types do not need Node's. */
import type { QuantizeOptions } from '../methods/index.js';

type WithoutTensors<Options> = Options extends unknown ? Omit<Options, 'bias' | 'calibration'> : never;

export type ModelQuantizeOptions = WithoutTensors<QuantizeOptions> & {
  /** About how many tokens to calibrate on. Default 16,384. */
  calibrationTokens?: number;
  /** Patterns for layers outside the blocks to quantize too, such as embeddings. */
  include?: readonly string[];
  /** Patterns for layers to leave in float. */
  exclude?: readonly string[];
};
