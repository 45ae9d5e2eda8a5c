import { type Branch, branchOf, NO_BRANCH } from '../core/description.js';
import { roundUp } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { allocateZeroed } from '../core/memory.js';
import { wholeNumber } from '../core/options.js';
import { emptyTensor, type Tensor } from '../core/tensor.js';
import { type FitInput, MAX_FEATURES } from './method.js';

export function checkRank(rank: unknown): number {
  return wholeNumber('rank', rank, 0, MAX_FEATURES);
}

/** Truncated SVDs of a series of similar matrices, each starting from the last one's vectors. */
export class LowRankFitter {
  /** The rank asked for, or the layer's shorter side if that is less. */
  readonly rank: number;
  readonly #input: FitInput;
  readonly #basisRows: number;
  readonly #basis: Float32Array;

  constructor(input: FitInput, rank: number) {
    const side = Math.min(input.inFeatures, input.outFeatures);
    this.rank = Math.min(rank, side);
    this.#input = input;
    // Spare vectors speed up convergence, and a product is as fast up to the next multiple of 16.
    this.#basisRows = Math.min(roundUp(this.rank + 8, 16), side);
    this.#basis = allocateZeroed('f32', this.#basisRows * input.outFeatures);
  }

  /** The bf16 factors that leave the least of `target`, with each column's error multiplied by its scale. */
  async fit(target: Tensor, columnScales?: Float32Array): Promise<Branch> {
    const { rank } = this;
    if (rank === 0) return NO_BRANCH;
    const { inFeatures, outFeatures, seed, signal } = this.#input;
    const down = emptyTensor([rank, inFeatures], 'bf16');
    const up = emptyTensor([outFeatures, rank], 'bf16');
    await runJob(
      (addon) => addon.lowRankJob(target, columnScales, rank, seed, this.#basisRows, this.#basis, down.data, up.data),
      { signal },
    );
    return branchOf(down, up);
  }
}
