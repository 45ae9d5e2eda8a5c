/** A copy of a quantized model that training changes. It stays an ordinary model, and runs on the ordinary kernels. */

import { Buffers } from '../core/buffers.js';
import { type Description, type StoredTensor, vector, weightCount } from '../core/description.js';
import { show, unsupported } from '../core/errors.js';
import { floatsOf, snapshot, type Tensor } from '../core/tensor.js';
import type { FloatLayer } from '../layers/float-layer.js';
import type { Linear } from '../layers/linear.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { transformRows } from '../methods/basis.js';
import { continuousRoles, frozenBackward, type LayerGradients } from './autodiff/layer.js';
import { Tape } from './autodiff/tape.js';
import type { Settings } from './options.js';
import { Parameter } from './parameter.js';
import { LayerTuner, type Step } from './pv-tuning.js';
import { TRAITS } from './recipes.js';
import type { Part, Passes, TrainingTask } from './training-task.js';

/** For a norm's bias, which may start at zero. Its input has a size of 1. */
const LEAST_NORM_UNIT = 0.05;

export type Memory = StoredTensor['data'];

/** What trains one layer. It changes the layer's description in place. */
export interface Tuner {
  readonly gradients: LayerGradients;
  readonly state: Float32Array[];
  /** Follows the layer's backward passes. Returns how many codes changed. */
  step(step: Step): Promise<number>;
}

/** Layers with the same `slot` share their dense matrices in `memory`. */
export type OpenTuner = (layer: { name: string; description: Description; memory: Buffers; slot: string }) => Tuner;

function changingRoles(description: Description): string[] {
  return ['codes', 'outlier_codes', ...continuousRoles(description)].filter((role) => description.tensors[role]);
}

/** With its own copy of all that training may change. */
function ownCopy(description: Description): Description {
  const tensors = { ...description.tensors };
  for (const role of changingRoles(description)) {
    const { dtype, shape, data } = tensors[role] as StoredTensor;
    // Not slice(), which for a Buffer is a view.
    tensors[role] = { dtype, shape, data: Uint8Array.prototype.slice.call(data) as Memory };
  }
  return { attributes: description.attributes, tensors };
}

export class Student {
  readonly layers: Map<string, Linear>;
  /** Maps each trainable tensor of the model to the student's copy. */
  readonly tensors: ReadonlyMap<Tensor, Tensor>;
  readonly passes: Passes;
  readonly tape: Tape;
  readonly #trainingTask: TrainingTask;
  readonly #settings: Settings;
  readonly #descriptions = new Map<string, Description>();
  /** The layers that it packed itself. */
  readonly #names = new Map<Linear, string>();
  readonly #memory = new Buffers('cpu');
  readonly #tuners = new Map<string, Tuner>();
  #ownTuner: OpenTuner | undefined;
  readonly #parameters = new Map<Tensor, Parameter>();

  private constructor(trainingTask: TrainingTask, layers: ReadonlyMap<string, Linear>, settings: Settings) {
    const trained = [...trainingTask.blocks.flatMap(({ tensors }) => tensors), ...trainingTask.finalTensors];
    this.#trainingTask = trainingTask;
    this.#settings = settings;
    this.layers = new Map(layers);
    this.tensors = new Map(trained.map((tensor) => [tensor, snapshot(tensor)]));
    this.passes = trainingTask.student(this.layers, this.tensors);
    this.tape = new Tape((layer, input, gradient, inputGradient, steps) => {
      const tuner = this.#tuners.get(this.#names.get(layer) as string);
      return tuner
        ? tuner.gradients.add(layer as PackedLayer, input, gradient, inputGradient, steps)
        : frozenBackward(layer, gradient, inputGradient);
    });
  }

  /** Without `ownTuner`, each layer takes PV-Tuning's steps. */
  static async of(
    trainingTask: TrainingTask,
    layers: ReadonlyMap<string, Linear>,
    settings: Settings,
    ownTuner?: OpenTuner,
  ): Promise<Student> {
    const student = new Student(trainingTask, layers, settings);
    student.#ownTuner = ownTuner;
    for (const name of trainingTask.blocks.flatMap((block) => block.layers)) {
      const layer = layers.get(name);
      if (layer instanceof PackedLayer) student.#descriptions.set(name, ownCopy(await layer.describe()));
    }
    await student.pack(student.parts);
    return student;
  }

