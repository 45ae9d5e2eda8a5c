import { checkPath } from '../checkpoint/containers/files.js';
import { parseJsonObject } from '../checkpoint/containers/json.js';
import { checkDevice, type Device } from '../core/devices.js';
import { DqError, throwIfAborted } from '../core/errors.js';
import { type AbortOptions, invalid, isRecord, readAbortOptions } from '../core/options.js';
import type { FinishedLayers } from '../quantize/finished-layers.js';
import type { LayerReport } from '../quantize/layer-quantizer.js';
import { isClassTable } from '../quantize/layer-rules.js';
import { Sampler } from '../sampling/sampler.js';
import { type Schedule, scheduleOf } from '../sampling/schedule.js';
import type { SchedulerConfig } from '../sampling/scheduler-config.js';
import type { TuneReport } from '../tuning/index.js';
import { checkTuneNames } from '../tuning/options.js';
import { type Loaded, outlineOf } from './diffusion/family.js';
import { copyModel, disposeModel } from './move.js';
import { saveParts } from './parts.js';
import { checkQuantizeOptions, quantizeBlocks } from './tasks/diffusion/index.js';
import type { DiffusionQuantizeOptions, DiffusionTuneOptions } from './tasks/diffusion/options.js';
import { courseOf, sampleData } from './tasks/diffusion/training.js';
import { type TuneExtras, tuneModel } from './tune.js';

/** What DiT-XL/2 was trained with. */
const USUAL_SCHEDULER = '{"_class_name": "DDIMScheduler", "clip_sample": false}';

/** @internal For the commands, which report each layer and can resume. */
export let quantizeDiffusion: (
  model: DiffusionModel,
  options: DiffusionQuantizeOptions,
  finished?: FinishedLayers,
) => Promise<LayerReport[]>;
/** @internal For the command, which saves the result before it drops the run's state. */
export let tuneDiffusion: (
  model: DiffusionModel,
  options: DiffusionTuneOptions<DiffusionModel>,
  extras: TuneExtras,
) => Promise<TuneReport>;
/** @internal */
export let loadedOf: (model: DiffusionModel) => Loaded;

/** @internal */
export function usualGuidance(loaded: Loaded): number {
  return outlineOf(loaded).classes > 0 ? 2 : 1;
}

function schedulerConfigOf({ scheduler = USUAL_SCHEDULER }: Loaded): SchedulerConfig {
  return parseJsonObject(scheduler, 'scheduler_config.json');
}

function usualSchedule(loaded: Loaded): Schedule {
  return scheduleOf(new Sampler({ config: schedulerConfigOf(loaded), guidance: usualGuidance(loaded) }));
}

function withParts(model: Loaded, { layers, tensors }: Pick<Loaded, 'layers' | 'tensors'>): Loaded {
  return { ...model, layers: new Map([...model.layers, ...layers]), tensors: new Map([...model.tensors, ...tensors]) };
}

/** What Dit and Unet share. All calls run off the event loop. */
export abstract class DiffusionModel {
  /** [channels, height, width] */
  readonly sampleShape: readonly number[];
  readonly device: Device;
  #loaded: Loaded | undefined;

  static {
    quantizeDiffusion = (model, options, finished) => model.#quantize(options, finished);
    tuneDiffusion = (model, options, extras) => model.#tune(options, extras);
    loadedOf = (model) => model.#live();
  }

  /** @internal */
  protected constructor(loaded: Loaded, kind: string) {
    if (!isRecord(loaded) || !(loaded.layers instanceof Map))
      throw new DqError('DQ_INVALID_ARGUMENT', `models come from ${kind}.load, not from new ${kind}`);
    const { sampleShape, device } = outlineOf(loaded);
    this.sampleShape = Object.freeze(sampleShape);
    this.device = device;
    this.#loaded = loaded;
  }

  /** For a Sampler: the scheduler_config.json that came with the model, or else DiT-XL/2's. */
  get schedulerConfig(): SchedulerConfig {
    return schedulerConfigOf(this.#live());
  }

  /** Quantizes the blocks' layers with any method, calibrated on the model's own runs. It changes only once all are done. */
  async quantize(options: DiffusionQuantizeOptions = {}): Promise<void> {
    await this.#quantize(options);
  }

  /** Trains the quantized model to follow the float one, on that one's own runs. It changes only once that is done. */
  tune(options: DiffusionTuneOptions<this> = {}): Promise<TuneReport> {
    return this.#tune(options, {});
  }

  /** Writes one file with the layers, the other tensors, the config and the scheduler's. */
  async save(path: string | URL, options: AbortOptions = {}): Promise<void> {
    const signal = readAbortOptions(options, 'save');
    throwIfAborted(signal);
    const loaded = this.#live();
    await saveParts(checkPath(path), loaded, isClassTable, { scheduler: loaded.scheduler, signal });
  }

  /** Frees the layers now. Calls that are still running then reject with `DQ_DISPOSED`. */
  dispose(): void {
    if (this.#loaded) disposeModel(this.#loaded);
    this.#loaded = undefined;
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  /** @internal Undefined if it is already there. */
  protected async copyTo(device: Device, options: AbortOptions): Promise<Loaded | undefined> {
    const loaded = this.#live();
    const target = checkDevice(device);
    const signal = readAbortOptions(options, 'to');
    throwIfAborted(signal);
    return target === this.device ? undefined : copyModel(loaded, target, signal);
  }

  async #quantize(options: DiffusionQuantizeOptions, finished?: FinishedLayers): Promise<LayerReport[]> {
    const before = this.#live();
    const { reports, ...parts } = await quantizeBlocks(before, options, () => usualSchedule(before), finished);
    // Another call may have quantized others meanwhile. Running calls keep the old maps.
    this.#loaded = withParts(this.#live(), parts);
    return reports;
  }

  async #tune(options: DiffusionTuneOptions<DiffusionModel>, extras: TuneExtras): Promise<TuneReport> {
    checkTuneNames(options, ['sampler', 'quantize', 'teacher']);
    const { sampler, teacher, signal } = options;
    const { family } = this.#live();
    if (teacher !== undefined && !(teacher instanceof DiffusionModel && teacher.#live().family === family))
      throw invalid('teacher', `a ${family.name}`, teacher);
    const schedule = sampler === undefined ? usualSchedule(this.#live()) : scheduleOf(sampler);
    const { model, report } = await tuneModel(
      {
        model: this.#live(),
        teacher: teacher ? teacher.#live() : undefined,
        devices: [this.device, teacher?.device ?? 'cpu'],
        presets: family.presets,
        isDiffusion: true,
        check: checkQuantizeOptions,
        async prepare(float, settings, job) {
          const data = await sampleData(float, schedule, settings, job);
          return {
            async quantize(given, finished) {
              return withParts(float, await quantizeBlocks(float, { sampler, ...given }, () => schedule, finished));
            },
            courseFor: (student) => courseOf(student, float, data, signal),
          };
        },
      },
      options,
      extras,
    );
    this.#live();
    this.#loaded = model;
    return report;
  }

  #live(): Loaded {
    if (this.#loaded === undefined) throw new DqError('DQ_DISPOSED', 'the model was disposed');
    return this.#loaded;
  }
}
