import type { LoadedLora, LoadLoraOptions } from '../checkpoint/lora/index.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { checkDevice, type Device, openGpu, wrongDevice } from '../core/devices.js';
import { DqError, show, throwIfAborted } from '../core/errors.js';
import { settledOrAborted } from '../core/jobs.js';
import {
  checkOptionNames,
  invalid,
  isRecord,
  numberBetween,
  oneOf,
  optionalSignal,
  trueOrFalse,
} from '../core/options.js';
import { checkSeed } from '../methods/method.js';
import { type Correction, checkCorrectionOptions, stepsFor } from '../sampling/corrections/index.js';
import { scheduleOf } from '../sampling/schedule.js';
import { addAdapter } from './adapters.js';
import { type Assembly, assemble } from './assembly.js';
import { Engine, type PipelineAdapter } from './engine.js';
import type {
  PipelineCalibrateOptions,
  PipelineGenerateOptions,
  PipelineLoadOptions,
  PipelineResult,
  RunSettings,
  StageOptions,
} from './options.js';
import { checkPrompt, fromNoiseForm, planRun, SETTING_NAMES } from './run-plan.js';
import { calibrate, generate, type Player, type Run } from './runs.js';
import { Stages } from './stages.js';

const CALL_OPTIONS = [...SETTING_NAMES, 'seed', 'float', 'signal', 'onProgress'];

/** @internal For the command, which shows downloads and looks inside. */
export let loadPipeline: (source: string | URL, options: PipelineLoadOptions, hub?: HubOptions) => Promise<Pipeline>;
/** @internal */
export let assemblyOf: (pipeline: Pipeline) => Assembly;

/** From a prompt to a picture or a clip: FLUX.1, FLUX.2 klein, Z-Image, Wan 2.1 or DiT, in float or quantized. Its calls take turns. */
export class Pipeline {
  readonly device: Device;
  readonly #engine: Engine;
  readonly #adapters = new Set<PipelineAdapter>();
  readonly #ending = new AbortController();
  /** Settles when all calls so far have. */
  #busy: Promise<unknown> = Promise.resolve();

  static {
    assemblyOf = (pipeline) => pipeline.#engine.assembly;
    loadPipeline = async (source, options, hub) => {
      checkOptionNames(
        options,
        ['transformer', 'device', 'attentionBits', 'keepLoaded', 'maxMemory', 'signal'],
        'Pipeline.load',
      );
      const { transformer, attentionBits, keepLoaded = false, maxMemory = Infinity } = options;
      const device = checkDevice(options.device ?? 'cpu');
      const signal = optionalSignal(options.signal);
      if (attentionBits !== undefined) oneOf('attentionBits', attentionBits, [8, 16]);
      trueOrFalse('keepLoaded', keepLoaded);
      numberBetween('maxMemory', maxMemory, 1, Infinity);
      throwIfAborted(signal);
      if (device !== 'cpu') await openGpu(device, signal);
      const assembly = await assemble(source, { ...hub, transformer, signal });
      return new Pipeline(new Engine(assembly, { device, attentionBits, keepLoaded, maxMemory }));
    };
  }

  private constructor(engine: unknown) {
    if (!(engine instanceof Engine))
      throw new DqError('DQ_INVALID_ARGUMENT', 'pipelines come from Pipeline.load, not from new Pipeline');
    this.#engine = engine;
    this.device = engine.device;
  }

  /** Opens a folder in diffusers' layout, or hf:owner/name. It downloads and checks the parts, and reads no weights yet. */
  static load(source: string | URL, options: PipelineLoadOptions = {}): Promise<Pipeline> {
    return loadPipeline(source, options);
  }

