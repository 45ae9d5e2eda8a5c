/** AEC-SVQ's first stage: each layer's channel factors and rotation are trained on the whole model's loss. */
import { Buffers } from '../core/buffers.js';
import type { Description, StoredTensor } from '../core/description.js';
import { floatsOf, Tensor } from '../core/tensor.js';
import type { FloatLayer } from '../layers/float-layer.js';
import type { Linear } from '../layers/linear.js';
import { PackedLayer } from '../layers/packed-layer.js';
import type { Transform } from '../methods/basis.js';
import { type TransformOptions, Whitening, type WhiteningGradients } from '../methods/learning/whitening.js';
import { combine, padRows, run } from '../optim/kernels.js';
import { decodeWeights, LayerGradients } from './autodiff/layer.js';
import { distillation } from './distill.js';
import type { Settings } from './options.js';
import type { Step } from './pv-tuning.js';
import { SavedState } from './saved-state.js';
import { type OpenTuner, Student, type Tuner } from './student.js';
import { type Progress, type StageReport, Trainer, type TuningJob } from './trainer.js';
import type { TrainingTask } from './training-task.js';

const ROLES = ['smooth', 'kronecker_left', 'kronecker_right'] as const;
const TO_NEAREST = { subspace: 1, trustRatio: Infinity, temperature: 0, seed: 0, step: 0 };
/** Whitening's rates are for a layer whose own loss is about this. */
const LOSS_PER_LAYER = 1;

/**
 * The options for the layers that stand in while the transforms train. Their codes are found again after each step,
 * which error feedback is too slow for. Without it, 4 bits have about the output error that 2 bits have with it.
 */
export function standInsFor(options: object): object {
  const { transformIterations = 0 } = options as TransformOptions;
  const shape = { weightBits: undefined, vectorLength: 1, codeBits: 4 };
  return { ...options, ...shape, compensation: 0, transformIterations: Math.max(transformIterations, 1) };
}

function transformOf({ attributes: { rotation, width, blockSize }, tensors }: Description): Transform {
  return {
    attributes: { rotation, width, blockSize },
    tensors: Object.fromEntries(ROLES.map((role) => [role, tensors[role] as StoredTensor])),
  };
}

export class TransformTuner implements Tuner {
  readonly gradients: LayerGradients;
  readonly #description: Description;
  readonly #whitening: Whitening;
  readonly #float: FloatLayer;
  readonly #layerCount: number;

  /** It changes the description's transform and codes in place. `layerCount` layers share the model's loss. */
  constructor(description: Description, gradients: LayerGradients, float: FloatLayer, layerCount: number) {
    this.gradients = gradients;
    this.#description = description;
    this.#whitening = new Whitening(transformOf(description), true);
    this.#float = float;
    this.#layerCount = layerCount;
  }

  get state(): Float32Array[] {
    return this.#whitening.state;
  }

  /** Follows the layer's backward passes. The rounding of the weights passes their gradient straight through. */
  async differentiate(): Promise<WhiteningGradients> {
    const sums = await this.gradients.finish();
    const { tensors } = this.#description;
    const smooth = floatsOf(tensors.smooth as StoredTensor);
    const logs = Tensor.zeros([this.#whitening.width]);
    logs.data.set((sums.smooth as Float32Array).map((sum, channel) => sum * (smooth[channel] as number)));
    const factor = (role: string): Tensor => Tensor.from(sums[role] as Float32Array, tensors[role]?.shape);
    const weights = { rows: await this.#rows(), gradient: this.gradients.dense.gradient };
    return this.#whitening.withWeights([logs, factor('kronecker_left'), factor('kronecker_right')], weights);
  }

  async step({ count, rateShare, firstLoss }: Step): Promise<number> {
    const gradients = await this.differentiate();
    const offset = (LOSS_PER_LAYER * this.#layerCount) / firstLoss;
    for (const gradient of gradients) await combine(gradient, { offset }, gradient);
    await this.#whitening.descend(gradients, rateShare, count);
    const { tensors } = this.#whitening.transform;
    for (const role of ROLES) this.#description.tensors[role]?.data.set((tensors[role] as StoredTensor).data);
    return this.round();
  }

  /** Gives each weight its nearest code in the present basis. `gradients.dense.weights` must hold what the codes stand for. */
  async round(): Promise<number> {
    const { weights, gradient: pull } = this.gradients.dense;
    await this.#whitening.apply('weights', await this.#rows(), pull);
    await combine(weights, { offset: -1, base: pull }, pull);
    return run(16 * weights.data.length, (addon) => addon.recodeJob(this.#description, weights, pull, TO_NEAREST));
  }

  async #rows(): Promise<Tensor> {
    const weight = await this.#float.weight();
    return padRows(Tensor.from(floatsOf(weight), weight.shape), this.#whitening.width);
  }
}

/** `layers` are the model's, quantized as `standInsFor` says, and they stay as they are. */
export async function learnTransforms(
  whole: TrainingTask,
  layers: ReadonlyMap<string, Linear>,
  settings: Settings,
  { folder, ...options }: TuningJob,
): Promise<{ transforms: Map<string, Transform>; stage: StageReport; resumedSteps: number }> {
  const isOwn = (name: string): boolean => {
    const layer = layers.get(name);
    return layer instanceof PackedLayer && layer.attributes.method === 'aec-svq';
  };
  // Nothing else is trained, since all else starts again from the float model.
  const blocks = whole.blocks.map((block) => ({ layers: block.layers.filter(isOwn), tensors: [] }));
  const trainingTask = { ...whole, blocks, finalTensors: [] };
  const names = blocks.flatMap((block) => block.layers);
  const tunerFor = ({ name, description, memory, slot }: Parameters<OpenTuner>[0]): TransformTuner => {
    const float = whole.teacherLayers.get(name) as FloatLayer;
    return new TransformTuner(description, new LayerGradients(description, memory, slot), float, names.length);
  };

  const student = await Student.of(trainingTask, layers, settings, tunerFor);
  let saved: SavedState<Progress> | undefined;
  try {
    // The first loss must be of the same rounding as the later ones.
    const memory = new Buffers('cpu');
    for (const name of names) {
      const tuner = tunerFor({ name, description: student.descriptionOf(name) as Description, memory, slot: '' });
      await decodeWeights(student.layers.get(name) as PackedLayer, tuner.gradients.dense.weights);
      await tuner.round();
    }
    await student.pack(student.parts);

    const inputs = ['transforms', settings, trainingTask.data, student.descriptions];
    saved = folder === undefined ? undefined : new SavedState<Progress>(folder, inputs, options.signal);
    const trainer = new Trainer(trainingTask, student, settings, { ...options, saved });
    await trainer.resume();
    const stage = await trainer.train(distillation(trainingTask, student, settings), 0, 1);
    const transforms = new Map(names.map((name) => [name, transformOf(student.descriptionOf(name) as Description)]));
    return { transforms, stage, resumedSteps: trainer.resumedSteps };
  } finally {
    student.dispose();
    await saved?.close();
  }
}