  /** The blocks, and then what follows them. */
  get parts(): Part[] {
    return [...this.#trainingTask.blocks, { layers: [], tensors: this.#trainingTask.finalTensors }];
  }

  /** What the layers were made from, for telling one job from another. */
  get descriptions(): Description[] {
    return [...this.#descriptions.values()];
  }

  /** The arrays of the model that training these parts changes. After writing to them, pack. */
  arraysOf(parts: readonly Part[]): Memory[] {
    return parts.flatMap(({ layers, tensors }) => [
      ...layers.flatMap((name) => {
        const description = this.#descriptions.get(name);
        return description
          ? changingRoles(description).map((role) => (description.tensors[role] as StoredTensor).data)
          : [];
      }),
      ...tensors.map((tensor) => this.#own(tensor).data),
    ]);
  }

  /** Throws DQ_INVALID_LAYER if training has left a value out of range. */
  async pack(parts: readonly Part[]): Promise<void> {
    for (const name of parts.flatMap(({ layers }) => layers)) {
      const description = this.#descriptions.get(name);
      if (description === undefined) continue;
      const [before, layer] = [this.layers.get(name) as Linear, await PackedLayer.pack(description)];
      if (this.#names.delete(before)) before.dispose();
      this.#names.set(layer, name);
      this.layers.set(name, layer);
    }
  }

  /** Starts to train these parts and no others. Returns the optimizers' state. */
  async train(parts: readonly Part[]): Promise<Memory[]> {
    this.#tuners.clear();
    this.#parameters.clear();
    for (const { layers, tensors } of parts) {
      for (const [slot, name] of layers.entries()) {
        const [description, layer] = [this.#descriptions.get(name), this.layers.get(name) as PackedLayer];
        // A block is updated before the next is differentiated, so all share one block's dense matrices.
        if (description === undefined) continue;
        const float = TRAITS[this.#settings.recipe].fromFloat ? await this.floatWeightOf(name) : undefined;
        this.#tuners.set(
          name,
          this.#ownTuner?.({ name, description, memory: this.#memory, slot: String(slot) }) ??
            (await LayerTuner.open(description, layer, this.#settings, this.#memory, String(slot), float)),
        );
      }
      for (const tensor of tensors)
        this.#parameters.set(tensor, new Parameter('norm', this.#own(tensor), this.#settings, LEAST_NORM_UNIT));
    }
    return [...this.#tuners.values(), ...Array.from(this.#parameters.values(), ({ optimizer }) => optimizer)].flatMap(
      ({ state }) => state,
    );
  }

  /** About how many codes these parts have: one for each weight or vector. */
  codesOf(parts: readonly Part[]): number {
    const all = parts.flatMap(({ layers }) => layers).flatMap((name) => this.#descriptions.get(name)?.attributes ?? []);
    return all.reduce((total, attributes) => total + weightCount(attributes) / (attributes.vectorLength ?? 1), 0);
  }

  /** Its own, which training changes in place. Undefined for a layer in float. */
  descriptionOf(name: string): Description | undefined {
    return this.#descriptions.get(name);
  }

  /** The teacher's, in the basis of the layer's codes and with padded rows. */
  async floatWeightOf(name: string): Promise<Tensor> {
    const { attributes, tensors } = this.#descriptions.get(name) as Description;
    const { rotation, width, blockSize, rounds, shift, rank } = attributes;
    if (shift !== undefined || rank)
      throw unsupported(
        `recipe ${show(this.#settings.recipe)}, on layer ${show(name)} with its unsigned activations or adapters,`,
      );
    const roles = ['signs', 'permutation', 'rotation_matrix', 'order'].filter((role) => tensors[role]);
    const own = Object.fromEntries(roles.map((role) => [role, tensors[role] as StoredTensor]));
    if (tensors.smooth)
      own.smooth = vector(
        'f32',
        floatsOf(tensors.smooth).map((factor) => 1 / factor),
      );
    const transform = { attributes: { rotation, width, ...(blockSize && { blockSize, rounds }) }, tensors: own };
    return transformRows(transform, await (this.#trainingTask.teacherLayers.get(name) as FloatLayer).weight());
  }

  /** Follows the part's backward pass. Returns how many codes changed. */
  async update(part: Part, step: Step): Promise<number> {
    let changes = 0;
    for (const name of part.layers) changes += (await this.#tuners.get(name)?.step(step)) ?? 0;
    for (const tensor of part.tensors) {
      const gradient = this.tape.gradientOf(this.#own(tensor)).data as Float32Array;
      await this.#parameters.get(tensor)?.step(gradient, step.rateShare * this.#settings.learningRate, step.count);
    }
    await this.pack([part]);
    return changes;
  }

  /** Frees the layers that it packed. */
  dispose(): void {
    for (const layer of this.#names.keys()) layer.dispose();
  }

  #own(tensor: Tensor): Tensor {
    return this.tensors.get(tensor) as Tensor;
  }
}
