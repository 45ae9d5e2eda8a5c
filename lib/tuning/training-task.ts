/** What training needs of a model and its data. */

import type { Tensor } from '../core/tensor.js';
import type { Linear } from '../layers/linear.js';
import type { Loss } from '../optim/kernels.js';
import type { Tape } from './autodiff/tape.js';

/** A model's passes, a block at a time. */
export interface Passes {
  /** While it is set, the operations go on it. */
  tape: Tape | undefined;
  /** Starts a pass on these samples. */
  begin(samples: readonly number[]): Promise<void>;
  /**
   * What the blocks from `index` on read of those before, each [samples, ...]. The first is the result of the block just
   * before, and is the only one that a later block may overwrite.
   */
  carried(index: number): Tensor[];
  block(index: number): Promise<void>;
  /** The model's output, in equal parts that are each valid until the next. */
  outputs(): AsyncGenerator<{ output: Tensor; share: number }>;
}

export interface Part {
  /** By name. */
  readonly layers: readonly string[];
  /** Its norms' weights and biases, and its attention's learned steps. */
  readonly tensors: readonly Tensor[];
}

export interface TrainingTask {
  readonly blocks: readonly Part[];
  /** What follows the last block. */
  readonly finalTensors: readonly Tensor[];
  readonly loss: Loss;
  /** The samples are numbered from 0: first those to train on, and then the held-out ones. */
  readonly trainingSamples: number;
  readonly heldOut: number;
  /** Tells these samples from any others. */
  readonly data: unknown;
  readonly diffusion?: {
    /** For each sampling run, its samples to train on, from the noisiest. */
    readonly runs: readonly (readonly number[])[];
    timestepsOf(samples: readonly number[]): number[];
    /** For `q-dm`, whose samples are noised pictures: writes what a perfect model would give. */
    targetsOf(samples: readonly number[], into: Tensor): Tensor;
  };
  readonly teacher: Passes;
  readonly teacherLayers: ReadonlyMap<string, Linear>;
  /** With these layers, and these tensors in place of its own. */
  student(layers: ReadonlyMap<string, Linear>, tensors: ReadonlyMap<Tensor, Tensor>): Passes;
}
