/** The typed surface of the addon. Dtypes are passed as their index in FLOAT_TYPES. */
import type { Branch, Description, Features, Part, StoredTensor } from './description.js';
import { translate } from './errors.js';
import { type LoadedAddon, loadAddon } from './load-addon.js';
import type { CudaAddon, DeviceArray } from './native-cuda.js';
import type { TrainingJobs } from './native-train.js';

declare const brand: unique symbol;
export type LayerHandle = { readonly [brand]: 'layer' };
/** Work that has its inputs but has not started. jobs.ts runs it. */
export type Job<Result> = { readonly [brand]: Result };
export type JobRunner = { readonly [brand]: 'runner' };

type Floats = Float32Array | Uint16Array;
/** A tensor's elements, on the device of the layer that they are for. */
export type Storage = Floats | DeviceArray;

/** One layer of a forward call. `outIsShared` says that user code can reach `out`. */
export type ForwardTarget = [
  layer: LayerHandle,
  out: Storage,
  outType: number,
  outIsShared: boolean,
  activation: number,
  gate: Storage | undefined,
  gateType: number,
  gateRows: number,
  residual: Storage | undefined,
  residualType: number,
  pitch: number,
];

/** The kind of norm, its epsilon, data, dtype and row count for each of weight, bias, scale and shift, and any static grid. */
export type Prologue = (Storage | Uint32Array | readonly number[] | number | undefined)[];

/** The input and its prologue, then one ForwardTarget after another. */
export type ForwardArguments = [
  input: Storage,
  inputType: number,
  tokens: number,
  prologue: Prologue | undefined,
  ...targets: ForwardTarget[number][],
];

/** These two are in the order of their native enums. */
export const ACTIVATIONS = ['none', 'gelu', 'gelu-tanh', 'silu'] as const;
export const SCALE_RULES = ['range', 'norm', 'mean-magnitude'] as const;

/** How a group of weights gets its scale. native/fit/scalar_grid.h explains the fields. */
export interface GridSettings {
  rule: number;
  step?: number;
  boundaries?: Float32Array;
  unbiased?: boolean;
  clip?: boolean;
}

/** These three are explained in native/fit: additive.h, columns.h and lattices.h. */
export interface AdditiveSettings {
  beamWidth: number;
  exact: boolean;
  iterations: number;
}

export interface ColumnSettings {
  scalesEachRow: boolean;
  iterations: number;
  /** With these tokens, it compensates for the errors of its inputs. */
  sample?: StoredTensor;
  drift?: Float32Array;
  strength?: number;
  /** Multiplies the adaptive strength. */
  trust?: number;
  exact?: boolean;
}

export interface LatticeSettings {
  errorFeedback: boolean;
  scalesEachRow: boolean;
  companding: boolean;
  allocates: boolean;
  iterations: number;
}

/** It fills the tensors, which are named by their roles. */
export type VectorJob<Settings> = (
  unfitted: Description,
  weight: StoredTensor,
  settings: Settings & { gram?: Float32Array; damping: number; seed: number },
  tensors: Record<string, StoredTensor>,
) => Job<void>;

export interface ScalarCodes {
  codes: Uint8Array;
  scales: StoredTensor;
  zeros?: Uint8Array;
  tensorScale?: Float32Array;
}

/** Sums over the elements of a difference, and of the squares of what was expected. */
export interface Distance {
  absolute: number;
  squared: number;
  signal: number;
}

/** The table of operations in native/addon/op_arguments.h, whose readers say what fields each takes. */
export type KernelName =
  | 'attention'
  | 'codedAttention'
  | 'elementwise'
  | 'groupNorm'
  | 'lookup'
  | 'rearrange'
  | 'rope'
  | 'rowNorm'
  | 'samplerStep'
  | 'tokenDraw';

export type KernelArguments = [
  out: Storage,
  fields: Record<string, Storage | LayerHandle | readonly number[] | number | boolean | undefined>,
];

/** The CPU's make jobs, and a GPU's queue their work. */
export type Kernels<Result> = Record<KernelName, (...call: KernelArguments) => Result>;

export interface MachineLimits {
  intOpsPerSecond: number;
  floatOpsPerSecond: number;
  bytesPerSecond: number;
}

export interface Addon extends TrainingJobs {
  cuda: CudaAddon;
  opJobs: Kernels<Job<void>>;

  cpuInfo(): { isa: string; supportedIsas: string[]; threads: number };
  /** Overrides DQ_ISA for layers made from now on, so that one test run covers every instruction set. */
  selectIsa(isa: string): void;
  measureLimits(): MachineLimits;
  adviseHugePages(array: ArrayBufferView): void;

