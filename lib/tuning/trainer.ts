/** The loop that every driver shares: batches, rates, held-out checks, the best checkpoint, and resuming. */
import { setImmediate } from 'node:timers/promises';
import { codeOf, throwIfAborted } from '../core/errors.js';
import type { JobOptions } from '../core/jobs.js';
import { bytesOf } from '../core/memory.js';
import { Random } from '../core/random.js';
import type { Settings } from './options.js';
import type { Step } from './pv-tuning.js';
import type { SavedState } from './saved-state.js';
import type { Memory, Student } from './student.js';
import type { Part, TrainingTask } from './training-task.js';

/** Held-out checks in a stage. A short one has fewer, since each costs several steps. */
const CHECKS = { most: 10, least: 3, stepsBetween: 30 };
const WARM_UP = 0.03;
const LAST_RATE_SHARE = 0.03;
/** A held-out loss so many times the first has diverged. */
const DIVERGED = 10;

/** Some parts of the student, and a loss that they are trained on. */
export interface Stage {
  readonly parts: readonly Part[];
  /** Makes its optimizers, and returns their state. */
  open(): Promise<Memory[]>;
  /** Before the first step, and not on resuming. */
  begin?(report: StageReport): Promise<void>;
  /** Brings the student up to date, if the steps do not. Returns how many codes changed. */
  settle?(): Promise<number>;
  /** Returns the batch's loss and how many codes changed. It updates nothing if the loss is not finite. */
  step(samples: readonly number[], step: Step): Promise<{ loss: number; changes: number }>;
  loss(samples: readonly number[]): Promise<number>;
}

export interface StageReport {
  steps: number;
  /** On held-out data: at the start, and of the best checkpoint, which is the one kept. */
  lossBefore: number;
  lossAfter: number;
  bestStep: number;
  /** Over all steps, as a share of the codes. */
  codeChanges: number;
  end: 'iterations' | 'seconds' | 'diverged';
  /** For `gradient-aligned`: 1 over the sum of the samples' squared weights. It is their count if all weigh the same. */
  effectiveSamples?: number;
}

export interface Progress {
  /** The last is the one in progress. */
  stages: StageReport[];
  /** Spent on steps: in all, and before the last stage began. */
  seconds: number;
  stageStart: number;
}

export interface TrainerOptions extends JobOptions {
  saved?: SavedState<Progress>;
  /** The least time between two saves. */
  saveSeconds?: number;
}

/** `folder` is where the state is saved. */
export type TuningJob = Omit<TrainerOptions, 'saved'> & { folder?: string };

export function inBatches(first: number, count: number, batchSize: number): number[][] {
  return Array.from({ length: Math.ceil(count / batchSize) }, (_, batch) =>
    Array.from(
      { length: Math.min(batchSize, count - batch * batchSize) },
      (_, index) => first + batch * batchSize + index,
    ),
  );
}

function rateShareAt(done: number): number {
  const cosine = (1 + Math.cos(Math.PI * done)) / 2;
  return Math.min(done / WARM_UP, 1) * (LAST_RATE_SHARE + (1 - LAST_RATE_SHARE) * cosine);
}

export class Trainer {
  readonly trainingTask: TrainingTask;
  readonly student: Student;
  readonly settings: Settings;
  readonly #options: TrainerOptions;
  #progress: Progress = { stages: [], seconds: 0, stageStart: 0 };
  #epoch = { number: -1, order: [] as number[] };
  #savedAt = performance.now();
  /** How many steps an earlier run had taken. */
  resumedSteps = 0;

  constructor(trainingTask: TrainingTask, student: Student, settings: Settings, options: TrainerOptions) {
    this.trainingTask = trainingTask;
    this.student = student;
    this.settings = settings;
    this.#options = options;
  }

  get reports(): StageReport[] {
    return this.#progress.stages;
  }

  /** Takes over from an earlier run, if one left its state. */
  async resume(): Promise<void> {
    const { saved } = this.#options;
    const progress = await saved?.readRecord();
    if (!saved || !progress) return;
    await saved.readInto(this.student.arraysOf(this.student.parts));
    await this.student.pack(this.student.parts);
    this.#progress = progress;
    this.resumedSteps = progress.stages.reduce((total, { steps }) => total + steps, 0);
  }

