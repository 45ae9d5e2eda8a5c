/** Runs a recipe on a quantized model. */
import { DqError } from '../core/errors.js';
import { bytesOf } from '../core/memory.js';
import type { Tensor } from '../core/tensor.js';
import type { Linear } from '../layers/linear.js';
import { stageOf } from '../methods/method.js';
import { adaRound, SoftBlock } from './adaround.js';
import { type BlockTask, reconstruction, tuneBlocks } from './blockwise.js';
import { distillation } from './distill.js';
import { SampleWeights } from './gradient-aligned.js';
import { roundsSoftly, type Settings } from './options.js';
import { type Recipe, TRAITS } from './recipes.js';
import { mixWidths } from './robuq.js';
import { SavedState } from './saved-state.js';
import { Student } from './student.js';
import { type Progress, type Stage, type StageReport, Trainer, type TuningJob } from './trainer.js';
import type { TrainingTask } from './training-task.js';

export interface TuneReport {
  recipe: Recipe;
  /** The whole model's distance from the teacher on held-out data: KL divergence for text, mean squared error for images. */
  lossBefore: number;
  lossAfter: number;
  /** One, or one for each block. For `aec-svq` the transforms' comes first, with the losses of its stand-in model. */
  stages: StageReport[];
  /** Those that an earlier run had taken. */
  resumedSteps: number;
  warnings: string[];
}

export interface Tuned {
  report: TuneReport;
  layers: ReadonlyMap<string, Linear>;
  /** Maps each trained tensor of the model to its new value. */
  tensors: ReadonlyMap<Tensor, Tensor>;
}

function warningsOf({ recipe }: Settings, stages: readonly StageReport[], isBetter: boolean): string[] {
  const last = stages.at(-1) as StageReport;
  const where = TRAITS[recipe].byBlock ? ` in block ${stages.length - 1}` : '';
  const diverged = `the run diverged at step ${last.steps}${where} and was stopped. It keeps the best checkpoint, from step ${last.bestStep}; try lower rates`;
  return [
    ...(last.end === 'diverged' ? [diverged] : []),
    ...(isBetter ? [] : ['tuning did not lower the held-out loss, so the model is as it was quantized']),
  ];
}

function blockStages(trainer: Trainer): (task: BlockTask) => Stage {
  const { trainingTask, settings } = trainer;
  if (!roundsSoftly(settings)) return (task) => reconstruction(trainer, task);
  const block = new SoftBlock(trainer);
  if (settings.recipe === 'adaround') return (task) => adaRound(trainer, block, task);
  const { trainingSamples: training, heldOut, diffusion } = trainingTask;
  const timesteps = diffusion?.timestepsOf(Array.from({ length: heldOut }, (_, index) => training + index)) ?? [];
  const weights = new SampleWeights(block, { training, timesteps, pause: () => trainer.pause() }, settings);
  return (task) => adaRound(trainer, block, task, weights);
}

async function train(
  trainingTask: TrainingTask,
  layers: ReadonlyMap<string, Linear>,
  settings: Settings,
  { folder, ...options }: TuningJob,
): Promise<Tuned> {
  const student = await Student.of(trainingTask, layers, settings);
  let saved: SavedState<Progress> | undefined;
  try {
    const arrays = student.arraysOf(student.parts).map(bytesOf);
    const untuned = arrays.map((bytes) => bytes.slice());
    const whole = distillation(trainingTask, student, settings);
    const lossBefore = await new Trainer(trainingTask, student, settings, options).heldOut(whole.loss);
    if (!Number.isFinite(lossBefore))
      throw new DqError('DQ_NON_FINITE', `the model's loss is ${lossBefore} before any tuning`);
    // The loss stands for the teacher, which is too large to digest.
    const inputs = [settings, trainingTask.data, student.descriptions, untuned, lossBefore];
    saved = folder === undefined ? undefined : new SavedState<Progress>(folder, inputs, options.signal);
    const trainer = new Trainer(trainingTask, student, settings, { ...options, saved });
    await trainer.resume();

    let lossAfter: number;
    if (TRAITS[settings.recipe].byBlock) {
      await tuneBlocks(trainer, blockStages(trainer));
      lossAfter = await trainer.heldOut(whole.loss);
    } else {
      lossAfter = (await trainer.train(whole, 0, 1)).lossAfter;
    }
    // Better blocks need not make a better model.
    const isBetter = lossAfter < lossBefore;
    if (!isBetter) {
      for (const [at, bytes] of untuned.entries()) arrays[at]?.set(bytes);
      await student.pack(student.parts);
    }
    const { reports: stages, resumedSteps } = trainer;
    const warnings = warningsOf(settings, stages, isBetter);
    const report = {
      recipe: settings.recipe,
      lossBefore,
      lossAfter: isBetter ? lossAfter : lossBefore,
      stages,
      resumedSteps,
      warnings,
    };
    return { report, layers: student.layers, tensors: student.tensors };
  } catch (error) {
    student.dispose();
    throw error;
  } finally {
    await saved?.close();
  }
}

/** The given layers stay as they are. */
export async function tune(
  trainingTask: TrainingTask,
  layers: ReadonlyMap<string, Linear>,
  settings: Settings,
  options: TuningJob,
): Promise<Tuned> {
  const { meanActivationBits } = settings;
  if (meanActivationBits === undefined) return train(trainingTask, layers, settings, options);
  const mixed = await mixWidths(trainingTask, layers, { ...settings, meanActivationBits }, stageOf(options, 0, 0.2));
  return train(trainingTask, new Map([...layers, ...mixed]), settings, stageOf(options, 0.2, 1)).finally(() => {
    for (const layer of mixed.values()) layer.dispose();
  });
}
