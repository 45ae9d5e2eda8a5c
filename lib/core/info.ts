import { cudaPaths, type Device, gpuNamed, ordinalOf } from './devices.js';
import { messageOf } from './errors.js';
import { addonPath, callCuda, callNative } from './native.js';
import type { NativeGpu } from './native-cuda.js';

export type Isa = 'portable' | 'avx2' | 'avxvnni' | 'avx512' | 'neon';

export interface Gpu {
  device: Device;
  name: string;
  /** Such as "8.9". */
  computeCapability: string;
  /** The newest CUDA that the driver supports, such as "13.0". */
  cudaVersion: string;
  memoryBytes: number;
  /** Whether it is the project's test device, which runs the kernels on the CPU. */
  simulated: boolean;
}

export interface Info {
  version: string;
  /** The instruction set in use: the fastest of `supportedIsas`, unless DQ_ISA names another. */
  isa: Isa;
  supportedIsas: Isa[];
  /** How many threads work on one call. */
  threads: number;
  /** The devices that layers can run on. */
  devices: Device[];
  /** Why each of the other devices cannot be used. */
  unavailable: Partial<Record<Device, string>>;
  /** Every GPU that the driver finds, usable or not. */
  gpus: Gpu[];
  /** The path of the native addon that was loaded. */
  addon: string;
}

export const VERSION: string = require('../../package.json').version;

function listGpus(): NativeGpu[] {
  return callCuda((cuda) => cuda.list(cudaPaths()));
}

function publicGpu({ name, capability, driverVersion, memoryBytes }: NativeGpu, ordinal: number): Gpu {
  return {
    device: gpuNamed(ordinal),
    name,
    computeCapability: (capability / 10).toFixed(1),
    cudaVersion: `${Math.floor(driverVersion / 1000)}.${(driverVersion % 1000) / 10}`,
    memoryBytes,
    simulated: name.startsWith('dq test device'),
  };
}

/** For a GPU that is open. */
export function describeGpu(device: Device): { gpu: Gpu; bytesPerSecond: number } {
  const found = listGpus()[ordinalOf(device)] as NativeGpu;
  return { gpu: publicGpu(found, ordinalOf(device)), bytesPerSecond: found.bytesPerSecond };
}

/** What the library runs on in this process, and why. */
export function info(): Info {
  const cpu = callNative((addon) => addon.cpuInfo());
  const devices: Device[] = ['cpu'];
  const unavailable: Info['unavailable'] = {};
  let found: NativeGpu[] = [];
  try {
    found = Array.from(listGpus());
    if (found.length === 0) unavailable.cuda = 'the CUDA driver finds no GPU';
  } catch (error) {
    unavailable.cuda = messageOf(error);
  }
  for (const [ordinal, { problem }] of found.entries()) {
    if (problem === undefined) devices.push(gpuNamed(ordinal));
    else unavailable[gpuNamed(ordinal)] = problem;
  }
  return {
    version: VERSION,
    isa: cpu.isa as Isa,
    supportedIsas: [...cpu.supportedIsas] as Isa[],
    threads: cpu.threads,
    devices,
    unavailable,
    gpus: found.map(publicGpu),
    addon: addonPath(),
  };
}
