/** Runs a candidate description on the real kernels, to see how far it is from the float layer. */
import type { Description } from '../core/description.js';
import { runJob } from '../core/jobs.js';
import { allocate, allocateZeroed } from '../core/memory.js';
import { type Addon, callNative, type Distance, type Job, type LayerHandle } from '../core/native.js';
import { floatProduct } from '../core/ops.js';
import type { Tensor } from '../core/tensor.js';

async function runOn<Result>(
  description: Description,
  signal: AbortSignal | undefined,
  create: (addon: Addon, layer: LayerHandle) => Job<Result>,
): Promise<Result> {
  const layer = await runJob((addon) => addon.packJob(description), { signal });
  try {
    return await runJob((addon) => create(addon, layer), { signal });
  } finally {
    callNative((addon) => addon.disposeLayer(layer));
  }
}

export function relativeError({ squared, signal }: Distance): number {
  return signal === 0 ? 0 : Math.sqrt(squared / signal);
}

/** Also writes the weight minus what the layer stands for to `remainder`. */
export function weightDistance(
  description: Description,
  weight: Tensor,
  signal?: AbortSignal,
  remainder?: Tensor,
): Promise<Distance> {
  return runOn(description, signal, (addon, layer) => addon.weightDistanceJob(layer, weight, remainder?.data));
}

/** A function that measures candidates against x W^T. They must not have the user's bias yet. */
export async function outputJudge(
  x: Tensor,
  weight: Tensor,
  signal?: AbortSignal,
): Promise<(description: Description) => Promise<Distance>> {
  const expected = await floatProduct(x, weight, signal);
  return (description) => runOn(description, signal, (addon, layer) => addon.outputDistanceJob(layer, x, expected));
}

export async function outputAtZero(description: Description, signal?: AbortSignal): Promise<Float32Array> {
  const x = allocateZeroed('f32', description.attributes.inFeatures);
  const y = allocate('f32', description.attributes.outFeatures);
  await runOn(description, signal, (addon, layer) =>
    addon.privateForwardJob(x, 0, 1, undefined, layer, y, 0, false, 0, undefined, 0, 0, undefined, 0),
  );
  return y;
}
