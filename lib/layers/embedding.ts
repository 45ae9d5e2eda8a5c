import { finishQueued, refuseWhileCapturing } from '../core/devices.js';
import { throwIfAborted } from '../core/errors.js';
import { type AbortOptions, invalid, readAbortOptions, wholeNumber } from '../core/options.js';
import { emptyTensor, type Tensor } from '../core/tensor.js';
import { FloatLinear, floatLayerOf } from './float-linear.js';
import { lookUpRows } from './linear.js';
import { QLinear, unwrapLayer } from './qlinear.js';

/**
 * Rows of a layer's weight, as f32 [ids, inFeatures] on its device. The weight stays packed, so one layer can be both
 * the embedding table and the output head.
 */
export async function embedding(
  table: QLinear | FloatLinear,
  ids: ArrayLike<number>,
  options: AbortOptions = {},
): Promise<Tensor> {
  const signal = readAbortOptions(options, 'ops.embedding');
  if (!(table instanceof QLinear || table instanceof FloatLinear))
    throw invalid('table', 'a QLinear or a FloatLinear', table);
  const layer = table instanceof QLinear ? unwrapLayer('the table', table) : floatLayerOf('the table', table);
  if (!Array.isArray(ids) && !(ArrayBuffer.isView(ids) && 'length' in ids))
    throw invalid('ids', 'an array of row numbers', ids);
  const rows = Array.from(ids, (id, index) => wholeNumber(`ids[${index}]`, id, 0, table.outFeatures - 1));
  refuseWhileCapturing();
  throwIfAborted(signal);
  const out = emptyTensor([rows.length, table.inFeatures], 'f32', table.device);
  if (rows.length > 0) await lookUpRows(layer, rows, out, { signal });
  await finishQueued(table.device, signal);
  return out;
}
