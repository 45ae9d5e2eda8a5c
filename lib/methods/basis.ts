/** Coding a weight in the basis of a transform that is not orthogonal, so that weights need one of their own. */
import type { Description, Part, TransformAttributes } from '../core/description.js';
import { roundUp } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { emptyTensor, Tensor } from '../core/tensor.js';
import { rowCount } from '../ops/matrices.js';
import { copyView } from '../ops/rearrange.js';
import { type FitInput, UNQUANTIZED } from './method.js';
import { describePlan, plainActivations } from './scalar.js';

export type Transform = Part<TransformAttributes>;

/** Takes rows through a transform as a layer takes its tokens, and pads them to a multiple of 64. */
export async function transformRows(transform: Transform, rows: Tensor, signal?: AbortSignal): Promise<Tensor> {
  const features = { inFeatures: rows.shape.at(-1) as number, outFeatures: 1 };
  const plan = { method: '', transform, activation: plainActivations(UNQUANTIZED), weights: { bits: 8 } };
  const out = emptyTensor([rowCount(rows), roundUp(transform.attributes.width, 64)], 'f32');
  await runJob((addon) => addon.transformJob(describePlan(features, plan), rows, out.data), { signal });
  return out;
}

export function transpose(matrix: Tensor): Promise<Tensor> {
  const [rows = 0, columns = 0] = matrix.shape;
  return copyView(
    matrix,
    [
      [columns, 1],
      [rows, columns],
    ],
    emptyTensor([columns, rows], 'f32'),
  );
}

/** A token's product with a row of weights is the same after each has gone through its side. */
export interface Basis {
  tokens: Transform;
  weights: Transform;
}

/** `code` gets the layer as it is in the basis, and may add an order. Of the statistics, it may use the Gram matrix alone. */
export async function fitInBasis(
  input: FitInput,
  basis: Basis,
  code: (input: FitInput) => Promise<Description>,
): Promise<Description> {
  const { inFeatures, statistics, signal } = input;
  const { attributes, tensors } = basis.tokens;
  const half =
    statistics?.gram &&
    (await transformRows(basis.tokens, Tensor.from(statistics.gram, [inFeatures, inFeatures]), signal));
  const gram = half && ((await transformRows(basis.tokens, await transpose(half), signal)).data as Float32Array);
  const fitted = await code({
    ...input,
    inFeatures: attributes.width,
    weight: await transformRows(basis.weights, input.weight, signal),
    statistics: statistics && { ...statistics, inFeatures: attributes.width, gram },
  });
  return {
    attributes: { ...fitted.attributes, inFeatures, ...attributes },
    tensors: { ...fitted.tensors, ...tensors },
  };
}
