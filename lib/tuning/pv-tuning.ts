/** One layer's steps: the P step on what is continuous, and the V step on its codes. */

import type { Buffers } from '../core/buffers.js';
import type { Description, StoredTensor } from '../core/description.js';
import { Tensor } from '../core/tensor.js';
import type { PackedLayer } from '../layers/packed-layer.js';
import { combine, run } from '../optim/kernels.js';
import { Optimizer } from '../optim/optimizer.js';
import { continuousRoles, decodeWeights, LayerGradients } from './autodiff/layer.js';
import type { Settings } from './options.js';
import { Parameter, rootMeanSquare } from './parameter.js';

export interface Step {
  /** From 1. */
  count: number;
  /** Of the settings' rates. */
  rateShare: number;
  /** The share of the stage that has passed, and its held-out loss at the start. */
  done: number;
  firstLoss: number;
}

export class LayerTuner {
  readonly gradients: LayerGradients;
  readonly #description: Description;
  readonly #settings: Settings;
  readonly #parameters = new Map<string, Parameter>();
  /** Its values are the codes' targets less the weights. So the targets follow the P step, and the V step does not undo it. */
  #pull: Optimizer | undefined;

  private constructor(description: Description, settings: Settings, gradients: LayerGradients) {
    this.#description = description;
    this.#settings = settings;
    this.gradients = gradients;
  }

  /** It changes the description's tensors in place. `layer` is that description, packed. The targets start at `float`, if given. */
  static async open(
    description: Description,
    layer: PackedLayer,
    settings: Settings,
    memory: Buffers,
    slot: string,
    float?: Tensor,
  ): Promise<LayerTuner> {
    const tuner = new LayerTuner(description, settings, new LayerGradients(description, memory, slot));
    const { weights } = tuner.gradients.dense;
    await decodeWeights(layer, weights);
    const [rows = 0, columns = 0] = weights.shape;
    const rowAt = (row: number): Float32Array =>
      weights.data.subarray(row * columns, row * columns + layer.attributes.width) as Float32Array;
    const sizes = Float32Array.from({ length: rows }, (_, row) => rootMeanSquare(rowAt(row)));
    for (const role of continuousRoles(description)) {
      const leastUnit =
        role === 'bias' || role === 'offsets'
          ? rootMeanSquare(sizes)
          : role === 'step_zeros'
            ? 2 ** (layer.attributes.activationBits - 1)
            : 0;
      tuner.#parameters.set(role, new Parameter(role, description.tensors[role] as StoredTensor, settings, leastUnit));
    }
    if (settings.codeRate > 0 && description.attributes.weightFormat !== 'lattice') {
      const units = settings.absoluteRates && settings.optimizer !== 'lamb' ? Float32Array.of(1) : sizes;
      // The buffer is momentum enough, and a first moment would be a third dense copy.
      const own = { ...settings, betas: [0, settings.betas[1]], weightDecay: 0 } as const;
      const pull = Tensor.zeros(weights.shape);
      if (float) await combine(weights, { offset: -1, base: float }, pull);
      tuner.#pull = new Optimizer(pull.data as Float32Array, units, own);
    }
    return tuner;
  }

  get state(): Float32Array[] {
    return [
      ...[...this.#parameters.values()].flatMap(({ optimizer }) => optimizer.state),
      ...(this.#pull?.state ?? []),
    ];
  }

  /** Follows the layer's backward passes. Returns how many codes changed. */
  async step({ count, rateShare }: Step): Promise<number> {
    const settings = this.#settings;
    const gradients = await this.gradients.finish();
    let changes = 0;
    if (this.#pull) {
      const { weights, gradient } = this.gradients.dense;
      await this.#pull.step(gradient.data as Float32Array, rateShare * settings.codeRate, count, settings.bufferDecay);
      const pull = Tensor.from(this.#pull.values, weights.shape);
      changes = await run(16 * weights.data.length, (addon) =>
        addon.recodeJob(this.#description, weights, pull, { ...settings, step: count }),
      );
    }
    for (const [role, parameter] of this.#parameters)
      await parameter.step(gradients[role] as Float32Array, rateShare * settings.learningRate, count);
    return changes;
  }
}
