/** What `tune` does for every model: checks, quantization, training, and the result as a model. */
import { checkPath } from '../checkpoint/containers/files.js';
import { type Device, wrongDevice } from '../core/devices.js';
import { DqError, throwIfAborted } from '../core/errors.js';
import type { JobOptions } from '../core/jobs.js';
import { invalid, isRecord } from '../core/options.js';
import type { Tensor } from '../core/tensor.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { stageOf } from '../methods/method.js';
import type { Norm } from '../ops/linear/input-options.js';
import { FinishedLayers } from '../quantize/finished-layers.js';
import { type TuneReport, tune } from '../tuning/index.js';
import { configureTuning, type Presets, recipeOf, type Settings, type TuneOptions } from '../tuning/options.js';
import { quantizingFor } from '../tuning/recipes.js';
import type { Course } from '../tuning/training-task.js';
import { mapParts } from './move.js';
import type { Held } from './parts.js';

export function tensorsOf(...norms: Pick<Norm, 'weight' | 'bias'>[]): Tensor[] {
  return norms.flatMap(({ weight, bias }) => [weight, bias].filter((tensor) => tensor !== undefined));
}

/** The same model with some of its tensors replaced. */
export function withTensors<Model extends Held<unknown>>(model: Model, replaced: ReadonlyMap<Tensor, Tensor>): Model {
  return {
    ...model,
    network: mapParts(model.network, (part) => replaced.get(part as Tensor) ?? part),
    tensors: new Map(Array.from(model.tensors, ([name, tensor]) => [name, replaced.get(tensor) ?? tensor])),
  };
}

function quantizedLayers({ layers }: Held<unknown>): PackedLayer[] {
  return [...layers.values()].filter((layer) => layer instanceof PackedLayer);
}

/** What only the command and the tests set. */
export interface TuneExtras {
  /** The caller removes the folder `resume`, once it has saved the result. */
  keepsState?: boolean;
  saveSeconds?: number;
}

export interface Tunable<Model> {
  model: Model;
  teacher: Model | undefined;
  devices: readonly Device[];
  presets: Presets;
  isDiffusion: boolean;
  /** Throws if these options for quantizing are wrong. */
  check(options: never): unknown;
  /** Makes the data, and returns what makes the course once the model is quantized. */
  prepare(
    teacher: Model,
    settings: Settings,
    job: JobOptions,
  ): Promise<{
    quantize(options: object, finished: FinishedLayers | undefined): Promise<Model>;
    courseFor(student: Model): Course;
  }>;
}

function checkRoles({ model, teacher, devices }: Tunable<Held<unknown>>, quantize: unknown): void {
  const elsewhere = devices.find((device) => device !== 'cpu');
  if (elsewhere) throw wrongDevice('a model to be tuned, or its teacher,', elsewhere, 'cpu');
  if (quantize !== undefined && !isRecord(quantize)) throw invalid('quantize', 'an object', quantize);
  const refuse = (problem: string): never => {
    throw new DqError('DQ_INVALID_ARGUMENT', problem);
  };
  if (quantizedLayers(model).length === 0) {
    if (teacher) refuse('a float model is its own teacher; leave that option out');
    const { signal, onProgress } = (quantize ?? {}) as JobOptions;
    if (signal || onProgress) refuse('signal and onProgress go beside the option quantize, not inside it');
    return;
  }
  if (quantize !== undefined) refuse('the model is already quantized; leave out the options for quantizing it');
  if (!teacher || quantizedLayers(teacher).length > 0)
    refuse('a model that is already quantized needs the float one as its teacher');
  if (teacher?.config !== model.config) refuse("the teacher is another model: its config.json is not this one's");
}

/** Returns a new model. The given ones stay as they are. */
export async function tuneModel<Model extends Held<unknown>>(
  tunable: Tunable<Model>,
  options: TuneOptions & { quantize?: object },
  { keepsState, saveSeconds }: TuneExtras,
): Promise<{ model: Model; report: TuneReport }> {
  const { model, teacher = model } = tunable;
  const { signal, onProgress } = options;
  checkRoles(tunable, options.quantize);
  const quantize = quantizingFor(recipeOf(options), options.quantize ?? {}, tunable.isDiffusion);
  const isFloat = teacher === model;
  const methods = isFloat ? [quantize.method] : quantizedLayers(model).map(({ attributes }) => attributes.method);
  const settings = configureTuning(options, tunable.presets, methods);
  const folder = options.resume === undefined ? undefined : checkPath(options.resume);
  const finished = folder === undefined ? undefined : new FinishedLayers(folder);
  throwIfAborted(signal);

  if (isFloat) tunable.check(quantize as never);
  const job = { signal, onProgress };
  const start = isFloat ? 0.2 : 0.05;
  const prepared = await tunable.prepare(teacher, settings, stageOf(job, 0, 0.05));
  const student = isFloat ? await prepared.quantize({ ...quantize, ...stageOf(job, 0.05, start) }, finished) : model;
  try {
    const training = { ...stageOf(job, start, 1), folder, saveSeconds };
    const { report, layers, tensors } = await tune(prepared.courseFor(student), student.layers, settings, training);
    if (!keepsState) await finished?.remove();
    onProgress?.(1);
    return { model: { ...withTensors(student, tensors), layers: new Map(layers) }, report };
  } finally {
    if (isFloat) for (const layer of quantizedLayers(student)) layer.dispose();
  }
}
