/** What a text encoder adds to a network. `finish` gives a vector for each token. */
import type { Network } from '../../architecture.js';
import type { LayerRef } from '../../layout.js';
import type { ModelState } from '../../state.js';
import type { Stream, TokenInput } from '../language/network.js';

export interface EncoderNetwork extends Network<TokenInput, Stream> {
  /** The token embeddings. */
  readonly table: LayerRef;
  /** The most tokens that a text may have. */
  readonly contextLength: number;
}

export type EncoderState = ModelState<EncoderNetwork>;
