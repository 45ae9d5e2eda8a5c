/**
 * One call of a kernel, on the device of its tensors. Operations only describe their launches, so that the same code
 * can run them at once or record them. Their tensors must be out of users' reach.
 */
import type { Device } from '../core/devices.js';
import { throwIfAborted } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import {
  type Addon,
  callCuda,
  callNative,
  type ForwardArguments,
  type Job,
  type KernelArguments,
  type KernelName,
  type Storage,
} from '../core/native.js';
import { storageOf, type Tensor } from '../core/tensor.js';

export type Launch = { readonly device: Device } & (
  | { readonly kernel: KernelName; readonly call: KernelArguments }
  | { readonly kernel: 'linear'; readonly call: ForwardArguments }
);

export type KernelLaunch = Extract<Launch, { kernel: KernelName }>;

export function launchOf(kernel: KernelName, out: Tensor, fields: KernelArguments[1]): KernelLaunch {
  return { device: out.device, kernel, call: [storageOf(out), fields] };
}

export function storagesOf(tensors: Record<string, Tensor | undefined>): Record<string, Storage | undefined> {
  return Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [name, tensor && storageOf(tensor)]));
}

export function jobOf(addon: Addon, launch: Launch): Job<void> {
  return launch.kernel === 'linear'
    ? addon.privateForwardJob(...launch.call)
    : addon.opJobs[launch.kernel](...launch.call);
}

export function queueOnGpu(launch: Launch): void {
  callCuda((cuda) =>
    launch.kernel === 'linear' ? cuda.forward(...launch.call) : cuda.ops[launch.kernel](...launch.call),
  );
}

/** It has read its inputs when it returns, so users' tensors may take part. A GPU only queues it. */
export function runNow(launch: Launch): void {
  if (launch.device === 'cpu') callNative((addon) => addon.runJobNow(jobOf(addon, launch)));
  else queueOnGpu(launch);
}

/** On the CPU it waits for them, off the event loop. On a GPU it only queues them. */
export async function runLaunches(launches: readonly Launch[], signal?: AbortSignal): Promise<void> {
  for (const launch of launches) {
    throwIfAborted(signal);
    if (launch.device === 'cpu') await runJob((addon) => jobOf(addon, launch), { signal }, 'inference');
    else queueOnGpu(launch);
  }
}
