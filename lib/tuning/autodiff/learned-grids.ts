import type { FixedGrids } from '../../core/native-train.js';
import type { Tensor } from '../../core/tensor.js';
import { forEachGrid, gridsOf, OPERANDS, type SiteCodes } from '../../ops/attention-site.js';
import { combine, run } from '../../optim/kernels.js';

/** The static grids of one call of attention, whose steps are learned as in LSQ. */
export class LearnedGrids {
  readonly #codes: SiteCodes;
  readonly #grids: Float32Array;
  readonly #factorGradient: Tensor;

  constructor(codes: SiteCodes, factorGradient: Tensor) {
    this.#codes = codes;
    this.#grids = gridsOf(codes.site, codes.rows);
    this.#factorGradient = factorGradient;
  }

  gridsFor(operand: number): FixedGrids {
    return { grids: this.#grids.filter((_, at) => (at >> 1) % OPERANDS === operand), top: 2 ** this.#codes.bits - 1 };
  }

  async round(operand: number, values: Tensor, out: Tensor): Promise<Tensor> {
    await combine(values, {}, out);
    await run(out.data.length, (addon) => addon.throughGridsJob(this.gridsFor(operand), out));
    return out;
  }

  /** Turns the gradient of the rounded values into that of the values, which it rounds. */
  async backward(operand: number, values: Tensor, gradient: Tensor): Promise<void> {
    const slopes = new Float32Array(2 * this.#codes.rows.length);
    await run(values.data.length, (addon) => addon.throughGridsJob(this.gridsFor(operand), values, gradient, slopes));
    this.addSlopes(operand, slopes);
  }

  /** `slopes` has those of a scale and an offset, once or more for each sequence. */
  addSlopes(operand: number, slopes: Float32Array): void {
    const { site, rows } = this.#codes;
    const [each, sums] = [slopes.length / rows.length, this.#factorGradient.data];
    forEachGrid(site, rows, (grid, factor, [base = 0, zero = 0]) => {
      const first = Math.floor(grid / (2 * OPERANDS)) * each;
      for (let at = first; factor % OPERANDS === operand && at < first + each; at += 2)
        sums[factor] = (sums[factor] as number) + base * ((slopes[at] as number) - zero * (slopes[at + 1] as number));
    });
  }
}
