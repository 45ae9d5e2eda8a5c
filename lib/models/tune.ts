/** What `tune` does for every model: checks, quantization, training, and the result as a model. */
import { checkPath } from '../checkpoint/containers/files.js';
import { wrongDevice } from '../core/devices.js';
import { DqError, show, throwIfAborted } from '../core/errors.js';
import type { JobOptions } from '../core/jobs.js';
import { invalid, isRecord } from '../core/options.js';
import { optionsOf } from '../methods/index.js';
import { stageOf } from '../methods/method.js';
import { FinishedLayers } from '../quantize/finished-layers.js';
import { type TuneReport, tune } from '../tuning/index.js';
import { checkTuneNames, configureTuning, recipeOf, type TuneOptions } from '../tuning/options.js';
import { quantizingFor, TRAITS } from '../tuning/recipes.js';
import { learnTransforms, standInsFor } from '../tuning/transforms.js';
import { quantizeState } from './quantize.js';
import { readRequest } from './request.js';
import { disposeState, isQuantized, type ModelState, packedLayersOf, withParts, withTensors } from './state.js';

/** What only the command and the tests set. */
export interface TuneExtras {
  /** The caller removes the folder `resume`, once it has saved the result. */
  keepsState?: boolean;
  saveSeconds?: number;
}

function checkRoles(model: ModelState, teacher: ModelState | undefined, quantize: unknown): void {
  const elsewhere = [model.device, teacher?.device ?? 'cpu'].find((device) => device !== 'cpu');
  if (elsewhere) throw wrongDevice('a model to be tuned, or its teacher,', elsewhere, 'cpu');
  if (quantize !== undefined && !isRecord(quantize)) throw invalid('quantize', 'an object', quantize);
  const refuse = (problem: string): never => {
    throw new DqError('DQ_INVALID_ARGUMENT', problem);
  };
  if (!isQuantized(model)) {
    if (teacher) refuse('a float model is its own teacher; leave that option out');
    const { signal, onProgress } = (quantize ?? {}) as JobOptions;
    if (signal || onProgress) refuse('signal and onProgress go beside the option quantize, not inside it');
    return;
  }
  if (quantize !== undefined) refuse('the model is already quantized; leave out the options for quantizing it');
  if (!teacher || isQuantized(teacher)) refuse('a model that is already quantized needs the float one as its teacher');
  if (teacher?.config !== model.config) refuse("the teacher is another model: its config.json is not this one's");
}

/** Returns a new model. The given ones stay as they are. */
export async function tuneState(
  model: ModelState,
  teacher: ModelState | undefined,
  options: TuneOptions & { quantize?: object },
  { keepsState, saveSeconds }: TuneExtras,
): Promise<{ model: ModelState; report: TuneReport }> {
  const { task } = model.architecture;
  const { signal, onProgress } = options;
  checkTuneNames(options, [...task.tuneOptions, 'quantize', 'teacher']);
  const plan = task.planTuning(model, options);
  checkRoles(model, teacher, options.quantize);
  const quantize = quantizingFor(recipeOf(options), options.quantize ?? {}, task.hasTimesteps);
  const isFloat = teacher === undefined;
  const { learnsTransforms } = TRAITS[recipeOf(options)];
  if (learnsTransforms && !isFloat)
    throw new DqError(
      'DQ_UNSUPPORTED',
      `recipe ${show(options.recipe)} starts from the float model; use "distill" here`,
    );
  const methods = isFloat ? [quantize.method] : packedLayersOf(model).map(([, { attributes }]) => attributes.method);
  const asked = configureTuning(options, plan.presets, methods);
  // The transforms and the distillation share the time.
  const settings = learnsTransforms ? { ...asked, seconds: asked.seconds / 2 } : asked;
  const folder = options.resume === undefined ? undefined : checkPath(options.resume);
  const finished = folder === undefined ? undefined : new FinishedLayers(folder);
  throwIfAborted(signal);

  if (isFloat) readRequest(task, quantize);
  const job = { signal, onProgress };
  const start = learnsTransforms ? 0.65 : isFloat ? 0.2 : 0.05;
  const { calibration, trainingTaskFor } = await plan.prepare(teacher ?? model, settings, stageOf(job, 0, 0.05));
  // Training cancels the inputs' errors itself, and from the whole model's loss.
  const leavesErrors = quantize.method !== 'aec-svq' && optionsOf(quantize.method as never).includes('compensation');
  const quantizing = { ...calibration, ...(leavesErrors && { compensation: 0 }), ...quantize };
  const learn = async (): ReturnType<typeof learnTransforms> => {
    const standIns = { ...standInsFor(quantizing), ...stageOf(job, 0.05, 0.15) };
    const { parts } = await quantizeState(model, standIns, { finished, skipsQuality: true });
    const standIn = withParts(model, parts);
    const training = { ...stageOf(job, 0.15, 0.5), folder, saveSeconds };
    return learnTransforms(trainingTaskFor(standIn), standIn.layers, settings, training).finally(() =>
      disposeState({ layers: new Map(parts.layers) }),
    );
  };
  const learned = learnsTransforms ? await learn() : undefined;
  const extras = { finished, skipsQuality: true, transforms: learned?.transforms };
  const coding = { ...quantizing, ...stageOf(job, learned ? 0.5 : 0.05, start) };
  const student = isFloat ? withParts(model, (await quantizeState(model, coding, extras)).parts) : model;
  let kept: ReadonlyMap<string, unknown> | undefined;
  try {
    const training = { ...stageOf(job, start, 1), folder, saveSeconds };
    const { report, layers, tensors } = await tune(trainingTaskFor(student), student.layers, settings, training);
    if (learned) {
      report.stages.unshift(learned.stage);
      report.resumedSteps += learned.resumedSteps;
    }
    if (!keepsState) await finished?.remove();
    onProgress?.(1);
    kept = layers;
    return { model: { ...withTensors(student, tensors), layers }, report };
  } finally {
    // Training packs its own copies of the blocks' layers, and leaves those outside them as they are.
    if (isFloat) for (const [name, layer] of packedLayersOf(student)) if (kept?.get(name) !== layer) layer.dispose();
  }
}