  /** Lets other events through, since a small model's steps may never leave the event loop. */
  async pause(): Promise<void> {
    await setImmediate();
    throwIfAborted(this.#options.signal);
  }

  /** The mean over the held-out samples. */
  async heldOut(loss: Stage['loss']): Promise<number> {
    const { trainingSamples, heldOut } = this.trainingTask;
    let sum = 0;
    for (const samples of inBatches(trainingSamples, heldOut, this.settings.batchSize)) {
      await this.pause();
      sum += samples.length * (await loss(samples));
    }
    return sum / heldOut;
  }

  /** Runs stage `index` of `count`, and leaves the student at its best checkpoint. */
  async train(stage: Stage, index: number, count: number): Promise<StageReport> {
    const { student, settings } = this;
    const { saved, saveSeconds = 60, onProgress } = this.#options;
    const progress = this.#progress;
    if (index + 1 < progress.stages.length) return progress.stages[index] as StageReport;

    const live = student.arraysOf(stage.parts).map(bytesOf);
    const best = live.map((bytes) => bytes.slice());
    const state = [...student.arraysOf(student.parts), ...best, ...(await stage.open())];
    if (index < progress.stages.length) {
      await saved?.readInto(state);
    } else {
      const loss = await this.heldOut(stage.loss);
      progress.stages.push({
        steps: 0,
        lossBefore: loss,
        lossAfter: loss,
        bestStep: 0,
        codeChanges: 0,
        end: 'iterations',
      });
      progress.stageStart = progress.seconds;
      const started = performance.now();
      await stage.begin?.(progress.stages[index] as StageReport);
      progress.seconds += (performance.now() - started) / 1000;
    }

    const report = progress.stages[index] as StageReport;
    const budget = Math.max(settings.seconds - progress.stageStart, 0) / (count - index);
    const checks = Math.min(Math.max(Math.floor(settings.iterations / CHECKS.stepsBetween), CHECKS.least), CHECKS.most);
    const timeShare = (): number => (budget === 0 ? 1 : (progress.seconds - progress.stageStart) / budget);
    const doneAfter = (steps: number): number =>
      steps >= settings.iterations ? 1 : Math.min(Math.max(steps / settings.iterations, timeShare()), 1);
    while (doneAfter(report.steps) < 1 && report.end !== 'diverged') {
      await this.pause();
      const [started, before] = [performance.now(), doneAfter(report.steps)];
      const isSound = await this.#step(stage, index, report, doneAfter(report.steps + 0.5));
      progress.seconds += (performance.now() - started) / 1000;
      const done = doneAfter(report.steps);
      onProgress?.((index + done) / count);
      if (isSound && Math.floor(done * checks) === Math.floor(before * checks)) continue;

      if (isSound && stage.settle)
        report.codeChanges += (await stage.settle()) / Math.max(student.codesOf(stage.parts), 1);
      const loss = isSound ? await this.heldOut(stage.loss) : Number.NaN;
      if (loss < report.lossAfter) {
        for (const [at, bytes] of live.entries()) best[at]?.set(bytes);
        Object.assign(report, { lossAfter: loss, bestStep: report.steps });
      }
      if (!(loss <= DIVERGED * report.lossBefore)) report.end = 'diverged';
      else if (saved && performance.now() - this.#savedAt >= 1000 * saveSeconds) {
        await saved.write(progress, state);
        this.#savedAt = performance.now();
      }
    }
    if (report.end === 'iterations' && report.steps < settings.iterations) report.end = 'seconds';
    for (const [at, bytes] of best.entries()) live[at]?.set(bytes);
    await student.pack(stage.parts);
    return report;
  }

  /** False if it has gone wrong. */
  async #step(stage: Stage, index: number, report: StageReport, done: number): Promise<boolean> {
    const { samples, count } = this.#batchAt(index, report.steps++);
    try {
      const rateShare = this.settings.absoluteRates ? 1 : rateShareAt(done);
      const { loss, changes } = await stage.step(samples, { count, rateShare, done, firstLoss: report.lossBefore });
      report.codeChanges += changes / Math.max(this.student.codesOf(stage.parts), 1);
      return Number.isFinite(loss);
    } catch (error) {
      if (codeOf(error) === 'DQ_INVALID_LAYER') return false;
      throw error;
    } finally {
      this.student.tape.clear();
    }
  }

  /** A step's samples, and its number as the optimizers count. */
  #batchAt(stage: number, step: number): { samples: number[]; count: number } {
    const { batchSize, iterations, recipe, resets } = this.settings;
    const draw = (batch: number, total: number): number[] =>
      Array.from({ length: batchSize }, (_, place) => this.#drawAt(batch * batchSize + place, total));
    const runs = recipe === 'aquatic-diff' ? this.trainingTask.diffusion?.runs : undefined;
    if (runs === undefined)
      return { samples: draw(stage * iterations + step, this.trainingTask.trainingSamples), count: step + 1 };
    // AQUATIC-Diff follows a batch of sampling runs from noise to pictures, and then jumps back to noise.
    const length = runs[0]?.length ?? 1;
    const samples = draw(Math.floor(step / length), runs.length).map((run) => runs[run]?.[step % length] as number);
    return { samples, count: (resets ? step % length : step) + 1 };
  }

  /** Each epoch takes every number below `training` once, in an order that follows from the seed and the epoch's number. */
  #drawAt(position: number, training: number): number {
    const number = Math.floor(position / training);
    if (number !== this.#epoch.number) {
      const random = new Random((this.settings.seed + Math.imul(number, 0x9e3779b9)) >>> 0);
      this.#epoch = { number, order: random.permutation(training) };
    }
    return this.#epoch.order[position % training] as number;
  }
}
