/** What a model file provides. docs/internals/adding-a-model.md walks through one. */
import type { Spelling } from '../checkpoint/spellings.js';
import type { JobOptions } from '../core/jobs.js';
import type { Random } from '../core/random.js';
import type { Tensor } from '../core/tensor.js';
import type { Quality } from '../quantize/reports.js';
import type { Presets, Settings } from '../tuning/options.js';
import type { TrainingTask } from '../tuning/training-task.js';
import type { ConfigFields } from './config-fields.js';
import type { LayerRef, LayoutBuilder } from './layout.js';
import type { Pass, PassInput } from './pass.js';
import type { ModelState } from './state.js';

/** A forward pass. The same code runs in float and quantized, on every device, in calibration and in training. */
export interface Network<Input extends PassInput = PassInput, Activations = unknown> {
  /** The only part that may read the host's data, since the rest is recorded and run again. */
  embed(pass: Pass, input: Input): Promise<Activations>;
  /** In the order in which the layout declared them. */
  readonly blocks: readonly { run(pass: Pass, activations: Activations): Promise<void> }[];
  finish(pass: Pass, activations: Activations): Promise<Tensor>;
  /** The last layer, if its output is too large to compute for no reason. Calibration stops there. */
  readonly head?: LayerRef;
  /**
   * What the blocks from `index` on read of those before, each [samples, ...]. The first is the result of the block just
   * before, and is the only one that a later block may overwrite.
   */
  carried(pass: Pass, activations: Activations, index: number): Tensor[];
}

export interface Architecture<Config = unknown, Built extends Network = Network> {
  /** The values of `model_type` or `_class_name` that it runs, for messages. */
  readonly names: readonly string[];
  readonly task: Task<Built>;
  /** Set if the rules by name would miss most of its layers, so that a file which does not fit its layout is refused. */
  readonly needsLayout?: boolean;
  matches(config: Record<string, unknown>): boolean;
  /** Whether the checkpoint holds more than this runs, such as a decoder. It then loads, and its file is quantized by the rules by name. */
  isPart?(config: Record<string, unknown>): boolean;
  /** The names that other tools' files have for its layers and tensors. */
  spellings?(config: Config): readonly Spelling[];
  /** Refuses what is not implemented, before any weight is read. */
  readConfig(fields: ConfigFields): Config;
  /** Declares the layers and tensors, and returns the forward pass over them. It reads no weights. */
  build(layout: LayoutBuilder, config: Config): Built;
}

/** What a model is run on to calibrate it. */
export interface CalibrationData {
  /** Each gets a pass of its own. */
  inputs: readonly PassInput[];
  /** About how many of each sample's tokens are enough. Default: all. */
  tokensEach?: number;
}

/** Unless the user gives another number. */
export const CALIBRATION_TOKENS = 16384;

export interface CalibrationNeed {
  /** Undefined unless the user gave it. */
  tokens: number | undefined;
  /** The layers' widths are to be chosen, by an amount of work that suits the model. */
  isChoosing: boolean;
  /** The method cannot do without data. */
  isRequired: boolean;
}

export interface CalibrationPlan<Built extends Network = Network> {
  /** The share of quantizing's time that `gather` takes. */
  share: number;
  /** Whether `gather` needs all of the model in memory. */
  needsWholeModel?: boolean;
  gather(model: ModelState<Built>, job: JobOptions & { seed: number }): Promise<CalibrationData>;
  /** Other inputs, to measure sensitivity on. Each is small enough for a backward pass. */
  heldOut(model: ModelState<Built>, job: JobOptions & { seed: number }): Promise<PassInput[]>;
}

export interface TuningPlan<Built extends Network = Network> {
  presets: Presets;
  /** Makes the data. */
  prepare(
    teacher: ModelState<Built>,
    settings: Settings,
    job: JobOptions,
  ): Promise<{
    /** The options that calibrate on the same data. */
    calibration: object;
    trainingTaskFor(student: ModelState<Built>): TrainingTask;
  }>;
}

export interface Measures<Built extends Network = Network> {
  /** A loss that no user would notice, in the units of `seedGradient`. */
  readonly harmlessLoss: number;
  /**
   * Fills the output's gradient with random values, so that its product with a small change of the output has a mean
   * square that is the loss from that change times the result.
   */
  seedGradient(output: Tensor, gradient: Tensor, random: Random): number;
  /** A short comparison, on inputs that no calibration has. Either model may be streamed. */
  qualityOf(quantized: ModelState<Built>, float: ModelState<Built>, signal?: AbortSignal): Promise<Quality>;
}

/** What the models of one kind share: where their data comes from, and how their output is judged. */
export interface Task<Built extends Network = Network> {
  /** Such as "language model". */
  readonly name: string;
  readonly hasTimesteps: boolean;
  /** Its own options of `quantize`, and of `tune`. */
  readonly quantizeOptions: readonly string[];
  readonly tuneOptions: readonly string[];
  /** What to do when a method needs calibration and the options give none. */
  readonly calibrationAdvice: string;
  /** Checks the options. Undefined if they give nothing to run the model on. */
  planCalibration(options: object, need: CalibrationNeed): CalibrationPlan<Built> | undefined;
  /** Absent if a model's output cannot be judged without the rest of its pipeline. */
  readonly measures?: Measures<Built>;
  planTuning(model: ModelState<Built>, options: object): TuningPlan<Built>;
}
