/** One call of `generate`, as the scheduler sees it. */
import { Random } from '../../../../core/random.js';
import type { Sampling } from './options.js';
import type { CachedTokens } from './paged-cache.js';
import type { StepPart } from './step.js';

export interface Listener {
  /** Returns whether it wants another token. */
  onToken(id: number): boolean;
  onError(error: unknown): void;
}

export class Sequence implements CachedTokens {
  readonly ids: number[];
  readonly promptTokens: number;
  past = 0;
  pages: number[] = [];
  /** Of the prompt, when it first started. */
  cachedTokens = 0;
  /** False if its pages are no good to another sequence. */
  isSound = true;
  hasEnded = false;
  readonly #sampling: Sampling;
  readonly #listener: Listener;
  readonly #random: Random;
  readonly #seen: Set<number> | undefined;

  constructor(ids: number[], sampling: Sampling, listener: Listener) {
    this.ids = ids;
    this.promptTokens = ids.length;
    this.#sampling = sampling;
    this.#listener = listener;
    this.#random = new Random(sampling.seed);
    this.#seen = sampling.repetitionPenalty === 1 ? undefined : new Set(ids);
  }

  get generatedTokens(): number {
    return this.ids.length - this.promptTokens;
  }

  get unread(): number {
    return this.ids.length - this.past;
  }

  get isReading(): boolean {
    return this.unread > 1 || this.generatedTokens === 0;
  }

  /** Its next `count` tokens. */
  nextPart(count: number): StepPart {
    const { past, pages, isReading } = this;
    const part = { ids: this.ids.slice(past, past + count), past, pages, isPrompt: isReading };
    if (count < this.unread) return part;
    const uniform = (this.#random.uint32() >>> 8) / 2 ** 24;
    return { ...part, draw: { ...this.#sampling, seen: Array.from(this.#seen ?? []), uniform } };
  }

  accept(id: number): void {
    if (this.hasEnded) return;
    this.ids.push(id);
    this.#seen?.add(id);
    try {
      this.hasEnded = !this.#listener.onToken(id);
    } catch (error) {
      this.fail(error);
    }
  }

  fail(error: unknown): void {
    this.isSound = false;
    if (!this.hasEnded) this.#listener.onError(error);
    this.hasEnded = true;
  }
}
