/** What a causal language model adds to a network. */
import type { Tensor } from '../../../core/tensor.js';
import type { Activation, AnyActivation } from '../../../ops/elementwise.js';
import { positionsIn } from '../../../ops/spans.js';
import type { Network } from '../../architecture.js';
import type { LayerRef, NormRef } from '../../layout.js';
import type { PassInput } from '../../pass.js';

/** By transformers' names. */
export const ACTIVATIONS: Readonly<Record<string, Activation>> = {
  gelu_new: 'gelu-tanh',
  gelu_fast: 'gelu-tanh',
  gelu_pytorch_tanh: 'gelu-tanh',
  gelu: 'gelu',
  silu: 'silu',
  swish: 'silu',
};

export const ANY_ACTIVATIONS: Readonly<Record<string, AnyActivation>> = {
  ...ACTIVATIONS,
  quick_gelu: 'quick-gelu',
  relu: 'relu',
};

/** Attention's time grows with the square of a window, and a model with RoPE has no positions that a short one would miss. */
export const USUAL_WINDOW = 1024;

export interface TokenInput extends PassInput {
  /** Token ids, all in range. The sequences have one length. */
  sequences: readonly (readonly number[])[];
  /** [sequences, tokens], on the CPU: -Infinity for padding that no token attends to, and else 0. Only Llama's family reads it. */
  keyMask?: Tensor;
}

export interface Stream {
  /** [sequences, tokens, width]. `finish` gives the logits of whichever rows it is handed here. */
  stream: Tensor;
}

export interface LanguageNetwork<Activations extends Stream = Stream> extends Network<TokenInput, Activations> {
  /** The token embeddings. */
  readonly table: LayerRef;
  readonly head: LayerRef;
  /** What the last hidden state goes through before the head, for the models that pipelines encode prompts with. */
  readonly finalNorm?: NormRef;
  /** The most tokens that a sequence may have. */
  readonly contextLength: number;
  /** The default length of a window of text, for scoring, calibration and tuning. */
  readonly windowLength: number;
  /** Whether a text starts with the tokens that its tokenizer puts first, such as Llama's BOS. */
  readonly addsSpecialTokens: boolean;
}

export type LanguageBlock<Activations extends Stream = Stream> = LanguageNetwork<Activations>['blocks'][number];

export function positionsOf({ sequences, past, spans }: TokenInput): number[] {
  return positionsIn(spans ?? [{ count: sequences[0]?.length ?? 0, past }]);
}
