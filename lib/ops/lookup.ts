import { elementCount } from '../core/dtype.js';
import { sumOf } from '../core/sum.js';
import { storageOf, Tensor } from '../core/tensor.js';
import { type KernelLaunch, launchOf } from './launch.js';
import type { Runnable } from './linear/forward-options.js';

/** Whole numbers for a kernel. A Tensor has no integer dtype, so these are the bits of an f32 one. */
export function indexTensor(indices: ArrayLike<number>, shape?: readonly number[]): Tensor {
  return Tensor.from(new Float32Array(Uint32Array.from(indices).buffer), shape);
}

const LEAST_PADDED_LENGTH = 256;

/** The lists, joined. Its length is a power of two, so that a recorded pass stays good while they grow. */
export function paddedIndexTensor(lists: readonly ArrayLike<number>[]): Tensor {
  const length = sumOf(lists, (list) => list.length);
  const words = new Uint32Array(2 ** Math.ceil(Math.log2(Math.max(length, LEAST_PADDED_LENGTH))));
  let first = 0;
  for (const list of lists) {
    words.set(list, first);
    first += list.length;
  }
  return Tensor.from(new Float32Array(words.buffer));
}

/** The inverse of indexTensor(), for one on the CPU. */
export function indicesOf({ data }: Tensor): Uint32Array {
  return new Uint32Array(data.buffer, data.byteOffset, data.length);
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
