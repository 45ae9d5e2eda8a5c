/** A text encoder of which a pipeline takes one token's vector for the whole prompt. */
import type { EncoderNetwork } from '../encoder/network.js';

export interface PoolingNetwork extends EncoderNetwork {
  /** The place of that token. */
  pooledPlace(ids: readonly number[]): number;
}
