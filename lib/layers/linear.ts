import { callCuda, type LayerHandle } from '../core/native.js';
import { emptyTensor, type Tensor } from '../core/tensor.js';
import { indexTensor } from '../ops/lookup.js';
import { eagerOps } from '../ops/table.js';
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

/** Writes rows of a layer to `out`, or adds them to it. The ids must be in range, and no user code may reach `out`. */
export async function lookUpRows(
  table: Linear,
  ids: ArrayLike<number>,
  out: Tensor,
  { adds, signal }: { adds?: boolean; signal?: AbortSignal } = {},
): Promise<void> {
  const ops = eagerOps(signal);
  const indices = indexTensor(ids);
  if (out.device === 'cpu' || callCuda((cuda) => cuda.canLookUp(table.handle))) {
    using placed = await indices.to(out.device, { signal });
    return await ops.lookup({ table, ids: placed, adds, out });
  }
  // The GPU's kernel does not read this format, so the host decodes the rows from a copy that is packed too.
  const rows = emptyTensor(out.shape, 'f32');
  await ops.lookup({ table: await hostCopyOf(table), ids: indices, out: rows });
  using uploaded = await rows.to(out.device, { signal });
  await ops.elementwise({ input: uploaded, addend: adds ? out : undefined, out });
}
