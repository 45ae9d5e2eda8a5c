import { setImmediate } from 'node:timers/promises';
import type { Tokenizer as Backend } from '@huggingface/tokenizers';
import { parseJsonObject } from '../../../checkpoint/containers/json.js';
import { DqError, messageOf, throwIfAborted } from '../../../core/errors.js';

const SLICE_CHARACTERS = 8192;

/** Text to token ids and back, from the text of a tokenizer.json. */
export class Tokenizer {
  readonly #backend: Backend;

  constructor(json: string) {
    const definition = parseJsonObject(json, 'the tokenizer');
    // On first use, since most programs never tokenize.
    const library: typeof import('@huggingface/tokenizers') = require('@huggingface/tokenizers');
    try {
      this.#backend = new library.Tokenizer(definition, {});
    } catch (cause) {
      throw new DqError('DQ_CORRUPT_FILE', `the tokenizer cannot be read: ${messageOf(cause)}`, { cause });
    }
  }

  /** The first `limit` tokens, with no special ones added. A long text goes in slices, with other events between them. */
  async encode(text: string, limit = Number.POSITIVE_INFINITY, signal?: AbortSignal): Promise<number[]> {
    const ids: number[] = [];
    // No token reaches from a word into the space after it, so cutting there changes nothing.
    const wordEnd = /(?<=\S) /g;
    for (let start = 0; start < text.length && ids.length < limit; ) {
      if (start > 0) await setImmediate();
      throwIfAborted(signal);
      wordEnd.lastIndex = start + SLICE_CHARACTERS;
      const end = wordEnd.exec(text)?.index ?? text.length;
      for (const id of this.#backend.encode(text.slice(start, end), { add_special_tokens: false }).ids) ids.push(id);
      start = end;
    }
    return ids.slice(0, limit);
  }

  decode(ids: readonly number[]): string {
    return ids.length === 0 ? '' : this.#backend.decode([...ids], { clean_up_tokenization_spaces: false });
  }
}
