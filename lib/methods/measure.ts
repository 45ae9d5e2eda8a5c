/** Runs a candidate description on the real kernels, to see how far it is from the float layer. It must not have the user's bias yet. */
import type { Description } from '../core/description.js';
import { runJob } from '../core/jobs.js';
import { allocate, allocateZeroed } from '../core/memory.js';
import { type Addon, callNative, type Distance, type Job, type LayerHandle } from '../core/native.js';
import type { Tensor } from '../core/tensor.js';
import { floatProduct } from '../ops/matrices.js';

async function withPacked<Result>(
  description: Description,
  signal: AbortSignal | undefined,
  use: (layer: LayerHandle) => Promise<Result>,
): Promise<Result> {
  const layer = await runJob((addon) => addon.packJob(description), { signal });
  return use(layer).finally(() => callNative((addon) => addon.disposeLayer(layer)));
}

function runOn<Result>(
  description: Description,
  signal: AbortSignal | undefined,
  create: (addon: Addon, layer: LayerHandle) => Job<Result>,
): Promise<Result> {
  return withPacked(description, signal, (layer) => runJob((addon) => create(addon, layer), { signal }));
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

/** A function that measures candidates against x W^T. */
export async function outputJudge(
  x: Tensor,
  weight: Tensor,
  signal?: AbortSignal,
): Promise<(description: Description) => Promise<Distance>> {
  const expected = await floatProduct(x, weight, signal);
  return (description) => runOn(description, signal, (addon, layer) => addon.outputDistanceJob(layer, x, expected));
}

/** Both distances, each relative to what was expected. */
export async function relativeErrors(
  description: Description,
  weight: Tensor,
  x: Tensor,
  signal?: AbortSignal,
): Promise<{ weightError: number; outputError: number }> {
  const expected = await floatProduct(x, weight, signal);
  const relative = async (create: (addon: Addon) => Job<Distance>): Promise<number> => {
    const distance = await runJob(create, { signal });
    return distance.signal === 0 ? 0 : Math.sqrt(distance.squared / distance.signal);
  };
  return withPacked(description, signal, async (layer) => ({
    weightError: await relative((addon) => addon.weightDistanceJob(layer, weight)),
    outputError: await relative((addon) => addon.outputDistanceJob(layer, x, expected)),
  }));
}

export async function outputAtZero(description: Description, signal?: AbortSignal): Promise<Float32Array> {
  const x = allocateZeroed('f32', description.attributes.inFeatures);
  const y = allocate('f32', description.attributes.outFeatures);
  await runOn(description, signal, (addon, layer) =>
    addon.privateForwardJob(x, 0, 1, undefined, layer, y, 0, false, 0, undefined, 0, 0, undefined, 0, 0),
  );
  return y;
}
