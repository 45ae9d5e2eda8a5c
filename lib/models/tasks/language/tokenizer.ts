import { setImmediate } from 'node:timers/promises';
import type { Tokenizer as Backend } from '@huggingface/tokenizers';
import { parseJsonObject } from '../../../checkpoint/containers/json.js';
import { DqError, messageOf, throwIfAborted } from '../../../core/errors.js';

const SLICE_CHARACTERS = 8192;
/** How much text on each side of a cut must show that no token crosses it. */
const CUT_CONTEXT = 256;
const CUTS_TRIED = 16;
const CUTS_AT_ONCE = 64;
/** How many tokens are decoded before new ones. */
const CONTEXT = 16;

function startsWith(ids: readonly number[], start: readonly number[]): boolean {
  return start.every((id, index) => ids[index] === id);
}

/** The place itself, or the one before it if that would split a character. */
function whole(text: string, place: number): number {
  return (text.codePointAt(place - 1) ?? 0) > 0xffff ? place - 1 : place;
}

/** Places to cut from `first` on. The ends of words come first, since most tokenizers start afresh there. */
function cutsFrom(text: string, first: number): number[] {
  const stretch = text.slice(first, first + SLICE_CHARACTERS);
  const wordEnds = Array.from(stretch.matchAll(/(?<=\S) |(?<=\p{L})[\p{P}\n]/gu), ({ index }) => first + index);
  const others = Array.from({ length: CUTS_TRIED }, (_, index) => whole(text, first + index));
  return [...wordEnds.slice(0, CUTS_TRIED), ...others];
}

/** Text to token ids and back, from the text of a tokenizer.json. */
export class Tokenizer {
  readonly #backend: Backend;
  /** The special tokens that it puts before a text, and after it. */
  readonly start: readonly number[];
  readonly end: readonly number[];

  constructor(json: string) {
    const definition = parseJsonObject(json, 'the tokenizer');
    // On first use, since most programs never tokenize.
    const library: typeof import('@huggingface/tokenizers') = require('@huggingface/tokenizers');
    try {
      this.#backend = new library.Tokenizer(definition, {});
      const marked = this.#backend.encode('a', { add_special_tokens: true }).ids;
      const plain = this.#plain('a');
      this.start = marked.slice(0, Math.max(marked.indexOf(plain[0] as number), 0));
      this.end = marked.slice(this.start.length + plain.length);
    } catch (cause) {
      throw new DqError('DQ_CORRUPT_FILE', `the tokenizer cannot be read: ${messageOf(cause)}`, { cause });
    }
  }

  get addedTokens(): { id: number; content: string; special: boolean }[] {
    return [...this.#backend.get_added_tokens_decoder().values()];
  }

  /** The id of what it has no token for. */
  get unknownId(): number | undefined {
    return this.#backend.model?.unk_token_id;
  }

  idOf(token: string): number | undefined {
    return this.#backend.token_to_id(token);
  }

  tokenOf(id: number): string | undefined {
    return this.#backend.id_to_token(id);
  }

  /** The first `limit` tokens. A long text goes in slices, with other events between them. */
  async encode(
    text: string,
    { limit, addsStart, signal }: { limit: number; addsStart: boolean; signal?: AbortSignal },
  ): Promise<number[]> {
    const ids: number[] = [];
    for (let start = 0; start < text.length && ids.length < limit; ) {
      if (start > 0) await setImmediate();
      throwIfAborted(signal);
      const slice = await this.#nextSlice(text, start, signal);
      for (const id of slice.ids) ids.push(id);
      start = slice.end;
    }
    // A text from a chat template has its own.
    return (addsStart && !startsWith(ids, this.start) ? [...this.start, ...ids] : ids).slice(0, limit);
  }

  /** The tokens of a text, of which none crosses any of these places. */
  async encodeApart(text: string, cuts: readonly number[], signal?: AbortSignal): Promise<number[]> {
    const options = { limit: Infinity, addsStart: false, signal };
    const ids = await this.encode(text.slice(0, cuts[0]), options);
    // Behind a line break, SentencePiece does not mark a part as the start of a text.
    const lead = cuts.length > 0 ? this.#plain('\n') : [];
    for (const [index, cut] of cuts.entries()) {
      if (index % CUTS_AT_ONCE === 0) await setImmediate();
      const part = text.slice(cut, cuts[index + 1]);
      const led = await this.encode(`\n${part}`, options);
      for (const id of startsWith(led, lead) ? led.slice(lead.length) : await this.encode(part, options)) ids.push(id);
    }
    return ids;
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

  /** The tokens from `start`, where one begins, up to a place where the text after it changes none of them. */
  async #nextSlice(text: string, start: number, signal?: AbortSignal): Promise<{ ids: number[]; end: number }> {
    // SentencePiece marks the start of a text with a space, so a slice is encoded behind what went before it.
    const contextOf = (place: number): number => whole(text, Math.max(place - CUT_CONTEXT, 0));
    const between = (from: number, to: number): number[] => this.#plain(text.slice(from, whole(text, to)));
    const from = contextOf(start);
    const skipped = between(from, start).length;
    for (let length = SLICE_CHARACTERS; start + length + CUT_CONTEXT < text.length; length *= 2) {
      const end = cutsFrom(text, start + length).find((cut) =>
        startsWith(between(contextOf(cut), cut + CUT_CONTEXT), between(contextOf(cut), cut)),
      );
      if (end !== undefined) {
        // In a long run of digits, say, the tokens depend on where the run began, and the cut must suit that too.
        const ids = between(from, end);
        if (startsWith(between(from, end + CUT_CONTEXT), ids)) return { ids: ids.slice(skipped), end };
      }
      await setImmediate();
      throwIfAborted(signal);
    }
    return { ids: between(from, text.length).slice(skipped), end: text.length };
  }

  #plain(text: string): number[] {
    return text === '' ? [] : this.#backend.encode(text, { add_special_tokens: false }).ids;
  }
}
