/** What a text encoder adds to a network. `finish` gives a vector for each token. */
import type { Network } from '../../architecture.js';
import type { LayerRef } from '../../layout.js';
import type { ModelState } from '../../state.js';
import type { Stream, TokenInput } from '../language/network.js';

export interface EncoderNetwork<Activations extends Stream = Stream> extends Network<TokenInput, Activations> {
  /** The token embeddings. */
  readonly table: LayerRef;
  /** The most tokens that a text may have. */
  readonly contextLength: number;
  /** Its attention has a bias, which spans cannot have, so each text needs a pass of its own. */
  readonly refusesSpans?: boolean;
}

export type EncoderState = ModelState<EncoderNetwork>;
