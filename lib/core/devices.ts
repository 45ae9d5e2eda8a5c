import { DqError, show } from './errors.js';
import { addonPath, callNative } from './native.js';
import { invalid } from './options.js';

export type Device = 'cpu' | 'cuda';
export type Isa = 'portable' | 'avx2' | 'avx512' | 'neon';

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
  /** The path of the native addon that was loaded. */
  addon: string;
}

const NO_CUDA = 'this version has no CUDA back end';

export const VERSION: string = require('../../package.json').version;

/** What the library runs on in this process, and why. */
export function info(): Info {
  const cpu = callNative((addon) => addon.cpuInfo());
  return {
    version: VERSION,
    isa: cpu.isa as Isa,
    supportedIsas: [...cpu.supportedIsas] as Isa[],
    threads: cpu.threads,
    devices: ['cpu'],
    unavailable: { cuda: NO_CUDA },
    addon: addonPath(),
  };
}

export function checkDevice(device: unknown): void {
  if (device === 'cpu') return;
  if (device !== 'cuda') throw invalid('device', '"cpu" or "cuda"', device);
  throw new DqError('DQ_DEVICE_UNAVAILABLE', `device ${show(device)} is not available: ${NO_CUDA}`);
}
