/** The typed surface of the addon's CUDA back end. Calls that return nothing queue their work and do not wait for it. */
import type { Branch, Description, Features, Part } from './description.js';
import type { ForwardArguments, Job, Kernels, LayerHandle } from './native.js';

declare const brand: unique symbol;
export type GpuHandle = { readonly [brand]: 'gpu' };
export type DeviceArray = { readonly [brand]: 'array' };
export type GraphHandle = { readonly [brand]: 'graph' };
export type DeviceMatrix = [array: DeviceArray, dtype: number, rows: number, columns: number];
export type Tile = 'medium' | 'large';
export type MmaKind = 's4' | 's8' | 'f16' | 'fp4';

export interface CudaPaths {
  /** Empty for the system's. */
  driver: string;
  kernels: string;
}

export interface NativeGpu {
  name: string;
  /** 89 for 8.9 */
  capability: number;
  /** 13000 for CUDA 13.0 */
  driverVersion: number;
  memoryBytes: number;
  bytesPerSecond: number;
  /** Why it cannot be used. */
  problem?: string;
}

/** native/cuda/timing.h explains the fields. */
export interface CublasProblem extends Features {
  library: string;
  tokens: number;
  copies: number;
  calls: number;
  passes: number;
  isInt8: boolean;
}

export interface CudaAddon {
  ops: Kernels<void>;

  list(paths: CudaPaths): NativeGpu[];
  open(paths: CudaPaths, ordinal: number): GpuHandle;
  openJob(paths: CudaPaths, ordinal: number): Job<GpuHandle>;
  /** Ends once the work that is queued so far has. */
  waitJob(gpu: GpuHandle): Job<void>;
  kernels(gpu: GpuHandle): { all: string[]; used: string[] };
  /** Whether it packs a C caller's adapter to the same bits as the host packs a branch. */
  adapterCheckJob(gpu: GpuHandle): Job<boolean>;
  peakJob(gpu: GpuHandle, mma: MmaKind, rounds: number): Job<number | undefined>;
  cublasJob(gpu: GpuHandle, problem: CublasProblem): Job<number>;

  allocate(gpu: GpuHandle, bytes: number): DeviceArray;
  /** It keeps the whole from the collector, but not from disposal. */
  slice(array: DeviceArray, offset: number, bytes: number): DeviceArray;
  clear(array: DeviceArray): void;
  copy(to: DeviceArray, from: DeviceArray): void;
  /** The host arrays of these two jobs must be out of users' reach. */
  uploadJob(to: DeviceArray, from: ArrayBufferView): Job<void>;
  downloadJob(from: DeviceArray, to: ArrayBufferView): Job<void>;
  /** Blocks. */
  download(from: DeviceArray, to: ArrayBufferView): void;
  disposeArray(array: DeviceArray): void;

  packJob(gpu: GpuHandle, description: Description): Job<LayerHandle>;
  packFloatJob(gpu: GpuHandle, description: Part<Features>): Job<LayerHandle>;
  withBranch(layer: LayerHandle, branch: Branch): LayerHandle;
  exportJob(layer: LayerHandle, codes: ArrayBufferView): Job<void>;
  /** Blocks. It first fills in `codes`, which are the description's. */
  dequantize(layer: LayerHandle, codes: ArrayBufferView, description: Description, out: ArrayBufferView): void;
  describeKernel(layer: LayerHandle, tokens: number): string;
  sharesTokens(layer: LayerHandle, other: LayerHandle): boolean;
  disposeLayer(layer: LayerHandle): void;
  forward(...call: ForwardArguments): void;
  /** Names the problem, if more than one tile can run it. */
  tileKey(layer: LayerHandle, tokens: number): string | undefined;
  /** For the whole process. Undefined restores the rule. */
  preferTile(key: string, tile: Tile | undefined): void;

  /** Whether the lookup kernel can read its rows. */
  canLookUp(layer: LayerHandle): boolean;
  /** The targets must be in range. */
  logProbabilities(logits: DeviceMatrix, targets: DeviceArray, out: DeviceArray): void;

  beginCapture(): void;
  abandonCapture(): void;
  endCapture(): { handle: GraphHandle; ordinal: number };
  replay(graph: GraphHandle): void;
  /** The least milliseconds of so many replays. */
  timeJob(graph: GraphHandle, passes: number): Job<number>;
  disposeGraph(graph: GraphHandle): void;
}
