/** Moves a layer's gather into the layers that feed it, by reordering their rows. No code or scale changes. */
import { type Description, type StoredTensor, withTensors } from '../core/description.js';
import { DqError } from '../core/errors.js';
import { allocate } from '../core/memory.js';

/** The tensors that have a row for each output. */
const ROW_ROLES = ['codes', 'scales', 'zeros', 'offsets', 'row_scales', 'bias', 'up'];

/** The tensor's row i is the old row order[i]. */
function gatherRows({ dtype, shape, data }: StoredTensor, order: ArrayLike<number>): StoredTensor {
  const length = data.length / (shape[0] as number);
  const gathered = allocate(dtype, order.length * length);
  for (let row = 0; row < order.length; row++) {
    const start = (order[row] as number) * length;
    gathered.set(data.subarray(start, start + length), row * length);
  }
  return { dtype, shape: [order.length, ...shape.slice(1)], data: gathered };
}

function gatherColumns(tensor: StoredTensor, order: ArrayLike<number>): StoredTensor {
  const { length } = order;
  const data = tensor.data.map(
    (_, index) => tensor.data[index - (index % length) + (order[index % length] as number)] as number,
  );
  return { dtype: tensor.dtype, shape: tensor.shape, data };
}

/** The layer's output i is the old one order[i]. It may leave some out. */
export function reorderOutputs(layer: Description, order: ArrayLike<number>): Description {
  const moved = Object.entries(layer.tensors)
    // One row scale may serve all rows.
    .filter(([role, { shape }]) => ROW_ROLES.includes(role) && shape[0] === layer.attributes.outFeatures)
    .map(([role, tensor]) => [role, gatherRows(tensor, order)]);
  return withTensors(
    { ...layer, attributes: { ...layer.attributes, outFeatures: order.length } },
    Object.fromEntries(moved),
  );
}

/** The consumer without its gather, and then the producers with their outputs in that order. */
export function foldOrder(consumer: Description, producers: readonly Description[]): Description[] {
  const { inFeatures, rotation } = consumer.attributes;
  const misfit = producers.findIndex(({ attributes }) => attributes.outFeatures !== inFeatures);
  if (misfit >= 0) {
    const { outFeatures } = (producers[misfit] as Description).attributes;
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `producer ${misfit} has ${outFeatures} outputs, and the layer takes ${inFeatures} inputs`,
    );
  }
  const { order, ...kept } = consumer.tensors;
  const tensors = { ...kept };
  if (order === undefined) return [consumer, ...producers];
  if (rotation !== 'none') {
    throw new DqError(
      'DQ_INCOMPATIBLE_LAYERS',
      'this layer reorders its channels after a rotation, so the order cannot be folded',
    );
  }
  for (const role of ['smooth', 'down']) {
    const tensor = tensors[role];
    if (tensor) tensors[role] = gatherColumns(tensor, order.data);
  }
  return [
    { attributes: consumer.attributes, tensors },
    ...producers.map((producer) => reorderOutputs(producer, order.data)),
  ];
}
