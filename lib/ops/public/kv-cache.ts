import type { Device } from '../../core/devices.js';
import { DqError, show } from '../../core/errors.js';
import { checkOptionNames, oneOf, wholeNumber } from '../../core/options.js';
import { checkTensor } from '../../core/tensor.js';
import { allocateKv, KV_BITS, type KvBits, type KvShape, type KvStore } from '../attention.js';

const MOST_TOKENS = 2 ** 24;

export interface KvCacheOptions {
  /** 32 for f32, 16 for f16, or 8 for integer attention. Default: 8 if the first call has `bits: 8`, and else 32. */
  bits?: KvBits;
}

/** What a call asks of a cache. */
type Wanted = Omit<KvShape, 'capacity' | 'bits'> & { isInteger: boolean };

export let appendTo: <Result>(
  cache: KvCache,
  shape: Wanted,
  device: Device,
  tokens: number,
  run: (store: KvStore) => Promise<Result>,
) => Promise<Result>;

/** The keys and values of one attention. It takes its shape and its device from the first call. */
export class KvCache {
  /** In tokens. */
  readonly capacity: number;
  readonly #bits: KvBits | undefined;
  #length = 0;
  #store: KvStore | undefined;
  #state: 'idle' | 'busy' | 'disposed' = 'idle';

  static {
    appendTo = async (cache, shape, device, tokens, run) => {
      const store = cache.#storeFor(shape, device, tokens);
      cache.#state = 'busy';
      try {
        const result = await run(store);
        cache.#length += tokens;
        return result;
      } finally {
        if (cache.#state === 'busy') cache.#state = 'idle';
      }
    };
  }

  constructor(capacity: number, options: KvCacheOptions = {}) {
    checkOptionNames(options, ['bits'], 'ops.KvCache');
    this.#bits = options.bits === undefined ? undefined : oneOf('bits', options.bits, KV_BITS);
    this.capacity = wholeNumber('capacity', capacity, 1, MOST_TOKENS);
  }

  /** How many tokens of each sequence it holds. */
  get length(): number {
    return this.#length;
  }

  dispose(): void {
    this.#store?.memory.dispose();
    this.#store = undefined;
    this.#state = 'disposed';
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  #storeFor(shape: Wanted, device: Device, tokens: number): KvStore {
    if (this.#state === 'disposed') throw new DqError('DQ_DISPOSED', 'the cache was disposed');
    if (this.#state === 'busy')
      throw new DqError('DQ_INVALID_ARGUMENT', 'the cache is in use; await one call before the next');
    if (this.#length + tokens > this.capacity)
      throw new DqError(
        'DQ_LIMIT_EXCEEDED',
        `the cache holds ${this.#length} of ${this.capacity} tokens, and has no room for ${tokens} more`,
      );
    const bits = this.#store?.bits ?? this.#bits ?? (shape.isInteger ? 8 : 32);
    if (shape.isInteger && bits !== 8)
      throw new DqError('DQ_INVALID_ARGUMENT', `bits: 8 needs a cache of 8 bits, and this one has ${bits}`);
    this.#store ??= allocateKv({ ...shape, capacity: this.capacity, bits }, device);
    checkTensor('the cache', this.#store.memory, device);
    const [held, given] = [this.#store, shape].map(({ sequences, kvHeads, headWidth }) =>
      show([sequences, kvHeads, headWidth]),
    );
    if (held === given) return this.#store;
    throw new DqError('DQ_SHAPE_MISMATCH', `the cache is for a batch, heads and width of ${held}, got ${given}`);
  }
}
