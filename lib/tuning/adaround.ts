/** AdaRound: each weight learns whether to round down or up, so that its block's output changes least. */

import { Buffers } from '../core/buffers.js';
import { type Description, weightCount } from '../core/description.js';
import type { SoftWeights } from '../core/native-train.js';
import { floatsOf, Tensor } from '../core/tensor.js';
import { FloatLayer } from '../layers/float-layer.js';
import type { Linear } from '../layers/linear.js';
import type { PackedLayer } from '../layers/packed-layer.js';
import { windowOf } from '../ops/linear/window.js';
import { rowCount } from '../ops/matrices.js';
import { addProduct, combine, flip, run } from '../optim/kernels.js';
import { Optimizer } from '../optim/optimizer.js';
import { decodeWeights, frozenBackward } from './autodiff/layer.js';
import { Tape } from './autodiff/tape.js';
import { type BlockTask, meanOf } from './blockwise.js';
import type { Stage, Trainer } from './trainer.js';
import type { Passes } from './training-task.js';

/** The penalty starts after this share of the steps, and its power then falls from the first to the second. */
const WARM_UP = 0.2;
const POWERS = [20, 2] as const;
const NEAREST = { subspace: 1, trustRatio: Infinity, temperature: 0, seed: 0, step: 0 };

/** Its matrices are in the basis of the layer's codes, with padded rows. */
export interface SoftLayer extends SoftWeights {
  readonly name: string;
  readonly description: Description;
  readonly weights: Tensor;
  readonly gradient: Tensor;
}

/** A block whose quantized layers stand in as float ones, with any weights and with float activations. */
export class SoftBlock {
  layers: SoftLayer[] = [];
  readonly #trainer: Trainer;
  readonly #running = new Map<string, Linear>();
  readonly #owners = new Map<Linear, SoftLayer>();
  readonly #memory = new Buffers('cpu');
  readonly #passes: Passes;
  readonly #tape = new Tape(async (layer, input, gradient, inputGradient) => {
    const owner = this.#owners.get(layer);
    await frozenBackward(layer, gradient, inputGradient);
    if (owner === undefined) return;
    const coded = this.#memory.take('coded', [rowCount(input), owner.weights.shape[1] as number]);
    await run(4 * coded.data.length, (addon) => addon.codeTokensJob(this.#hard(owner).handle, input, coded, false));
    await addProduct(flip(gradient), coded, owner.gradient);
  });

  constructor(trainer: Trainer) {
    this.#trainer = trainer;
    this.#passes = trainer.trainingTask.student(this.#running, trainer.student.tensors);
  }

  /** Its weights start as the float ones. */
  async open({ part }: BlockTask): Promise<void> {
    const { student } = this.#trainer;
    for (const [name, layer] of student.layers) this.#running.set(name, layer);
    this.layers = [];
    for (const name of part.layers) {
      const description = student.descriptionOf(name);
      if (description === undefined) continue;
      const weights = await student.floatWeightOf(name);
      const [lower, gaps, logits] = [0, 1, 2].map(() => new Float32Array(weights.data.length)) as [
        Float32Array,
        Float32Array,
        Float32Array,
      ];
      await run(16 * weights.data.length, (addon) => addon.bracketJob(description, weights, { lower, gaps, logits }));
      this.layers.push({ name, description, weights, gradient: Tensor.zeros(weights.shape), lower, gaps, logits });
    }
  }

  /** Sets the weights from the logits. */
  async soften(hard: boolean): Promise<void> {
    for (const layer of this.layers)
      await run(8 * layer.logits.length, (addon) => addon.softenJob(layer, hard, layer.weights.data as Float32Array));
  }

  /** Each sample's, with the weights as they are. Given a weight for each, it also writes the gradients. */
  async losses(task: BlockTask, samples: readonly number[], weights?: readonly number[]): Promise<number[]> {
    try {
      for (const layer of this.layers) {
        await this.#standIn(layer);
        if (weights) layer.gradient.data.fill(0);
      }
      return await task.losses(this.#passes, samples, weights && this.#tape, weights);
    } finally {
      this.#tape.clear();
      for (const layer of this.#owners.keys()) layer.dispose();
      this.#owners.clear();
    }
  }

  /** Gives the student the codes that the logits' signs choose. Returns how many changed. */
  async harden({ part }: BlockTask): Promise<number> {
    await this.soften(true);
    let changes = 0;
    for (const layer of this.layers) {
      const [now, pull] = [this.#memory.take('now', layer.weights.shape), layer.gradient];
      await decodeWeights(this.#hard(layer), now);
      await combine(now, { offset: -1, base: layer.weights }, pull);
      changes += await run(16 * now.data.length, (addon) => addon.recodeJob(layer.description, now, pull, NEAREST));
    }
    await this.#trainer.student.pack([part]);
    return changes;
  }

  #hard({ name }: SoftLayer): PackedLayer {
    return this.#trainer.student.layers.get(name) as PackedLayer;
  }

  async #standIn(layer: SoftLayer): Promise<void> {
    const { attributes, tensors } = layer.description;
    const copy = await this.#memory.copy('now', layer.weights);
    const original = this.#memory.take('original', [attributes.outFeatures, attributes.inFeatures]);
    await run(4 * copy.data.length, (addon) => addon.transformBackwardJob(this.#hard(layer).handle, copy, original));
    const float = await FloatLayer.pack(
      original,
      tensors.bias && Tensor.from(floatsOf(tensors.bias)),
      undefined,
      windowOf(attributes),
    );
    this.#running.set(layer.name, float);
    this.#owners.set(float, layer);
  }
}

/** What gives the samples unequal weights. */
export interface Weigher {
  readonly state: Float32Array[];
  /** Returns the effective number of samples. */
  learn(task: BlockTask): Promise<number>;
  /** Their mean over all samples is 1. */
  weightsOf(samples: readonly number[]): number[];
}

export function adaRound({ student, settings }: Trainer, block: SoftBlock, task: BlockTask, weigher?: Weigher): Stage {
  let optimizers: Optimizer[] = [];
  return {
    parts: [task.part],
    async open() {
      await block.open(task);
      optimizers = block.layers.map(({ logits }) => new Optimizer(logits, Float32Array.of(1), settings));
      return [...optimizers.flatMap(({ state }) => state), ...(weigher?.state ?? [])];
    },
    async begin(report) {
      if (weigher) report.effectiveSamples = await weigher.learn(task);
    },
    loss: (samples) => task.losses(student.passes, samples).then(meanOf),
    async step(samples, { count, done, firstLoss }) {
      await block.soften(false);
      const weights = (weigher?.weightsOf(samples) ?? samples.map(() => 1)).map((weight) => weight / samples.length);
      const loss = meanOf(await block.losses(task, samples, weights));
      if (!Number.isFinite(loss)) return { loss, changes: 0 };
      // Each weight's share of the first loss, so that one setting suits every block.
      const total = block.layers.reduce((sum, { description }) => sum + weightCount(description.attributes), 0);
      const penalty = done < WARM_UP ? 0 : (settings.roundingPenalty * firstLoss) / total;
      const power = POWERS[0] + ((POWERS[1] - POWERS[0]) * Math.max(done - WARM_UP, 0)) / (1 - WARM_UP);
      for (const [index, layer] of block.layers.entries()) {
        const gradient = layer.gradient.data as Float32Array;
        await run(16 * gradient.length, (addon) => addon.softeningBackwardJob(layer, penalty, power, gradient));
        await optimizers[index]?.step(gradient, settings.codeRate, count);
      }
      return { loss, changes: 0 };
    },
    settle: () => block.harden(task),
  };
}
