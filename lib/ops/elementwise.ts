import { elementCount, nativeIndex } from '../core/dtype.js';
import { ACTIVATIONS } from '../core/native.js';
import type { Tensor } from '../core/tensor.js';
import { type KernelLaunch, launchOf, storagesOf } from './launch.js';

export type Activation = (typeof ACTIVATIONS)[number];

/** All have as many elements, and `out` may be any one of the others. */
export interface ElementwiseArguments {
  /** Like `out`, it may have any dtype, so this converts too. */
  input: Tensor;
  activation?: Activation;
  factor?: Tensor;
  addend?: Tensor;
  out: Tensor;
}

/** out = activation(input) * factor + addend */
export function elementwise({ input, activation = 'none', factor, addend, out }: ElementwiseArguments): KernelLaunch {
  return launchOf('elementwise', out, {
    count: elementCount(out.shape),
    activation: ACTIVATIONS.indexOf(activation),
    inputType: nativeIndex(input.dtype),
    outType: nativeIndex(out.dtype),
    ...storagesOf({ input, factor, addend }),
  });
}