  openJobRunner(onEnd: (slot: number) => void): JobRunner;
  startJob(runner: JobRunner, job: Job<unknown>, slot: number): void;
  finishJob<Result>(runner: JobRunner, job: Job<Result>): Result;
  stopJobs(runner: JobRunner): void;
  runJobNow<Result>(job: Job<Result>): Result;
  sequenceJob(jobs: readonly Job<void>[]): Job<void>;
  dropJob(job: Job<unknown>): void;
  cancelJob(job: Job<unknown>): void;
  jobProgress(job: Job<unknown>): number;

  checkLayer(description: Description): void;
  packJob(description: Description): Job<LayerHandle>;
  packFloatJob(description: Part<Features>): Job<LayerHandle>;
  /** A second layer that shares all but its low-rank factors with the first. */
  withBranch(layer: LayerHandle, branch: Branch): LayerHandle;
  exportJob(layer: LayerHandle, ...codesScalesZerosOffsets: (ArrayBufferView | undefined)[]): Job<void>;
  /** `type` is ggml's name. */
  readGgmlJob(type: string, ...blocksCodesScalesOffsets: (ArrayBufferView | undefined)[]): Job<void>;
  dequantize(layer: LayerHandle, out: Floats): void;
  describeKernel(layer: LayerHandle, tokens: number): string;
  sharesTokens(layer: LayerHandle, other: LayerHandle): boolean;
  disposeLayer(layer: LayerHandle): void;

  forwardSync(...call: ForwardArguments): void;
  forwardJob(...call: ForwardArguments): Job<void>;

  // The jobs below work in place, so their arrays must be out of users' reach.
  privateForwardJob(...call: ForwardArguments): Job<void>;
  prologueJob(input: StoredTensor, prologue: Prologue | undefined, out: Floats): Job<void>;
  /** The least and the greatest of zero and all that the layer would quantize. */
  measureTokensJob(
    layer: LayerHandle,
    input: StoredTensor,
    prologue: Prologue | undefined,
    range: Float32Array,
  ): Job<void>;
  /** The size of one sequence's keys and values. */
  cacheFloats(heads: number, headWidth: number, capacity: number, bits: number, isOnGpu: boolean): number;
  logProbabilitiesJob(logits: StoredTensor, targets: Uint32Array, out: Float64Array): Job<void>;

  checkFiniteJob(matrix: StoredTensor, name: string): Job<void>;
  measureColumnsJob(
    matrix: StoredTensor,
    least: Float32Array,
    greatest: Float32Array,
    squares: Float64Array,
  ): Job<void>;
  /** out = earlier + tokens^T tokens */
  gramJob(tokens: StoredTensor, earlier: Float32Array | undefined, out: Float32Array): Job<void>;
  /** drift += (exact - tokens)^T tokens */
  driftJob(tokens: StoredTensor, exact: StoredTensor, drift: Float32Array): Job<void>;
  retargetJob(
    weight: StoredTensor,
    gram: Float32Array,
    drift: Float32Array,
    damping: number,
    strength: number,
    out: Floats,
  ): Job<void>;
  /** Takes rows through the tokens' transform. Those of `out` are padded to a multiple of 64. */
  transformJob(unfitted: Description, rows: StoredTensor, out: Floats): Job<void>;
  /** native/fit/low_rank.h explains the arguments. */
  lowRankJob(
    weight: StoredTensor,
    columnScales: Float32Array | undefined,
    rank: number,
    seed: number,
    basisRows: number,
    basis: Float32Array,
    down: Floats,
    up: Floats,
  ): Job<void>;
  fitScalarJob(
    unfitted: Description,
    weight: StoredTensor,
    grid: GridSettings,
    out: ScalarCodes,
    gram: Float32Array | undefined,
    damping: number,
  ): Job<void>;
  fitAdditiveJob: VectorJob<AdditiveSettings>;
  fitColumnsJob: VectorJob<ColumnSettings>;
  fitLatticesJob: VectorJob<LatticeSettings>;
  outputDistanceJob(layer: LayerHandle, tokens: StoredTensor, expected: Float32Array): Job<Distance>;
  /** Also writes weight - layer to `remainder`. */
  weightDistanceJob(layer: LayerHandle, weight: StoredTensor, remainder?: Floats): Job<Distance>;
  haarJob(rows: number, width: number, seed: number, out: Float32Array): Job<void>;
  /** out = input * weight^T */
  productJob(input: StoredTensor, weight: StoredTensor, out: Float32Array): Job<void>;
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

export function callCuda<Result>(call: (cuda: CudaAddon) => Result): Result {
  return callNative((addon) => call(addon.cuda));
}
