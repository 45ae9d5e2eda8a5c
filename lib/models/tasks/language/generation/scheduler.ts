/** Continuous batching: all calls on one model share its steps, and join and leave between any two. */
import { DqError } from '../../../../core/errors.js';
import type { LayerHandle } from '../../../../core/native.js';
import { PAGE_TOKENS } from '../../../../ops/spans.js';
import { NO_TOKEN } from '../../../../ops/token-draw.js';
import { KvMemory } from '../../../kv-memory.js';
import { Pass } from '../../../pass.js';
import type { LanguageState } from '../text.js';
import type { GenerationLimits } from './options.js';
import { commonStart, PagedCache, pagesFor } from './paged-cache.js';
import type { Sequence } from './sequence.js';
import { runStep } from './step.js';

/** How many tokens of prompts a step reads on a CPU: few while others wait for their next token. */
const PROMPT_TOKENS = { alone: 256, beside: 64 };
const GPU_FACTOR = 4;
/** A prompt waits for another that is about to read at least so many of the same tokens. */
const WORTH_WAITING = 16;

export class Scheduler implements Disposable {
  readonly #model: LanguageState;
  readonly #limits: Required<GenerationLimits>;
  readonly #memory: KvMemory;
  readonly #pass: Pass;
  #opening: Promise<void> | undefined;
  #cache!: PagedCache;
  #waiting: Sequence[] = [];
  /** The oldest comes first, and gets memory first. */
  #running: Sequence[] = [];
  /** Those of the layers that the cache was computed with. */
  #handles: LayerHandle[] = [];
  #isBusy = false;
  #isDisposed = false;

  constructor(model: LanguageState, limits: Required<GenerationLimits>) {
    this.#model = model;
    this.#limits = limits;
    this.#memory = new KvMemory(model, 1, PAGE_TOKENS);
    this.#pass = new Pass(model, { cache: this.#memory });
  }

