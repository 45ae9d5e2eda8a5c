import { elementCount, nativeIndex } from '../core/dtype.js';
import { ACTIVATIONS } from '../core/native.js';
import { Tensor } from '../core/tensor.js';
import { type Columns, columnsOf, memoryOf, type Operand } from './columns.js';
import { type KernelLaunch, launchOf, storagesOf } from './launch.js';

/** Those that a layer's epilogue has. */
export type Activation = (typeof ACTIVATIONS)[number];

/** In the order of the native enum. */
export const ALL_ACTIVATIONS = [...ACTIVATIONS, 'quick-gelu', 'relu', 'tanh'] as const;
export type AnyActivation = (typeof ALL_ACTIVATIONS)[number];

export function fitsEpilogue(activation: AnyActivation): activation is Activation {
  return ACTIVATIONS.includes(activation as Activation);
}

/** All have as many elements, and `out` may be any one of the others. */
export interface ElementwiseArguments {
  /** Like `out`, it may have any dtype, so this converts too. */
  input: Operand;
  activation?: AnyActivation;
  /** On the CPU it is f32, as the addend always is. */
  factor?: Operand;
  addend?: Tensor;
  out: Operand;
}

/** out = activation(input) * factor + addend */
export function elementwise({ input, activation = 'none', factor, addend, out }: ElementwiseArguments): KernelLaunch {
  // Whole tensors are one long row.
  const part = [out, input, factor].find((each) => each && !(each instanceof Tensor)) as Columns | undefined;
  const width = part?.count ?? elementCount((out as Tensor).shape);
  const strideOf = (operand?: Operand): number | undefined =>
    operand === undefined || operand instanceof Tensor ? width : operand.of.shape.at(-1);
  return launchOf('elementwise', memoryOf(out), {
    rows: part ? elementCount(part.of.shape.slice(0, -1)) : 1,
    width,
    inputStride: strideOf(input),
    factorStride: strideOf(factor),
    outStride: strideOf(out),
    activation: ALL_ACTIVATIONS.indexOf(activation),
    inputType: nativeIndex(columnsOf(input).of.dtype),
    factorType: nativeIndex(factor ? columnsOf(factor).of.dtype : 'f32'),
    outType: nativeIndex(columnsOf(out).of.dtype),
    ...storagesOf({ input: memoryOf(input), factor: factor && memoryOf(factor), addend }),
  });
}
