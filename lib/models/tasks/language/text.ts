/** A user's text as a model's token ids. */

import type { ModelTexts } from '../../../checkpoint/containers/format.js';
import { DqError, show } from '../../../core/errors.js';
import { invalid } from '../../../core/options.js';
import type { ModelState } from '../../state.js';
import type { LanguageNetwork } from './network.js';
import type { Text } from './options.js';
import { Tokenizer } from './tokenizer.js';

export type LanguageState = ModelState<LanguageNetwork>;

// By the texts, which all the states of one model share.
const tokenizers = new WeakMap<ModelTexts, Tokenizer>();

export function tokenizerOf({ texts }: Pick<ModelState, 'texts'>): Tokenizer {
  if (texts.tokenizer === undefined)
    throw new DqError('DQ_NOT_FOUND', 'the model has no tokenizer.json; name one with the option "tokenizer"');
  const tokenizer = tokenizers.get(texts) ?? new Tokenizer(texts.tokenizer);
  tokenizers.set(texts, tokenizer);
  return tokenizer;
}

export function checkTokenIds(
  { network }: { network: Pick<LanguageNetwork, 'table'> },
  ids: readonly number[],
): readonly number[] {
  const count = network.table.outFeatures;
  const bad = ids.findIndex((id) => !Number.isInteger(id) || id < 0 || id >= count);
  if (bad < 0) return ids;
  throw new DqError(
    'DQ_INVALID_ARGUMENT',
    `token ${bad} is ${show(ids[bad])}, but the model's ids run from 0 to ${count - 1}`,
  );
}

export function checkText(name: string, text: unknown): Text {
  if (typeof text === 'string' || Array.isArray(text)) return text;
  throw invalid(name, 'a string or an array of token ids', text);
}

/** The first `limit` tokens. An array is read before this returns. */
export async function idsOf(
  model: LanguageState,
  name: string,
  text: Text,
  signal?: AbortSignal,
  limit = Infinity,
): Promise<number[]> {
  const ids =
    typeof text === 'string'
      ? await tokenizerOf(model).encode(text, { limit, signal, addsStart: model.network.addsSpecialTokens })
      : Array.from(checkText(name, text).slice(0, limit) as number[]);
  checkTokenIds(model, ids);
  return ids;
}

/** Refuses a text that is empty, or leaves no room in the context for `more` tokens. */
export function checkFits({ network }: LanguageState, ids: number[], more: number): number[] {
  const { contextLength } = network;
  if (ids.length > 0 && ids.length + more <= contextLength) return ids;
  const rest = more > 0 && ids.length > 0 && ids.length < contextLength ? ` with ${more} more to generate` : '';
  throw new DqError(
    'DQ_INVALID_ARGUMENT',
    `the text has ${ids.length} tokens${rest}, and the model's context takes 1 to ${contextLength}${more > 0 ? ' in all' : ''}`,
  );
}
