/** The addon's jobs for training, which native/train explains. They work in place, on f32 unless they say otherwise. */
import type { Description, StoredTensor } from './description.js';
import type { Job, KernelArguments, LayerHandle, Prologue } from './native.js';

type Matrix = StoredTensor;

export interface StepSettings {
  rate: number;
  firstBeta: number;
  secondBeta: number;
  epsilon: number;
  decay: number;
  count: number;
  length: number;
}

export interface RecodeSettings {
  subspace: number;
  trustRatio: number;
  temperature: number;
  seed: number;
  step: number;
}

export interface RoundingGrid {
  levels: number;
  groupSize: number;
  zeroPoints?: boolean;
  shares?: Float32Array;
}

/** A scale and an offset for each equal run of some values, and the greatest code. */
export interface FixedGrids {
  grids: Float32Array;
  top: number;
}

export type SoftWeights = Record<'lower' | 'gaps' | 'logits', Float32Array>;

export interface TrainingJobs {
  throughGridsJob(fixed: FixedGrids, values: Matrix, gradient?: Matrix, gridGradients?: Float32Array): Job<void>;
  groupNormBackwardJob(...call: [...KernelArguments, gradient: Float32Array]): Job<void>;
  scatterPatchesJob(pixels: Matrix, prologue: Prologue, gradient: Matrix): Job<void>;
  /** The operands have any float type. All three are so many blocks of columns, each in a product of its own. */
  multiplyJob(
    a: Matrix,
    flipA: boolean,
    b: Matrix,
    flipB: boolean,
    out: Matrix,
    adds: boolean,
    blocks: number,
  ): Job<void>;
  roundJob(grid: RoundingGrid, values: Matrix, out: Matrix): Job<void>;
  roundBackwardJob(
    grid: RoundingGrid,
    values: Matrix,
    gradient: Matrix,
    shareGradient: Float32Array | undefined,
  ): Job<void>;
  combineRowsJob(
    values: Matrix,
    factor: Matrix | undefined,
    offset: number,
    base: Matrix | undefined,
    out: Matrix,
  ): Job<void>;
  sumRowsJob(values: Matrix, factors: Matrix | undefined, out: Matrix): Job<void>;
  normBackwardJob(norm: number, epsilon: number, input: Matrix, gradient: Matrix, out: Matrix): Job<void>;
  activationBackwardJob(activation: number, input: Matrix, gradient: Matrix): Job<void>;
  rearrangementBackwardJob(...call: KernelArguments): Job<void>;
  /** The result's gradient stands in for `out`. The others are those of the arrays that hold the queries, keys and values. */
  attentionBackwardJob(
    ...call: [
      ...KernelArguments,
      gradients: readonly Float32Array[],
      probabilities?: FixedGrids,
      gridGradients?: Float32Array,
    ]
  ): Job<void>;
  lossJob(kind: number, actual: Matrix, expected: Matrix, weight: number, gradient: Matrix | undefined): Job<number>;
  stepJob(
    values: Float32Array,
    gradient: Float32Array,
    first: Float32Array | undefined,
    second: Float32Array,
    units: Float32Array,
    settings: StepSettings,
  ): Job<void>;

  // These are in the basis of the layer's codes, with rows padded to a multiple of 64.
  /** The columns from `width` on become zeros. */
  decodeJob(layer: LayerHandle, weights: Matrix, width: number): Job<void>;
  codeTokensJob(layer: LayerHandle, input: Matrix, out: Matrix, rounds: boolean): Job<void>;
  /** Overwrites the gradient too. */
  transformBackwardJob(layer: LayerHandle, gradient: Matrix, out: Matrix): Job<void>;
  chainJob(description: Description, weights: Matrix, gradient: Matrix, out: Record<string, Float32Array>): Job<void>;
  bracketJob(description: Description, weights: Matrix, out: SoftWeights): Job<void>;
  softenJob(soft: SoftWeights, hard: boolean, out: Float32Array): Job<void>;
  softeningBackwardJob(soft: SoftWeights, penalty: number, power: number, gradient: Float32Array): Job<void>;
  recodeJob(description: Description, weights: Matrix, pull: Matrix, settings: RecodeSettings): Job<number>;
}
