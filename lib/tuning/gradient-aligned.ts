/** Gradient-aligned calibration: a sample weighs more in AdaRound if a step along its gradient helps every group of timesteps. */

import { Random } from '../core/random.js';
import { snapshot, type Tensor } from '../core/tensor.js';
import { combine } from '../optim/kernels.js';
import { ADAM, normOf, Optimizer } from '../optim/optimizer.js';
import type { Weigher } from './adaround.js';
import { type BlockTask, meanOf } from './blockwise.js';
import type { Settings } from './options.js';

/** Of consecutive timesteps. It is also the number of steps between two commits. */
const GROUPS = 5;
/** Of the central differences, as a share of the rounding error. */
const PROBE = 0.1;

/** What it needs of a SoftBlock. */
export interface Learner {
  readonly layers: readonly { weights: Tensor; gradient: Tensor }[];
  soften(hard: boolean): Promise<void>;
  losses(task: BlockTask, samples: readonly number[], weights?: readonly number[]): Promise<number[]>;
}

function normOfAll(tensors: readonly Tensor[]): number {
  return Math.hypot(...tensors.map(({ data }) => normOf(data as Float32Array)));
}

function softmax(logits: ArrayLike<number>): number[] {
  const largest = Array.from(logits).reduce((a, b) => Math.max(a, b));
  const powers = Array.from(logits, (logit) => Math.exp(logit - largest));
  const total = powers.reduce((a, b) => a + b);
  return powers.map((power) => power / total);
}

/** The block's weights, moved from one place along its gradients. */
export class LookAhead {
  readonly #block: Learner;
  readonly #task: BlockTask;
  readonly #start: Tensor[];
  /** The norm of the rounding error, which all distances are shares of. */
  readonly #unit: number;

  private constructor(block: Learner, task: BlockTask, start: Tensor[], unit: number) {
    this.#block = block;
    this.#task = task;
    this.#start = start;
    this.#unit = unit;
  }

  /** From hard rounding. At the float weights every gradient would be next to nothing. */
  static async fromRounded(block: Learner, task: BlockTask): Promise<LookAhead> {
    await block.soften(false);
    const errors = block.layers.map(({ weights }) => snapshot(weights));
    await block.soften(true);
    for (const [index, { weights }] of block.layers.entries())
      await combine(weights, { offset: -1, base: errors[index] }, errors[index] as Tensor);
    return new LookAhead(
      block,
      task,
      block.layers.map(({ weights }) => snapshot(weights)),
      normOfAll(errors),
    );
  }

  /**
   * The held-out samples' loss after a step on the batch, and its gradient by the batch's logits. The step is linear in
   * the samples' weights, so no second derivative is needed. `rate` is the step's, or else makes it `distance` long.
   */
  async metaGradient(
    batch: readonly number[],
    logits: readonly number[],
    heldOut: readonly number[],
    distance: number,
    rate?: number,
  ): Promise<{ loss: number; slopes: number[]; rate: number }> {
    const weights = softmax(logits);
    await this.#lossesAt(0, batch, weights);
    const ownRate = rate ?? this.#rateFor(distance);
    const loss = meanOf(
      await this.#lossesAt(
        -ownRate,
        heldOut,
        heldOut.map(() => 1 / heldOut.length),
      ),
    );
    const probe = this.#rateFor(PROBE);
    const [above, below] = [await this.#lossesAt(probe, batch), await this.#lossesAt(-probe, batch)];
    const ofWeights = above.map((value, place) =>
      probe === 0 ? 0 : (-ownRate * (value - (below[place] as number))) / (2 * probe),
    );
    const mean = ofWeights.reduce((sum, slope, place) => sum + slope * (weights[place] as number), 0);
    return {
      loss,
      rate: ownRate,
      slopes: ofWeights.map((slope, place) => (weights[place] as number) * (slope - mean)),
    };
  }

  #rateFor(distance: number): number {
    const norm = normOfAll(this.#block.layers.map(({ gradient }) => gradient));
    return norm > 0 && norm < Infinity ? (distance * this.#unit) / norm : 0;
  }

  async #lossesAt(along: number, samples: readonly number[], sampleWeights?: readonly number[]): Promise<number[]> {
    for (const [index, { weights, gradient }] of this.#block.layers.entries()) {
      const start = this.#start[index] as Tensor;
      await (along === 0 ? weights.copyFrom(start) : combine(gradient, { offset: along, base: start }, weights));
    }
    return this.#block.losses(this.#task, samples, sampleWeights);
  }
}

export interface Samples {
  training: number;
  /** The held-out samples follow the others, and have these timesteps. */
  timesteps: readonly number[];
  pause(): Promise<void>;
}

/** The weights carry on from one block to the next. */
export class SampleWeights implements Weigher {
  readonly #block: Learner;
  readonly #samples: Samples;
  readonly #settings: Settings;
  readonly #logits: Optimizer;
  readonly #groups: number[][];

  constructor(block: Learner, samples: Samples, settings: Settings) {
    const { training, timesteps } = samples;
    const order = [...timesteps.keys()]
      .sort((a, b) => (timesteps[a] as number) - (timesteps[b] as number))
      .map((index) => training + index);
    const count = Math.min(GROUPS, order.length);
    this.#block = block;
    this.#samples = samples;
    this.#settings = settings;
    this.#logits = new Optimizer(new Float32Array(training), Float32Array.of(1), ADAM);
    this.#groups = Array.from({ length: count }, (_, group) =>
      order.slice((group * order.length) / count, ((group + 1) * order.length) / count),
    );
  }

  get state(): Float32Array[] {
    return [this.#logits.values];
  }

  weightsOf(samples: readonly number[]): number[] {
    const all = softmax(this.#logits.values);
    return samples.map((sample) => all.length * (all[sample] as number));
  }

  async learn(task: BlockTask): Promise<number> {
    const { metaIterations, batchSize, lookAheadRate, provisionalRate, commitRate, seed } = this.#settings;
    const { values } = this.#logits;
    const random = new Random((seed + task.index + 1) >>> 0);
    const draw = (count: number): number[] => random.permutation(count).slice(0, batchSize);
    const lookAhead = await LookAhead.fromRounded(this.#block, task);
    const moved = new Float32Array(values.length);
    for (let count = 1; count <= metaIterations; count++) {
      await this.#samples.pause();
      const [batch, group] = [draw(values.length), this.#groups[random.uint32() % this.#groups.length] as number[]];
      const logits = batch.map((sample) => (values[sample] as number) + (moved[sample] as number));
      const { loss, slopes } = await lookAhead.metaGradient(
        batch,
        logits,
        draw(group.length).map((place) => group[place] as number),
        lookAheadRate,
      );
      for (const [place, sample] of batch.entries()) {
        const slope = (slopes[place] as number) / loss;
        if (Number.isFinite(slope)) moved[sample] = (moved[sample] as number) - provisionalRate * slope;
      }
      if (count % GROUPS !== 0 && count < metaIterations) continue;
      await this.#logits.step(
        moved.map((distance) => -distance / GROUPS),
        commitRate,
        Math.ceil(count / GROUPS),
      );
      moved.fill(0);
    }
    return 1 / softmax(values).reduce((sum, weight) => sum + weight * weight, 0);
  }
}
