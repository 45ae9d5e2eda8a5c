/**
 * Hands out the pages of a model's KV cache. Sequences that start alike share their full pages, and a finished one's
 * pages are kept for a later prompt until their room is needed. Only the one owner of a page ever writes to it.
 */
import { PAGE_TOKENS } from '../../../../ops/spans.js';
import type { KvMemory } from '../../../kv-memory.js';

/** A sequence whose first `past` tokens are in `pages`. */
export interface CachedTokens {
  readonly ids: readonly number[];
  past: number;
  pages: number[];
}

/** Each new prompt is compared with all of them. */
const MOST_KEPT = 256;
/** For finished sequences alone, the memory grows to this share of its limit. */
const KEPT_SHARE = 1 / 4;
/** Fewer are read again in less time than copying their page takes. */
const FEWEST_COPIED_TOKENS = 8;

export function pagesFor(tokens: number): number {
  return Math.ceil(tokens / PAGE_TOKENS);
}

export function commonStart(a: readonly number[], b: readonly number[], most: number): number {
  let length = 0;
  while (length < most && length < b.length && a[length] === b[length]) length++;
  return length;
}

export class PagedCache {
  /** In pages. */
  readonly limit: number;
  readonly #memory: KvMemory;
  /** How many sequences hold each page. */
  readonly #holders: number[] = [];
  readonly #free: number[] = [];
  /** The one that was used longest ago comes first. */
  #kept: CachedTokens[] = [];

  constructor(memory: KvMemory, limit: number) {
    this.limit = limit;
    this.#memory = memory;
    this.#addNewPages();
  }

  /** Starts a sequence that has no pages from the longest start that it shares with a kept one, or with one of `others`. */
  async resume(sequence: CachedTokens, others: readonly CachedTokens[]): Promise<void> {
    let source: CachedTokens | undefined;
    let common = 0;
    for (const other of [...others, ...this.#kept]) {
      // The last token must run, for its logits.
      const own = commonStart(sequence.ids, other.ids, Math.min(other.past, sequence.ids.length - 1));
      if (own <= common) continue;
      source = other;
      common = own;
    }
    if (source === undefined) return;
    const whole = Math.floor(common / PAGE_TOKENS);
    const shared = source.pages.slice(0, common % PAGE_TOKENS < FEWEST_COPIED_TOKENS ? whole : whole + 1);
    if (shared.length > 0 && this.#kept.includes(source))
      this.#kept = [...this.#kept.filter((other) => other !== source), source];
    for (const page of shared) this.#holders[page] = (this.#holders[page] as number) + 1;
    sequence.pages = shared.slice(0, whole);
    sequence.past = whole * PAGE_TOKENS;
    const partial = shared[whole];
    if (partial === undefined) return;
    try {
      if (!(await this.reserve(sequence, common))) return;
      await this.#memory.copySlot(partial, sequence.pages[whole] as number);
      sequence.past = common;
    } finally {
      this.#letGo([partial]);
    }
  }

  /** Gives a sequence pages for so many tokens in all. False if the running sequences leave too few. */
  async reserve({ pages }: CachedTokens, tokens: number): Promise<boolean> {
    while (pages.length < pagesFor(tokens)) {
      const page = this.#free.pop();
      if (page !== undefined) {
        this.#holders[page] = 1;
        pages.push(page);
      } else if (!(await this.#makeRoom(pagesFor(tokens) - pages.length))) {
        return false;
      }
    }
    return true;
  }

  /** Takes a sequence's pages back. With `keeps`, a later prompt may still find its tokens. */
  release(sequence: CachedTokens, keeps: boolean): void {
    const { ids, past, pages } = sequence;
    sequence.past = 0;
    sequence.pages = [];
    this.#letGo(pages.splice(keeps ? pagesFor(past) : 0));
    if (pages.length === 0) return;
    const isOutdone = (other: CachedTokens): boolean =>
      commonStart(other.ids, ids, Math.min(other.past, past)) === other.past;
    this.#drop((other, index) => isOutdone(other) || index <= this.#kept.length - MOST_KEPT);
    this.#kept.push({ ids: ids.slice(0, past), past, pages });
  }

  /** For when the weights have changed. */
  forget(): void {
    this.#drop(() => true);
  }

  async #makeRoom(wanted: number): Promise<boolean> {
    const { slots } = this.#memory;
    const most = this.#kept.length > 0 ? Math.floor(KEPT_SHARE * this.limit) : this.limit;
    if (slots < most) {
      await this.#memory.grow(Math.min(slots + Math.max(slots, wanted), most));
      this.#addNewPages();
      return true;
    }
    const oldest = this.#kept.shift();
    if (oldest) this.#letGo(oldest.pages);
    return oldest !== undefined;
  }

  #addNewPages(): void {
    while (this.#holders.length < this.#memory.slots) this.#free.push(this.#holders.push(0) - 1);
  }

  #drop(isDropped: (sequence: CachedTokens, index: number) => boolean): void {
    const dropped = new Set(this.#kept.filter(isDropped));
    for (const { pages } of dropped) this.#letGo(pages);
    this.#kept = this.#kept.filter((sequence) => !dropped.has(sequence));
  }

  #letGo(pages: readonly number[]): void {
    for (const page of pages) {
      this.#holders[page] = (this.#holders[page] as number) - 1;
      if (this.#holders[page] === 0) this.#free.push(page);
    }
  }
}
