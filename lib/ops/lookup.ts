import { elementCount } from '../core/dtype.js';
import { storageOf, Tensor } from '../core/tensor.js';
import { type KernelLaunch, launchOf } from './launch.js';
import type { Runnable } from './linear/forward-options.js';

/** Whole numbers for a kernel. A Tensor has no integer dtype, so these are the bits of an f32 one. */
export function indexTensor(indices: ArrayLike<number>, shape?: readonly number[]): Tensor {
  return Tensor.from(new Float32Array(Uint32Array.from(indices).buffer), shape);
}

export interface LookupArguments {
  /** An embedding table is a layer with a row for each token, so it stays packed and can be the output head too. */
  table: Runnable;
  /** From indexTensor(), and all in range. */
  ids: Tensor;
  /** Add the rows to what `out` holds. */
  adds?: boolean;
  /** f32, [...ids.shape, inFeatures] */
  out: Tensor;
}

export function lookup({ table, ids, adds = false, out }: LookupArguments): KernelLaunch {
  return launchOf('lookup', out, { layer: table.handle, ids: storageOf(ids), count: elementCount(ids.shape), adds });
}