  /** The most tokens that the cache holds. It must have resolved before the first `add`. */
  async capacity(): Promise<number> {
    this.#opening ??= this.#open().catch((error) => {
      this.#opening = undefined;
      throw error;
    });
    await this.#opening;
    return this.#cache.limit * PAGE_TOKENS;
  }

  /** The sequence must end before it has more tokens than the capacity. */
  add(sequence: Sequence): void {
    const { maxBatch, maxQueued } = this.#limits;
    if (this.#isDisposed) throw disposed();
    const live = this.#waiting.length + this.#running.filter(({ hasEnded }) => !hasEnded).length;
    if (live >= maxBatch + maxQueued)
      throw new DqError('DQ_QUEUE_FULL', `${live} calls are running or waiting; maxQueued allows ${maxQueued} to wait`);
    this.#waiting.push(sequence);
    if (!this.#isBusy) void this.#run();
  }

  /** Its pages come free once the present step has ended. */
  remove(sequence: Sequence): void {
    sequence.hasEnded = true;
    this.#waiting = this.#waiting.filter((other) => other !== sequence);
  }

  [Symbol.dispose](): void {
    this.#isDisposed = true;
    for (const sequence of [...this.#waiting.splice(0), ...this.#running]) sequence.fail(disposed());
    if (this.#isBusy) return;
    this.#pass[Symbol.dispose]();
    this.#memory[Symbol.dispose]();
  }

  /** One token shows how large a page is. */
  async #open(): Promise<void> {
    await runStep(this.#pass, this.#model.network, [{ ids: [0], pages: [0] }]);
    this.#cache = new PagedCache(this.#memory, Math.floor(this.#limits.cacheBytes / this.#memory.slotBytes));
  }

  async #run(): Promise<void> {
    this.#isBusy = true;
    while (this.#running.length + this.#waiting.length > 0) {
      try {
        this.#noticeNewWeights();
        await this.#extendRunning();
        await this.#admit();
        await this.#step();
      } catch (error) {
        for (const sequence of this.#running) sequence.fail(error);
      }
      for (const sequence of this.#running) if (sequence.hasEnded) this.#cache.release(sequence, sequence.isSound);
      this.#running = this.#running.filter(({ hasEnded }) => !hasEnded);
    }
    this.#isBusy = false;
    if (this.#isDisposed) this[Symbol.dispose]();
  }

  /** An adapter gives a layer a new handle. */
  #noticeNewWeights(): void {
    const handles = Array.from(this.#model.layers.values(), ({ handle }) => handle);
    if (handles.every((handle, index) => handle === this.#handles[index])) return;
    this.#handles = handles;
    this.#cache.forget();
    for (const sequence of this.#running) sequence.isSound = false;
  }

  /** If the cache is full, the youngest goes back to the queue, and reads its tokens again later. */
  async #extendRunning(): Promise<void> {
    for (let index = 0; index < this.#running.length; ) {
      const sequence = this.#running[index] as Sequence;
      if (await this.#cache.reserve(sequence, sequence.ids.length)) {
        index++;
        continue;
      }
      const youngest = this.#running.pop() as Sequence;
      this.#cache.release(youngest, youngest.isSound);
      if (!youngest.hasEnded) this.#waiting.unshift(youngest);
    }
  }

  async #admit(): Promise<void> {
    const { maxBatch } = this.#limits;
    for (const sequence of this.#waiting.slice(0, maxBatch)) {
      const running = this.#running;
      if (running.length >= maxBatch) return;
      const held = new Set(running.flatMap(({ pages }) => pages)).size;
      if (held > 0 && held + pagesFor(sequence.ids.length + 1) > this.#cache.limit) return;
      const sources = running.filter(({ isSound }) => isSound);
      const isAhead = (other: Sequence): boolean =>
        commonStart(sequence.ids, other.ids, sequence.ids.length - 1) >= other.past + WORTH_WAITING;
      if (sequence.hasEnded || sources.some(isAhead)) continue;
      this.#waiting = this.#waiting.filter((other) => other !== sequence);
      running.push(sequence);
      await this.#cache.resume(sequence, sources);
      if (sequence.generatedTokens === 0) sequence.cachedTokens = sequence.past;
      if (!(await this.#cache.reserve(sequence, sequence.ids.length)))
        throw new DqError('DQ_INTERNAL', 'the cache has no room for a prompt that was let in');
    }
  }

  /** How many tokens each sequence reads. Prompts get equal shares, and what a short one leaves goes to the longer. */
  #share(): [Sequence, number][] {
    const live = this.#running.filter(({ hasEnded }) => !hasEnded);
    const shares = live.filter(({ isReading }) => !isReading).map((sequence): [Sequence, number] => [sequence, 1]);
    const readers = live.filter(({ isReading }) => isReading).sort((a, b) => a.unread - b.unread);
    let left = PROMPT_TOKENS[shares.length > 0 ? 'beside' : 'alone'] * (this.#model.device === 'cpu' ? 1 : GPU_FACTOR);
    for (const [index, sequence] of readers.entries()) {
      const count = Math.min(sequence.unread, Math.ceil(left / (readers.length - index)));
      if (count > 0) shares.push([sequence, count]);
      left -= count;
    }
    return shares;
  }

  async #step(): Promise<void> {
    const shares = this.#share();
    if (shares.length === 0) return;
    const parts = shares.map(([sequence, count]) => sequence.nextPart(count));
    const drawn = await runStep(this.#pass, this.#model.network, parts);
    for (const [sequence, count] of shares) {
      sequence.past += count;
      if (sequence.unread > 0) continue;
      const id = drawn.shift() as number;
      if (id === NO_TOKEN) sequence.fail(new DqError('DQ_NON_FINITE', "the model's logits hold NaN or infinity"));
      else sequence.accept(id);
    }
  }
}

function disposed(): DqError {
  return new DqError('DQ_DISPOSED', 'the model was disposed');
}
