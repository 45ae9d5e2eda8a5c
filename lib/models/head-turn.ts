/** The norms and RoPE that queries and keys go through before attention. */
import { elementCount } from '../core/dtype.js';
import { type Tensor, viewOf } from '../core/tensor.js';
import type { AttentionArguments, Turn } from '../ops/attention.js';
import { columnsOf } from '../ops/columns.js';
import type { Angles } from '../ops/rope.js';
import type { AttentionRef, NormRef, TensorRef } from './layout.js';
import type { Pass } from './pass.js';

/** RMS norms over each head. */
interface HeadNorms {
  queryNorm?: NormRef;
  keyNorm?: NormRef;
}

export interface HeadTurn extends Angles, HeadNorms {
  /** The first tokens may have norms of their own, with the same epsilon. */
  leading?: HeadNorms & { tokens: number };
}

type Operands = Pick<AttentionArguments, 'queries' | 'keys'>;

/** Returns what the kernel is to do as it reads the operands, or else does that to them now. */
export async function turnHeads(
  pass: Pass,
  { headWidth, isQuantizable }: AttentionRef,
  operands: Operands,
  { queryNorm, keyNorm, leading, ...angles }: HeadTurn,
): Promise<Operands | { turn: Turn }> {
  const weightOf = (norm: NormRef): Tensor => pass.tensor(norm.weight as TensorRef);
  const forKernel = (norm?: NormRef, first?: NormRef): Turn['queryNorm'] =>
    norm && { weight: weightOf(norm), epsilon: norm.epsilon, leading: first && weightOf(first) };
  if (!pass.tape && !isQuantizable) {
    const norms = {
      queryNorm: forKernel(queryNorm, leading?.queryNorm),
      keyNorm: forKernel(keyNorm, leading?.keyNorm),
    };
    return { turn: { ...angles, ...norms, leadingTokens: leading?.tokens } };
  }
  const turned = async (name: keyof Operands, norm?: NormRef, first?: NormRef): Promise<Tensor> => {
    const operand = operands[name];
    const { of, count } = columnsOf(operand);
    const values = operand === of ? of : pass.take(`turned ${name}`, of.shape.with(-1, count));
    if (operand !== of) await pass.ops.elementwise({ input: operand, out: values });
    const cut = (leading?.tokens ?? 0) * count;
    if (first) await pass.normalise(viewOf(values, 0, [cut]), first, headWidth);
    if (norm) await pass.normalise(viewOf(values, cut, [elementCount(values.shape) - cut]), norm, headWidth);
    await pass.ops.rope({ values, headWidth, ...angles });
    return values;
  };
  return {
    queries: await turned('queries', queryNorm, leading?.queryNorm),
    keys: await turned('keys', keyNorm, leading?.keyNorm),
  };
}
