/** Turns tokens into text as they come: in whole characters, and with nothing that may yet become a stop string. */
import type { Tokenizer } from '../tokenizer.js';

export class Pieces {
  hasStopped = false;
  readonly #tokenizer: Tokenizer;
  readonly #stops: readonly string[];
  readonly #decoded: number[];
  /** They end inside a character. */
  #pending: number[] = [];
  /** The start of a stop string. */
  #held = '';

  /** `earlier` are the tokens that the text continues. */
  constructor(tokenizer: Tokenizer, earlier: readonly number[], stops: readonly string[]) {
    this.#tokenizer = tokenizer;
    this.#decoded = [...earlier];
    this.#stops = stops;
  }

  /** The text that is certain now. */
  add(id: number): string {
    this.#pending.push(id);
    const text = this.#tokenizer.decodeAfter(this.#decoded, this.#pending);
    return text.endsWith('\ufffd') ? '' : this.#release(text);
  }

  /** The rest, after the last token. */
  end(): string {
    if (this.hasStopped) return '';
    return this.#release(this.#tokenizer.decodeAfter(this.#decoded, this.#pending)) + this.#held;
  }

  #release(added: string): string {
    for (const id of this.#pending.splice(0)) this.#decoded.push(id);
    const text = this.#held + added;
    let end = Math.min(...this.#stops.map((stop) => text.indexOf(stop)).filter((index) => index >= 0));
    this.hasStopped = end < Infinity;
    if (!this.hasStopped) {
      end = 0;
      while (end < text.length && !this.#stops.some((stop) => stop.startsWith(text.slice(end)))) end++;
    }
    this.#held = this.hasStopped ? '' : text.slice(end);
    return text.slice(0, end);
  }
}
