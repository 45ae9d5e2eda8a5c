import { elementCount } from '../../core/dtype.js';
import { sumOf } from '../../core/sum.js';

/** Running sums of the float model's output and of the quantized one's error, enough for a line through them. */
export class ErrorMoments {
  readonly #channelLength: number;
  readonly #channels: { exact: number; error: number }[];
  #count = 0;
  #exactSquares = 0;
  #errorSquares = 0;
  #products = 0;

  constructor([, channels = 1, ...plane]: readonly number[]) {
    this.#channelLength = elementCount(plane);
    this.#channels = Array.from({ length: channels }, () => ({ exact: 0, error: 0 }));
  }

  add(exact: Float32Array, quantized: Float32Array): void {
    for (let start = 0, run = 0; start < exact.length; start += this.#channelLength, run++) {
      const sums = this.#channels[run % this.#channels.length] as { exact: number; error: number };
      for (let index = start; index < start + this.#channelLength; index++) {
        const value = exact[index] as number;
        const error = (quantized[index] as number) - value;
        sums.exact += value;
        sums.error += error;
        this.#exactSquares += value * value;
        this.#errorSquares += error * error;
        this.#products += value * error;
      }
    }
    this.#count += exact.length;
  }

  /** Of the least-squares line of the error on the output, with an intercept for each channel. */
  get slope(): number {
    const ofMeans = (term: (sums: { exact: number; error: number }) => number): number =>
      (sumOf(this.#channels, term) * this.#channels.length) / this.#count;
    const spread = this.#exactSquares - ofMeans(({ exact }) => exact * exact);
    // An output that hardly varies says nothing about a slope.
    if (spread <= 1e-12 * this.#exactSquares + this.#errorSquares / this.#count) return 0;
    return (this.#products - ofMeans(({ exact, error }) => exact * error)) / spread;
  }

  /** The norm of the output over that of the error. */
  get signalToNoise(): number {
    return this.#errorSquares === 0 ? Infinity : Math.sqrt(this.#exactSquares / this.#errorSquares);
  }

  /** Of error - slope * output: its mean in each channel, and its deviation about those. */
  residual(slope: number): { means: number[]; deviation: number } {
    const means = this.#channels.map(
      ({ exact, error }) => ((error - slope * exact) * this.#channels.length) / this.#count,
    );
    const meanSquare =
      (this.#errorSquares - 2 * slope * this.#products + slope * slope * this.#exactSquares) / this.#count;
    return {
      means,
      deviation: Math.sqrt(Math.max(meanSquare - sumOf(means, (mean) => mean * mean) / means.length, 0)),
    };
  }
}
