/** The float operations of training. They work in place, on tensors that no user code can reach. */
import { runJob } from '../core/jobs.js';
import { type Addon, callNative, type Job } from '../core/native.js';
import { Tensor } from '../core/tensor.js';
import { rowCount } from '../ops/matrices.js';

/** Below this many elements a job takes well under a millisecond, and handing it to a thread would double that. */
const SHORT_JOB = 2 ** 20;
/** A product does about this many multiplies in the time of another job's one element. */
const MULTIPLIES_PER_ELEMENT = 32;

export async function run<Result>(elements: number, create: (addon: Addon) => Job<Result>): Promise<Result> {
  return elements < SHORT_JOB ? callNative((addon) => addon.runJobNow(create(addon))) : runJob(create);
}

/** A matrix, to be read with its rows as columns. */
export interface Flipped {
  flipped: Tensor;
}

export function flip(matrix: Tensor): Flipped {
  return { flipped: matrix };
}

type Operand = Tensor | Flipped;

function multiplyInto(a: Operand, b: Operand, out: Tensor, adds: boolean, blocks: number): Promise<void> {
  const [left, right] = [a, b].map((operand) => ('flipped' in operand ? operand.flipped : operand)) as [Tensor, Tensor];
  const multiplies = (left.data.length / rowCount(out) / blocks) * out.data.length;
  return run(multiplies / MULTIPLIES_PER_ELEMENT, (addon) =>
    addon.multiplyJob(left, left !== a, right, right !== b, out, adds, blocks),
  );
}

/** out = a b. All leading axes count as rows. With `blocks`, the three are so many matrices side by side. */
export async function multiply(a: Operand, b: Operand, out: Tensor, blocks = 1): Promise<Tensor> {
  await multiplyInto(a, b, out, false, blocks);
  return out;
}

/** out += a b */
export function addProduct(a: Operand, b: Operand, out: Tensor, blocks = 1): Promise<void> {
  return multiplyInto(a, b, out, true, blocks);
}

/** `factor` and `base` have a row for each run of consecutive rows. */
export interface Combination {
  factor?: Tensor;
  /** Default: 0 with a factor, and 1 without. */
  offset?: number;
  base?: Tensor;
}

/** out = base + values * (offset + factor) */
export function combine(
  values: Tensor,
  { factor, offset = factor ? 0 : 1, base }: Combination,
  out: Tensor,
): Promise<void> {
  return run(out.data.length, (addon) => addon.combineRowsJob(values, factor, offset, base, out));
}

/** Adds each run of consecutive rows of values * factors to a row of `out`. */
export function sumRows(values: Tensor, factors: Tensor | undefined, out: Tensor): Promise<void> {
  return run(values.data.length, (addon) => addon.sumRowsJob(values, factors, out));
}

/** In the order of the native enum. The first is KL(expected || actual) between softmaxes. */
const LOSSES = ['divergence', 'squares', 'relative squares'] as const;
export type Loss = (typeof LOSSES)[number];

/** Returns `weight` times the mean over the rows, and writes the gradient of that. */
export async function measureLoss(
  loss: Loss,
  actual: Tensor,
  expected: Tensor,
  weight: number,
  gradient?: Tensor,
): Promise<number> {
  const each = weight / rowCount(actual);
  return (
    each *
    (await run(actual.data.length, (addon) => addon.lossJob(LOSSES.indexOf(loss), actual, expected, each, gradient)))
  );
}

/** An f32 matrix with zeros after each row, up to `width`. It is the same one if that needs none. */
export function padRows(matrix: Tensor, width: number): Tensor {
  const [rows, columns] = [rowCount(matrix), matrix.shape.at(-1) as number];
  if (columns === width) return matrix;
  const padded = Tensor.zeros([rows, width]);
  for (let row = 0; row < rows; row++)
    padded.data.set(matrix.data.subarray(row * columns, (row + 1) * columns), row * width);
  return padded;
}
