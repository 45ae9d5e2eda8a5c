// Beyond ten deviations the density is below 1e-21.
const REACH = 10;
const CELLS = 2048;

/**
 * The distribution of z = sqrt(d) |t|, for one coordinate t of a uniform random unit vector in d dimensions.
 * Its density is proportional to (1 - z^2 / d)^((d - 3) / 2), and its mean square is 1.
 */
export class Marginal {
  readonly #dimension: number;
  readonly #end: number;
  readonly #cumulative = new Float64Array(CELLS + 1);
  readonly #total: number;
  #root: Marginal | undefined;

  constructor(dimension: number) {
    this.#dimension = dimension;
    this.#end = Math.min(REACH, Math.sqrt(dimension));
    let total = 0;
    for (let cell = 1; cell <= CELLS; cell++) {
      total += this.#simpson(((cell - 1) * this.#end) / CELLS, (cell * this.#end) / CELLS);
      this.#cumulative[cell] = total;
    }
    this.#total = total;
  }

  /** P(Z < z) */
  massBelow(z: number): number {
    if (z >= this.#end) return 1;
    const cell = Math.floor((z / this.#end) * CELLS);
    return ((this.#cumulative[cell] as number) + this.#simpson((cell * this.#end) / CELLS, z)) / this.#total;
  }

  /** E[Z; Z < z], which has a closed form. */
  momentBelow(z: number): number {
    const d = this.#dimension;
    return ((d / (d - 1)) * (1 - this.#power(z, (d - 1) / 2))) / this.#total;
  }

  /** Where a codebook with many levels has this share of them below: they are spread as the density's cube root. */
  idealCentre(share: number): number {
    const d = this.#dimension;
    // That root is the marginal of another dimension, stretched to the same support.
    const rootDimension = (d - 3) / 3 + 3;
    this.#root ??= new Marginal(rootDimension);
    let [low, high] = [0, REACH];
    for (let halving = 0; halving < 40; halving++) {
      const middle = (low + high) / 2;
      if (this.#root.massBelow(middle) < share) low = middle;
      else high = middle;
    }
    return low * Math.sqrt(d / rootDimension);
  }

  #power(z: number, exponent: number): number {
    return Math.exp(exponent * Math.log1p(-Math.min(1, (z * z) / this.#dimension)));
  }

  #simpson(from: number, to: number): number {
    const density = (z: number): number => this.#power(z, (this.#dimension - 3) / 2);
    return ((to - from) / 6) * (density(from) + 4 * density((from + to) / 2) + density(to));
  }
}
