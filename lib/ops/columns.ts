/** Operands that are a part of a wider tensor, so that a fused layer's output need not be copied apart. */
import { elementCount } from '../core/dtype.js';
import { Tensor, viewOf } from '../core/tensor.js';

/** Some of a tensor's last axis, such as the keys in the output of a fused q, k, v layer. */
export interface Columns {
  of: Tensor;
  first: number;
  count: number;
}

export type Operand = Tensor | Columns;

export function columnsOf(operand: Operand): Columns {
  return operand instanceof Tensor ? { of: operand, first: 0, count: operand.shape.at(-1) as number } : operand;
}

/** Runs of these widths, side by side. */
export function splitColumns<const Counts extends readonly number[]>(
  of: Tensor,
  counts: Counts,
): { [Index in keyof Counts]: Columns } {
  let end = 0;
  return counts.map((count) => {
    end += count;
    return { of, first: end - count, count };
  }) as { [Index in keyof Counts]: Columns };
}

/** All of the memory from the operand's first element to its last. */
export function memoryOf(operand: Operand): Tensor {
  if (operand instanceof Tensor) return operand;
  const { of, first, count } = operand;
  return viewOf(of, first, [Math.max(elementCount(of.shape) - (of.shape.at(-1) as number) + count, 0)]);
}
