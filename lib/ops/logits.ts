/** Scores logits on their own device, so that only the results cross the bus. No user code may reach them. */
import { type Device, gpuHandle } from '../core/devices.js';
import { nativeIndex } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { allocate } from '../core/memory.js';
import { callCuda } from '../core/native.js';
import type { DeviceArray, DeviceMatrix } from '../core/native-cuda.js';
import { arrayOf, type Tensor } from '../core/tensor.js';
import { rowCount } from './matrices.js';

function matrixOf(tensor: Tensor): DeviceMatrix {
  return [arrayOf(tensor), nativeIndex(tensor.dtype), rowCount(tensor), tensor.shape.at(-1) as number];
}

async function withArray<Result>(
  gpu: Device,
  bytes: number,
  use: (array: DeviceArray) => Promise<Result>,
): Promise<Result> {
  const array = callCuda((cuda) => cuda.allocate(gpuHandle(gpu), bytes));
  try {
    return await use(array);
  } finally {
    callCuda((cuda) => cuda.disposeArray(array));
  }
}

function withIds(gpu: Device, ids: Uint32Array, use: (array: DeviceArray) => void): Promise<void> {
  return withArray(gpu, ids.byteLength, async (array) => {
    await runJob(({ cuda }) => cuda.uploadJob(array, ids), {}, 'gpu');
    use(array);
  });
}

function readBack(
  gpu: Device,
  out: ArrayBufferView,
  signal: AbortSignal | undefined,
  fill: (array: DeviceArray) => unknown,
): Promise<void> {
  return withArray(gpu, out.byteLength, async (array) => {
    await fill(array);
    await runJob(({ cuda }) => cuda.downloadJob(array, out), { signal }, 'gpu');
  });
}

/** For each row of f32 logits, the log of the softmax at its target, which must be in range. */
export async function logProbabilities(
  logits: Tensor,
  targets: Uint32Array,
  signal?: AbortSignal,
): Promise<Float64Array> {
  const out = allocate('f64', targets.length);
  const { device } = logits;
  if (device === 'cpu') {
    await runJob((addon) => addon.logProbabilitiesJob(logits, targets, out), { signal }, 'inference');
  } else {
    await readBack(device, out, signal, (results) =>
      withIds(device, targets, (array) => callCuda((cuda) => cuda.logProbabilities(matrixOf(logits), array, results))),
    );
  }
  return out;
}
