/** The typed surface of the addon. Dtypes are passed as their index in FLOAT_TYPES. */
import type { Description } from './description.js';
import { translate } from './errors.js';
import { type LoadedAddon, loadAddon } from './load-addon.js';

declare const brand: unique symbol;
export type LayerHandle = { readonly [brand]: 'layer' };
/** Work that has its inputs but has not started. jobs.ts runs it. */
export type Job<Result> = { readonly [brand]: Result };

type Floats = Float32Array | Uint16Array;

/** One layer of a forward call. `outIsShared` says that user code can reach `out`. */
export type ForwardTarget = [
  layer: LayerHandle,
  out: Floats,
  outType: number,
  outIsShared: boolean,
  activation: number,
  gate: Floats | undefined,
  gateType: number,
  gateRows: number,
  residual: Floats | undefined,
  residualType: number,
];

/** The input, then one ForwardTarget after another. */
export type ForwardArguments = [input: Floats, inputType: number, tokens: number, ...targets: ForwardTarget[number][]];

/** How rows are coded against the description's `levels`. */
export interface LevelGrid {
  /** For a row of norm 1. A code is the number of boundaries below the value. */
  boundaries: Float32Array;
  /** What level 1 stands for, in a row of norm 1. */
  step: number;
  unbiased: boolean;
}

export interface MachineLimits {
  intOpsPerSecond: number;
  floatOpsPerSecond: number;
  bytesPerSecond: number;
}

export interface Addon {
  cpuInfo(): { isa: string; supportedIsas: string[]; threads: number };
  /** Overrides DQ_ISA for layers made from now on, so that one test run covers every instruction set. */
  selectIsa(isa: string): void;
  measureLimits(): MachineLimits;
  adviseHugePages(array: ArrayBufferView): void;

  startJob<Result>(job: Job<Result>): Promise<Result>;
  cancelJob(job: Job<unknown>): void;
  jobProgress(job: Job<unknown>): number;

  checkLayer(description: Description): void;
  packJob(description: Description): Job<LayerHandle>;
  exportJob(layer: LayerHandle, codes: ArrayBufferView, scales: ArrayBufferView, zeros?: ArrayBufferView): Job<void>;
  dequantize(layer: LayerHandle, out: Floats): void;
  describeKernel(layer: LayerHandle, tokens: number): string;
  disposeLayer(layer: LayerHandle): void;

  forwardSync(...call: ForwardArguments): void;
  forwardJob(...call: ForwardArguments): Job<void>;

  /** Fills codes, scales and zeros. The result is the weights' relative error. */
  fitScalarJob(
    unfitted: Description,
    weight: Floats,
    weightType: number,
    grid: LevelGrid | undefined,
    codes: Uint8Array,
    scales: Floats,
    scaleType: number,
    zeros: Uint8Array | undefined,
  ): Job<number>;
  haarJob(rows: number, width: number, seed: number, out: Float32Array): Job<void>;
  /** out[tokens][rows] = input[tokens][channels] * weight[rows][channels]^T */
  multiplyDense(
    tokens: number,
    channels: number,
    rows: number,
    input: Floats,
    inputType: number,
    weight: Floats,
    weightType: number,
    out: Float32Array,
  ): void;
}

let loaded: LoadedAddon | undefined;

// On first use, so that importing the package never throws.
function load(): LoadedAddon {
  loaded ??= loadAddon();
  return loaded;
}

export function native(): Addon {
  return load().exports as Addon;
}

export function addonPath(): string {
  return load().path;
}

/** Calls the addon, and turns its errors into DqErrors. */
export function callNative<Result>(call: (addon: Addon) => Result): Result {
  try {
    return call(native());
  } catch (error) {
    throw translate(error);
  }
}
