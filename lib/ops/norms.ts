/** The norms that no layer's prologue holds. Their inputs and outputs are f32. */
import { elementCount, nativeIndex } from '../core/dtype.js';
import { ACTIVATIONS } from '../core/native.js';
import type { Tensor } from '../core/tensor.js';
import type { Activation } from './elementwise.js';
import { type KernelLaunch, launchOf, storagesOf } from './launch.js';
import { type Norm, prologueOf } from './linear/input-options.js';
import { rowCount } from './matrices.js';

/** Normalises along the last axis. On a view of [..., heads, headWidth] that is a norm for each head. */
export function rowNorm({ input, norm, out }: { input: Tensor; norm: Norm; out: Tensor }): KernelLaunch {
  const [kind, epsilon] = prologueOf({ norm }, input.shape, input.device) as [number, number];
  const { weight, bias } = norm;
  return launchOf('rowNorm', out, {
    rows: rowCount(input),
    width: input.shape.at(-1),
    kind,
    epsilon,
    weightType: nativeIndex(weight?.dtype ?? 'f32'),
    biasType: nativeIndex(bias?.dtype ?? 'f32'),
    ...storagesOf({ input, weight, bias }),
  });
}

/** activation((norm(input + added) * weight + bias) * (1 + scale) + shift), all in f32. */
export interface GroupNormArguments {
  /** [images, ..., channels] */
  input: Tensor;
  groups: number;
  epsilon: number;
  activation?: Activation;
  weight?: Tensor;
  bias?: Tensor;
  /** These three have a row for each image. */
  added?: Tensor;
  scale?: Tensor;
  shift?: Tensor;
  out: Tensor;
}

export function groupNorm({ groups, epsilon, activation = 'none', out, ...tensors }: GroupNormArguments): KernelLaunch {
  const { shape } = tensors.input;
  return launchOf('groupNorm', out, {
    images: shape[0],
    pixels: elementCount(shape.slice(1, -1)),
    channels: shape.at(-1),
    groups,
    epsilon,
    activation: ACTIVATIONS.indexOf(activation),
    ...storagesOf(tensors),
  });
}
