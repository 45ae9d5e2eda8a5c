/** Naming, opening and waiting for devices. */
import { join, resolve } from 'node:path';
import { DqError } from './errors.js';
import { runJob } from './jobs.js';
import { packageRoot } from './load-addon.js';
import { callCuda } from './native.js';
import type { CudaPaths, GpuHandle } from './native-cuda.js';
import { invalid } from './options.js';

/** `cuda` is the first GPU, and `cuda:1` the second. */
export type Device = 'cpu' | 'cuda' | `cuda:${number}`;

export function gpuNamed(ordinal: number): Device {
  return ordinal === 0 ? 'cuda' : `cuda:${ordinal}`;
}

export function ordinalOf(gpu: Device): number {
  return Number(gpu.slice('cuda:'.length));
}

/** The device's one name, so that names can be compared. */
export function checkDevice(device: unknown): Device {
  if (device === 'cpu') return device;
  if (typeof device === 'string' && /^cuda(:\d{1,6})?$/.test(device)) return gpuNamed(ordinalOf(device as Device));
  throw invalid('device', '"cpu", "cuda", or a GPU by number such as "cuda:1"', device);
}

export function wrongDevice(name: string, actual: Device, wanted: Device): DqError {
  return new DqError(
    'DQ_DEVICE_MISMATCH',
    `${name} is on ${actual}, and must be on ${wanted}. Move it with to("${wanted}")`,
  );
}

export function cudaPaths(): CudaPaths {
  const { DQ_CUDA_DRIVER: driver = '', DQ_CUDA_KERNELS: kernels } = process.env;
  if (kernels) return { driver, kernels: resolve(kernels) };
  // Bundled as an ES module there is no package to look in.
  const root = typeof __dirname === 'string' ? packageRoot() : '.';
  return { driver, kernels: join(root, 'prebuilds', 'cuda', 'dq-kernels.fatbin') };
}

const opened = new Map<Device, GpuHandle>();

/** The first use of a GPU in a process takes a moment, which this spends off the event loop. */
export async function openGpu(gpu: Device, signal?: AbortSignal): Promise<GpuHandle> {
  const handle =
    opened.get(gpu) ?? (await runJob(({ cuda }) => cuda.openJob(cudaPaths(), ordinalOf(gpu)), { signal }, 'gpu'));
  opened.set(gpu, handle);
  return handle;
}

export function gpuHandle(gpu: Device): GpuHandle {
  const handle = opened.get(gpu) ?? callCuda((cuda) => cuda.open(cudaPaths(), ordinalOf(gpu)));
  opened.set(gpu, handle);
  return handle;
}

/** Resolves once the work that is queued on the device so far is done. */
export async function finishQueued(device: Device, signal?: AbortSignal): Promise<void> {
  if (device !== 'cpu') await runJob(({ cuda }) => cuda.waitJob(gpuHandle(device)), { signal }, 'gpu');
}

let capturing = false;

/** Runs `calls`, during which a layer on the CPU refuses to run: a replay would leave it out. */
export function whileCapturing<Result>(calls: () => Result): Result {
  capturing = true;
  try {
    return calls();
  } finally {
    capturing = false;
  }
}

export function refuseWhileCapturing(): void {
  if (!capturing) return;
  throw new DqError('DQ_DEVICE_MISMATCH', 'a graph cannot replay a layer that is on the CPU. Move it with to("cuda")');
}

const toTrim = new Set<Device>();

/** Has the memory of disposed layers go back to the driver, which a wait does. */
export function trimSoon(gpu: Device): void {
  if (toTrim.has(gpu)) return;
  toTrim.add(gpu);
  setImmediate(() => {
    toTrim.delete(gpu);
    // A device that has failed says so to the next call that needs it.
    finishQueued(gpu).catch(() => {});
  }).unref();
}
