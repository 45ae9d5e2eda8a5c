/** TCA-DiT's learned rotation: one dense matrix, or square blocks along the diagonal. */

import { Buffers } from '../../core/buffers.js';
import { roundUp } from '../../core/dtype.js';
import { narrow } from '../../core/small-floats.js';
import { emptyTensor, sliceRows, Tensor } from '../../core/tensor.js';
import { copyView } from '../../ops/rearrange.js';
import { cayleyStep } from '../../optim/cayley.js';
import { addProduct, combine, flip, multiply } from '../../optim/kernels.js';
import { type Basis, type Transform, transformRows } from '../basis.js';
import type { LearnedTransform, Pulls, Side } from '../learning/reconstruction.js';
import type { FitInput } from '../method.js';
import { denseWidth, drawHadamard, hadamardRotation } from '../rotations.js';

/** For most of a run, Cayley SGD's own cap is lower. A tenth of this leaves a third more error. */
const RATE = 15;

export class Rotation implements LearnedTransform {
  readonly width: number;
  /** The blocks, side by side. */
  readonly #matrix: Tensor;
  readonly #blockSize: number | undefined;
  readonly #blocks: number;
  readonly #memory = new Buffers('cpu');

  private constructor(matrix: Tensor, blockSize: number | undefined) {
    this.width = matrix.shape[1] as number;
    this.#matrix = matrix;
    this.#blockSize = blockSize;
    this.#blocks = this.width / (blockSize ?? this.width);
  }

  /** A randomized Hadamard transform. It is dense without a block size. */
  static async start({ inFeatures, seed, signal }: FitInput, blockSize: number | undefined): Promise<Rotation> {
    const width = blockSize
      ? roundUp(inFeatures, blockSize)
      : denseWidth(inFeatures, "tca-dit's dense rotation", 'a blockSize');
    const side = blockSize ?? width;
    const identities = Tensor.zeros([side, width]);
    for (let column = 0; column < width; column++) identities.data[(column % side) * width + column] = 1;
    const hadamard = blockSize ? drawHadamard(width, blockSize, 1, false, seed) : hadamardRotation('rpbh', width, seed);
    return new Rotation(await transformRows(hadamard, identities, signal), blockSize);
  }

  get parameters(): Float32Array[] {
    return [this.#matrix.data as Float32Array];
  }

  async apply(_side: Side, rows: Tensor, out: Tensor): Promise<void> {
    await multiply(rows, this.#matrix, out, this.#blocks);
  }

  async step({ tokens, weights }: Pulls, rateShare: number): Promise<void> {
    const gradient = this.#memory.take('gradient', this.#matrix.shape);
    await multiply(flip(tokens.rows), tokens.gradient, gradient, this.#blocks);
    await addProduct(flip(weights.rows), weights.gradient, gradient, this.#blocks);
    await cayleyStep(this.#matrix, gradient, rateShare * RATE, this.#memory);
  }

  /** With the rotated tokens then divided by these factors, and the rotated weights multiplied. */
  async basis(inFeatures: number, factors: Float32Array): Promise<Basis> {
    return {
      tokens: await this.#times(
        inFeatures,
        factors.map((factor) => 1 / factor),
        'f16',
      ),
      weights: await this.#times(inFeatures, factors, 'f32'),
    };
  }

  async #times(inFeatures: number, factors: Float32Array, blockType: 'f16' | 'f32'): Promise<Transform> {
    const [width, blockSize] = [this.width, this.#blockSize];
    const scaled = emptyTensor(this.#matrix.shape, 'f32');
    await combine(this.#matrix, { factor: Tensor.from(factors) }, scaled);
    if (!blockSize)
      return {
        attributes: { rotation: 'dense', width },
        tensors: { rotation_matrix: sliceRows(scaled, 0, inFeatures) },
      };
    const stacked = await copyView(
      scaled,
      [
        [this.#blocks, blockSize],
        [blockSize, width],
        [blockSize, 1],
      ],
      emptyTensor([width, blockSize], 'f32'),
    );
    const values = stacked.data as Float32Array;
    const data = blockType === 'f32' ? values : narrow('f16', values, new Uint16Array(values.length));
    return {
      attributes: { rotation: 'blocks', width, blockSize },
      tensors: { rotation_blocks: { dtype: blockType, shape: stacked.shape, data } },
    };
  }
}