  async generate(prompt: string, options: PipelineGenerateOptions = {}): Promise<PipelineResult> {
    checkOptionNames(options, [...CALL_OPTIONS, 'noise', 'correction'], 'generate');
    checkPrompt('the prompt', prompt);
    const { correction, float } = options;
    const seed = checkSeed(options.seed ?? 0);
    const run = this.#prepare(options);
    const noise =
      options.noise === undefined ? undefined : fromNoiseForm(this.#engine.assembly, run.plan, options.noise);
    const needsFloat =
      correction !== undefined && stepsFor(correction, scheduleOf(run.plan.sampler)).some((step) => step.float);
    if (needsFloat && float === undefined)
      throw invalid("float, for the correction's float steps,", 'a Pipeline', float);
    if (!needsFloat) run.float = undefined;
    return this.#inTurn(run, needsFloat ? float : undefined, () => generate(run, prompt, { seed, noise, correction }));
  }

  /** Makes a correction for this pipeline at one size, number of steps and guidance. */
  async calibrate(options: PipelineCalibrateOptions): Promise<Correction> {
    if (!isRecord(options)) throw invalid('the options of calibrate', 'an object', options);
    const common = [...CALL_OPTIONS, 'prompts'];
    checkCorrectionOptions(options, common);
    const { prompts, float, seed } = options;
    if (!Array.isArray(prompts) || prompts.length === 0)
      throw invalid('prompts', 'an array of one string or more', prompts);
    const checked = Array.from(prompts, (prompt, index) => checkPrompt(`prompts[${index}]`, prompt));
    const own = Object.fromEntries(Object.entries(options).filter(([name]) => !common.includes(name)));
    const run = this.#prepare(options);
    return this.#inTurn(run, float, () => calibrate(run, checked, { ...own, kind: options.kind, seed }));
  }

  /** Adds an adapter to the transformer and the text encoders, for the calls that follow. Nothing is requantized. */
  async loadLora(path: string | URL, options: LoadLoraOptions = {}): Promise<LoadedLora> {
    return addAdapter(this.#player().engine.assembly, this.#adapters, path, options);
  }

  /** Frees what it holds. Calls that are still running then reject with `DQ_DISPOSED`. */
  dispose(): void {
    this.#ending.abort();
    this.#adapters.clear();
    this.#engine.release();
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  #checkAlive(): void {
    if (this.#ending.signal.aborted) throw new DqError('DQ_DISPOSED', 'the pipeline was disposed');
  }

  #player(): Player {
    this.#checkAlive();
    return { engine: this.#engine, adapters: Array.from(this.#adapters, (adapter) => ({ ...adapter })) };
  }

  #prepare(options: RunSettings & StageOptions & { float?: Pipeline }): Run {
    const { float } = options;
    const own = this.#player();
    const { assembly } = own.engine;
    if (float !== undefined) {
      if (!(float instanceof Pipeline) || float === this) throw invalid('float', 'another Pipeline', float);
      if (float.device !== this.device) throw wrongDevice('float', float.device, this.device);
      const { family, transformer, folder } = float.#engine.assembly;
      if (family !== assembly.family || transformer.info.format !== undefined)
        throw new DqError(
          'DQ_INVALID_ARGUMENT',
          `float must be a ${assembly.family.name} that is not quantized, and ${show(folder.label)} is not`,
        );
    }
    return {
      own,
      float: float ? float.#player() : undefined,
      plan: planRun(assembly, options),
      stages: new Stages(options, this.#ending.signal),
    };
  }

  async #inTurn<Result>({ stages }: Run, float: Pipeline | undefined, work: () => Promise<Result>): Promise<Result> {
    const pipelines = float ? [this, float] : [this];
    const earlier = Promise.allSettled(pipelines.map((each) => each.#busy));
    const result = settledOrAborted(earlier, stages.signal).then(work);
    for (const each of pipelines) each.#busy = Promise.allSettled([earlier, result]).then(() => {});
    try {
      return await result;
    } finally {
      // A part may have finished loading after its pipeline was disposed of.
      for (const each of pipelines) if (each.#ending.signal.aborted) each.#engine.release();
      this.#checkAlive();
    }
  }
}
