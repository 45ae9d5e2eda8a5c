import { Buffers } from '../core/buffers.js';
import { callCuda, type LayerHandle } from '../core/native.js';
import { emptyTensor, type Tensor } from '../core/tensor.js';
import { indexTensor } from '../ops/lookup.js';
import { eagerOps, type Ops } from '../ops/table.js';
import type { FloatLayer } from './float-layer.js';
import type { PackedLayer } from './packed-layer.js';

/** Any layer of a model. */
export type Linear = FloatLayer | PackedLayer;

// By handle, since a change of adapters gives a layer a new one.
const hostCopies = new WeakMap<LayerHandle, Promise<Linear>>();

function hostCopyOf(table: Linear): Promise<Linear> {
  const copy = hostCopies.get(table.handle) ?? table.to('cpu');
  hostCopies.set(table.handle, copy);
  return copy;
}

/** Where a lookup runs, and how the host's data gets there. */
export interface LookupPlace {
  ops: Ops;
  upload(tensor: Tensor): Promise<Tensor>;
  signal: AbortSignal | undefined;
}

/** Writes rows of a layer to `out`, or adds them to it. The ids must be in range, and no user code may reach `out`. */
export async function lookUpIn(
  { ops, upload, signal }: LookupPlace,
  table: Linear,
  ids: ArrayLike<number>,
  out: Tensor,
  adds = false,
): Promise<void> {
  const indices = indexTensor(ids);
  if (out.device === 'cpu' || callCuda((cuda) => cuda.canLookUp(table.handle)))
    return ops.lookup({ table, ids: await upload(indices), adds, out });
  // The GPU's kernel does not read this format, so the host decodes the rows from a copy that is packed too.
  const rows = emptyTensor(out.shape, 'f32');
  await eagerOps(signal).lookup({ table: await hostCopyOf(table), ids: indices, out: rows });
  await ops.elementwise({ input: await upload(rows), addend: adds ? out : undefined, out });
}

/** The same at once. */
export async function lookUpRows(
  table: Linear,
  ids: ArrayLike<number>,
  out: Tensor,
  { adds, signal }: { adds?: boolean; signal?: AbortSignal } = {},
): Promise<void> {
  using memory = new Buffers(out.device);
  const upload = (tensor: Tensor): Promise<Tensor> => memory.copy('input', tensor, signal);
  await lookUpIn({ ops: eagerOps(signal), upload, signal }, table, ids, out, adds);
}
