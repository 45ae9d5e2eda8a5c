/** A Kronecker product on rows, each seen as a matrix X that becomes left X right. */
import type { Buffers } from '../core/buffers.js';
import { type Tensor, viewOf } from '../core/tensor.js';
import { rowCount } from '../ops/matrices.js';
import { copyView } from '../ops/rearrange.js';
import { addProduct, flip, multiply } from './kernels.js';

export interface Factors {
  left: Tensor;
  right: Tensor;
}

/** With the rows' matrices side by side, each factor meets all of them in one product. */
export class KroneckerProduct {
  readonly #factors: Factors;
  readonly #memory: Buffers;
  readonly #rows: number;
  readonly #columns: number;

  constructor(factors: Factors, memory: Buffers) {
    this.#factors = factors;
    this.#memory = memory;
    this.#rows = rowCount(factors.left);
    this.#columns = rowCount(factors.right);
  }

  async apply(input: Tensor, out: Tensor): Promise<void> {
    const { left, right } = this.#factors;
    const x = await this.#sideBySide(input, 'matrices');
    const product = await multiply(left, x, this.#memory.take('product', x.shape));
    await multiply(this.#stacked(product), right, this.#stacked(x));
    await this.#inRows(x, out);
  }

  /** Adds to the factors' gradients, and writes the input's if that is wanted. */
  async backward(input: Tensor, gradient: Tensor, sums: Factors, inputGradient?: Tensor): Promise<void> {
    const { left, right } = this.#factors;
    const [x, slope] = [await this.#sideBySide(input, 'matrices'), await this.#sideBySide(gradient, 'slopes')];
    const product = this.#memory.take('product', x.shape);
    await multiply(this.#stacked(x), right, this.#stacked(product));
    await addProduct(slope, flip(product), sums.left);
    await multiply(flip(left), slope, product);
    await addProduct(flip(this.#stacked(x)), this.#stacked(product), sums.right);
    if (!inputGradient) return;
    await multiply(this.#stacked(product), flip(right), this.#stacked(x));
    await this.#inRows(x, inputGradient);
  }

  #stacked(matrices: Tensor): Tensor {
    return viewOf(matrices, 0, [matrices.data.length / this.#columns, this.#columns]);
  }

  #sideBySide(from: Tensor, key: string): Promise<Tensor> {
    const [count, rows, columns] = [rowCount(from), this.#rows, this.#columns];
    return copyView(
      from,
      [
        [rows, columns],
        [count, rows * columns],
        [columns, 1],
      ],
      this.#memory.take(key, [rows, count * columns]),
    );
  }

  #inRows(from: Tensor, out: Tensor): Promise<Tensor> {
    const [count, rows, columns] = [rowCount(out), this.#rows, this.#columns];
    return copyView(
      from,
      [
        [count, columns],
        [rows, count * columns],
        [columns, 1],
      ],
      out,
    );
  }
}
