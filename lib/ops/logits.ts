/**
 * What a language model needs between its layers, on the device of its tensors, which must be out of users' reach.
 * On a GPU, those that return nothing only queue their work.
 */
import { type Device, gpuHandle } from '../core/devices.js';
import { nativeIndex } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { allocate } from '../core/memory.js';
import { type CacheShape, callCuda, callNative, type Job } from '../core/native.js';
import type { DeviceArray, DeviceMatrix } from '../core/native-cuda.js';
import { arrayOf, emptyTensor, sliceRows, Tensor } from '../core/tensor.js';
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
    await runJob(({ cuda }) => cuda.uploadJob(array, ids));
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
    await runJob(({ cuda }) => cuda.downloadJob(array, out), { signal });
  });
}

/** out[i] = tokenTable[ids[i]] + positionTable[past + i], in f32. The ids must be in range. */
export async function embed(
  tokenTable: Tensor,
  positionTable: Tensor,
  ids: readonly number[],
  past: number,
  out: Tensor,
): Promise<void> {
  if (out.device !== 'cpu') {
    return withIds(out.device, Uint32Array.from(ids), (array) =>
      callCuda((cuda) =>
        cuda.embed(matrixOf(tokenTable), matrixOf(positionTable), array, past, ids.length, arrayOf(out)),
      ),
    );
  }
  const width = tokenTable.shape[1] as number;
  const positions = sliceRows(positionTable, past, ids.length).toFloat32Array();
  for (const [index, id] of ids.entries()) {
    const row = sliceRows(tokenTable, id, 1).toFloat32Array();
    for (let channel = 0, at = index * width; channel < width; channel++, at++)
      out.data[at] = (row[channel] as number) + (positions[at] as number);
  }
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
    await runJob((addon) => addon.logProbabilitiesJob(logits, targets, out), { signal });
  } else {
    await readBack(device, out, signal, (results) =>
      withIds(device, targets, (array) => callCuda((cuda) => cuda.logProbabilities(matrixOf(logits), array, results))),
    );
  }
  return out;
}

/** The index of the largest in one row of f32 logits; of equals, the first. */
export async function likeliest(logits: Tensor, signal?: AbortSignal): Promise<number> {
  if (logits.device !== 'cpu') {
    const out = new Uint32Array(1);
    await readBack(logits.device, out, signal, (result) =>
      callCuda((cuda) => cuda.likeliest(matrixOf(logits), result)),
    );
    return out[0] as number;
  }
  const { data } = logits;
  let [best, largest] = [0, data[0] as number];
  for (let id = 1; id < data.length; id++) {
    if (!((data[id] as number) > largest)) continue;
    best = id;
    largest = data[id] as number;
  }
  return best;
}

/** The keys and values of one sequence in one block. */
export class KvCache {
  readonly shape: CacheShape;
  readonly #memory: Tensor;

  constructor(shape: CacheShape, device: Device) {
    const floats = callNative((addon) => addon.cacheFloats(shape));
    this.shape = shape;
    this.#memory = device === 'cpu' ? Tensor.zeros([floats]) : emptyTensor([floats], 'f32', device);
  }

  /** Causal attention for f32 tokens [count, 3 * width] that follow the first `past` in the cache, to which it adds them. */
  async attend(qkv: Tensor, past: number, scale: number, out: Tensor, signal?: AbortSignal): Promise<void> {
    const memory = this.#memory;
    if (memory.device !== 'cpu')
      return callCuda((cuda) => cuda.attend(this.shape, arrayOf(memory), past, matrixOf(qkv), scale, arrayOf(out)));
    await runJob(() => this.attendJob(qkv, past, scale, out), { signal });
  }

  /** The same on the CPU, not yet started. */
  attendJob(qkv: Tensor, past: number, scale: number, out: Tensor): Job<void> {
    return callNative((addon) =>
      addon.attendJob(this.shape, this.#memory.data as Float32Array, past, qkv, scale, out.data),
    );
  }

  dispose(): void {
    this.#memory.dispose();
  }
}
