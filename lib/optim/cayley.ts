/** Cayley SGD: steps that keep square matrices orthogonal. */
import type { Buffers } from '../core/buffers.js';
import type { Tensor } from '../core/tensor.js';
import { addProduct, combine, flip, measureLoss, multiply } from './kernels.js';

/** The cap on the rate makes each round at least halve the error, and for a large matrix far more. */
const MAX_ROUNDS = 24;

/** The largest sum of magnitudes down a column. */
function oneNorm({ data, shape: [rows = 0, columns = 0] }: Tensor): number {
  const sums = new Float64Array(columns);
  for (let row = 0, at = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++, at++)
      sums[column] = (sums[column] as number) + Math.abs(data[at] as number);
  }
  return sums.reduce((most, sum) => Math.max(most, sum));
}

/**
 * R <- (I + h A)^-1 (I - h A) R, with A = D R^T - R D^T and h half the rate, for each of the matrices that stand side by
 * side in `rotations`. It overwrites the gradient D.
 */
export async function cayleyStep(rotations: Tensor, gradient: Tensor, rate: number, memory: Buffers): Promise<void> {
  const [side = 0, width = 0] = rotations.shape;
  const blocks = width / side;
  const take = (key: string): Tensor => memory.take(`cayley ${key}`, rotations.shape);
  const skew = await multiply(rotations, flip(gradient), take('skew'), blocks);
  await combine(gradient, { offset: -1 }, gradient);
  await addProduct(gradient, flip(rotations), skew, blocks);
  const half = Math.min(rate, 1 / oneNorm(skew)) / 2;
  if (!(half > 0)) return;
  await combine(skew, { offset: half }, skew);

  // With S = -h A, the step is the series 2 (S + S^2 + ...) R.
  let [term, next] = [await multiply(skew, rotations, gradient, blocks), take('term')];
  const zeros = take('zeros');
  zeros.data.fill(0);
  const first = await measureLoss('squares', term, zeros, 1);
  for (let round = 0, size = first; round < MAX_ROUNDS; round++) {
    await combine(term, { offset: 2, base: rotations }, rotations);
    const before = size;
    // Stops once the next term would be lost in the rounding of R's entries, whose mean square is 1 / side.
    size = round === 0 ? first : await measureLoss('squares', term, zeros, 1);
    if ((size * size) / before <= 2 ** -50 / side || size === 0) return;
    [term, next] = [await multiply(skew, term, next, blocks), term];
  }
}
