/** Prepares layers to run on one range for all tokens, and measures such ranges. */
import { unsupported } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import type { Tensor } from '../core/tensor.js';
import { type Runnable, startCall } from '../ops/linear/forward-options.js';
import type { InputOptions } from '../ops/linear/input-options.js';
import type { Range } from '../ops/linear/targets.js';
import type { PackedLayer } from './packed-layer.js';
import { withCoding } from './variants.js';

export async function forStaticGrids(layer: PackedLayer, signal?: AbortSignal): Promise<PackedLayer> {
  const { weightFormat = 'int', method } = layer.attributes;
  if (!['int', 'fp4', 'ternary'].includes(weightFormat))
    throw unsupported(`a static range with the vectors of ${method}`);
  return withCoding(layer, { activationFormat: 'int-zero-point', activationBits: 8 }, signal);
}

/** On the CPU. */
export async function measureRange(
  layer: Runnable,
  input: Tensor,
  options: InputOptions,
  signal?: AbortSignal,
): Promise<Range> {
  const range = new Float32Array(2);
  await runJob((addon) => addon.measureTokensJob(layer.handle, input, startCall(layer, input, options)[3], range), {
    signal,
  });
  return [range[0] === 0 ? 0 : (range[0] as number), range[1] as number];
}
