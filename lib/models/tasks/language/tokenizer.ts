import { setImmediate } from 'node:timers/promises';
import type { Tokenizer as Backend } from '@huggingface/tokenizers';
import { parseJsonObject } from '../../../checkpoint/containers/json.js';
import { DqError, messageOf, throwIfAborted } from '../../../core/errors.js';

const SLICE_CHARACTERS = 8192;
/** How much of what went before a slice is encoded with it, and how many tokens are decoded before new ones. */
const CONTEXT = 16;

/** Text to token ids and back, from the text of a tokenizer.json. */
export class Tokenizer {
  readonly #backend: Backend;
  /** The special tokens that it puts before a text. */
  readonly #start: number[];

  constructor(json: string) {
    const definition = parseJsonObject(json, 'the tokenizer');
    // On first use, since most programs never tokenize.
    const library: typeof import('@huggingface/tokenizers') = require('@huggingface/tokenizers');
    try {
      this.#backend = new library.Tokenizer(definition, {});
      const marked = this.#backend.encode('a', { add_special_tokens: true }).ids;
      this.#start = marked.slice(0, Math.max(marked.indexOf(this.#plain('a')[0] as number), 0));
    } catch (cause) {
      throw new DqError('DQ_CORRUPT_FILE', `the tokenizer cannot be read: ${messageOf(cause)}`, { cause });
    }
  }

  /** The first `limit` tokens. A long text goes in slices, with other events between them. */
  async encode(
    text: string,
    { limit, addsStart, signal }: { limit: number; addsStart: boolean; signal?: AbortSignal },
  ): Promise<number[]> {
    const ids: number[] = [];
    // No token reaches from a word into the space after it, so cutting there changes nothing.
    const wordEnd = /(?<=\S) /g;
    for (let start = 0; start < text.length && ids.length < limit; ) {
      if (start > 0) await setImmediate();
      throwIfAborted(signal);
      wordEnd.lastIndex = start + SLICE_CHARACTERS;
      const end = wordEnd.exec(text)?.index ?? text.length;
      // SentencePiece marks the start of a text with a space, which a later slice must not get.
      const before = text.slice(Math.max(start - CONTEXT, 0), start);
      for (const id of this.#plain(before + text.slice(start, end)).slice(this.#plain(before).length)) ids.push(id);
      start = end;
    }
    // A text from a chat template has its own.
    const hasStart = this.#start.every((id, index) => ids[index] === id);
    return (addsStart && !hasStart ? [...this.#start, ...ids] : ids).slice(0, limit);
  }

  decode(ids: readonly number[]): string {
    return ids.length === 0 ? '' : this.#backend.decode([...ids], { clean_up_tokenization_spaces: false });
  }

  /** The text that `ids` add to `earlier`. Decoded alone, SentencePiece's would lose their first space. */
  decodeAfter(earlier: readonly number[], ids: readonly number[]): string {
    const context = earlier.slice(-CONTEXT);
    const before = this.decode(context);
    const both = this.decode([...context, ...ids]);
    return both.startsWith(before) ? both.slice(before.length) : this.decode(ids);
  }

  #plain(text: string): number[] {
    return text === '' ? [] : this.#backend.encode(text, { add_special_tokens: false }).ids;
  }
}
