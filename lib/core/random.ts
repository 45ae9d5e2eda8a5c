const STATE_WORDS = 624;
const MIDDLE_WORD = 397;

/** MT19937, seeded as PyTorch's CPU generator is, so that a seed means the same rotation there and here. */
export class Random {
  readonly #state = new Uint32Array(STATE_WORDS);
  #position = 0;

  constructor(seed: number) {
    let word = seed;
    for (let index = 0; index < STATE_WORDS; index++) {
      this.#state[index] = word;
      word = (Math.imul(1812433253, word ^ (word >>> 30)) + index + 1) | 0;
    }
  }

  uint32(): number {
    const state = this.#state;
    const index = this.#position;
    this.#position = (index + 1) % STATE_WORDS;
    const joined = ((state[index] as number) & 0x80000000) | ((state[this.#position] as number) & 0x7fffffff);
    let word = (state[(index + MIDDLE_WORD) % STATE_WORDS] as number) ^ (joined >>> 1) ^ (-(joined & 1) & 0x9908b0df);
    state[index] = word;
    word ^= word >>> 11;
    word ^= (word << 7) & 0x9d2c5680;
    word ^= (word << 15) & 0xefc60000;
    return (word ^ (word >>> 18)) >>> 0;
  }

  /** The draws are those of torch.randperm. */
  permutation(count: number): number[] {
    const order = Array.from({ length: count }, (_, index) => index);
    for (let index = 0; index < count - 1; index++) {
      const other = index + (this.uint32() % (count - index));
      [order[index], order[other]] = [order[other] as number, order[index] as number];
    }
    return order;
  }

  /** Normal values, by Marsaglia's polar method. */
  normals(count: number, deviation = 1): Float32Array {
    const values = new Float32Array(count);
    for (let index = 0; index < count; ) {
      const u = (this.uint32() + 0.5) / 2 ** 31 - 1;
      const v = (this.uint32() + 0.5) / 2 ** 31 - 1;
      const squaredRadius = u * u + v * v;
      if (squaredRadius >= 1) continue;
      const factor = deviation * Math.sqrt((-2 * Math.log(squaredRadius)) / squaredRadius);
      values[index++] = u * factor;
      if (index < count) values[index++] = v * factor;
    }
    return values;
  }
}
