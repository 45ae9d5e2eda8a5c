import { checkPath } from '../../checkpoint/files.js';
import type { FinishedLayers } from '../../checkpoint/finished-layers.js';
import type { HubOptions } from '../../checkpoint/hub/hub-folder.js';
import { parseJsonObject } from '../../checkpoint/json.js';
import type { LayerReport } from '../../checkpoint/layer-quantizer.js';
import { isClassTable } from '../../checkpoint/layer-rules.js';
import { withModel } from '../../checkpoint/source-model.js';
import { checkDevice, type Device } from '../../core/devices.js';
import { samplerStep } from '../../core/diffusion-ops.js';
import { DqError, show, throwIfAborted } from '../../core/errors.js';
import {
  type AbortOptions,
  finiteNumber,
  invalid,
  isRecord,
  readAbortOptions,
  wholeNumber,
} from '../../core/options.js';
import { checkTensor, emptyTensor, type Tensor } from '../../core/tensor.js';
import type { QLinear } from '../../layers/qlinear.js';
import { missingCalibration } from '../../methods/index.js';
import { stageOf } from '../../methods/method.js';
import { type Denoiser, type Precision, registerNetwork } from '../../sampling/denoiser.js';
import { series } from '../../sampling/levels.js';
import { Sampler } from '../../sampling/sampler.js';
import { scheduleOf } from '../../sampling/schedule.js';
import type { SchedulerConfig } from '../../sampling/scheduler-config.js';
import { copyModel, disposeModel } from '../move.js';
import { quantizedLayersOf, saveParts } from '../parts.js';
import { CALIBRATION_TOKENS, chooseLayers, demandOf, type LayerSource, quantizeLayers } from '../quantize.js';
import type { ModelQuantizeOptions } from '../quantize-options.js';
import { bundledFolder } from './bundled.js';
import { type Loaded, loadDit } from './load.js';
import { LAYERS, layerName, Passes, type Role } from './network.js';
import { ownInputs, passesOf, samplerNetwork, sampleShapeOf } from './sampling.js';

export type DitQuantizeOptions = ModelQuantizeOptions & {
  /** The sampler whose runs it calibrates on. Default: the model's scheduler, with guidance 2. */
  sampler?: Sampler;
};

/** What DiT-XL/2 was trained with. */
const USUAL_SCHEDULER = '{"_class_name": "DDIMScheduler", "clip_sample": false}';
/** @internal */
export const USUAL_GUIDANCE = 2;

/** @internal For the commands, which show downloads. */
export let openDit: (source: string | undefined, options: HubOptions) => Promise<Dit>;
/** @internal For the commands, which report each layer and can resume. */
export let quantizeDit: (model: Dit, options: DitQuantizeOptions, finished?: FinishedLayers) => Promise<LayerReport[]>;
/** @internal A second model on the same layers, which stays as it is when the first is quantized. Dispose only one. */
export let twinOf: (model: Dit) => Dit;
/** @internal */
export let loadedOf: (model: Dit) => Loaded;

/** diffusers' class-conditional DiT, in float or quantized. All calls run off the event loop. */
export class Dit {
  /** [channels, height, width] */
  readonly sampleShape: readonly number[];
  /** Labels run from 0 to this, which itself means no class. */
  readonly classes: number;
  readonly device: Device;
  #loaded: Loaded | undefined;

  static {
    openDit = async (source, options) =>
      new Dit(await withModel(source ?? bundledFolder(), options, (model) => loadDit(model, options.signal)));
    quantizeDit = (model, options, finished) => model.#quantize(options, finished);
    twinOf = (model) => new Dit(model.#live());
    loadedOf = (model) => model.#live();
  }

  private constructor(loaded: Loaded) {
    if (!isRecord(loaded) || !(loaded.layers instanceof Map))
      throw new DqError('DQ_INVALID_ARGUMENT', 'models come from Dit.load, not from new Dit');
    this.sampleShape = Object.freeze(sampleShapeOf(loaded.network.config));
    this.classes = loaded.network.config.classes;
    this.device = loaded.network.positions.device;
    this.#loaded = loaded;
  }

  /** From a model's or a pipeline's folder, hf:owner/name, or a file from `save` or `dq-kernels quantize`. Default: the bundled model. */
  static async load(source?: string | URL, options: AbortOptions = {}): Promise<Dit> {
    const signal = readAbortOptions(options, 'Dit.load');
    throwIfAborted(signal);
    return openDit(source === undefined ? undefined : checkPath(source), { signal });
  }

  /** For a Sampler: the scheduler_config.json that came with the model, or else DiT-XL/2's. */
  get schedulerConfig(): SchedulerConfig {
    return parseJsonObject(this.#live().scheduler ?? USUAL_SCHEDULER, 'scheduler_config.json');
  }

  /** The quantized layers by name, for `loadLora` or to look at. The model owns them. */
  get layers(): Record<string, QLinear> {
    return quantizedLayersOf(this.#live());
  }

  /** One pass on `x`, [batch, ...sampleShape], which is read before this returns. The result is f32, with all output channels. */
  async forward(
    x: Tensor,
    timestep: number | readonly number[],
    labels: readonly number[],
    options: AbortOptions = {},
  ): Promise<Tensor> {
    const signal = readAbortOptions(options, 'forward');
    return this.#forward(x, timestep, this.#checkLabels(labels), this.#live().network.config.outChannels, {}, signal);
  }

  /** For a Sampler or a Correction, with one sample for each label. */
  denoiser(labels: readonly number[]): Denoiser {
    const own = this.#checkLabels(labels);
    const call: Denoiser = async (x, { timestep, conditional, firstSample, activationBits, signal }) => {
      const chosen = own.slice(firstSample, firstSample + (checkTensor('x', x, this.device).shape[0] ?? 0));
      return this.#forward(
        x,
        timestep,
        conditional ? chosen : chosen.fill(this.classes),
        this.sampleShape[0] as number,
        { activationBits },
        signal,
      );
    };
    return registerNetwork(
      call,
      samplerNetwork(() => this.#live(), own),
    );
  }

  /** Quantizes the blocks' layers with any method, calibrated on the model's own runs. It changes only once all are done. */
  async quantize(options: DitQuantizeOptions = {}): Promise<void> {
    await this.#quantize(options);
  }

  /** Writes one file with the layers, the other tensors, the config and the scheduler's. */
  async save(path: string | URL, options: AbortOptions = {}): Promise<void> {
    const signal = readAbortOptions(options, 'save');
    throwIfAborted(signal);
    const loaded = this.#live();
    await saveParts(checkPath(path), loaded, isClassTable, { scheduler: loaded.scheduler, signal });
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<Dit> {
    const loaded = this.#live();
    const target = checkDevice(device);
    const signal = readAbortOptions(options, 'to');
    throwIfAborted(signal);
    return target === this.device ? this : new Dit(await copyModel(loaded, target, signal));
  }

  /** Frees the layers now. Calls that are still running then reject with `DQ_DISPOSED`. */
  dispose(): void {
    if (this.#loaded) disposeModel(this.#loaded);
    this.#loaded = undefined;
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  async #forward(
    x: Tensor,
    timestep: number | readonly number[],
    labels: readonly number[],
    channels: number,
    precision: Precision,
    signal: AbortSignal | undefined,
  ): Promise<Tensor> {
    using passes = passesOf(this.#live());
    const shape = [labels.length, ...this.sampleShape];
    if (checkTensor('x', x, this.device).shape.join() !== shape.join())
      throw new DqError(
        'DQ_SHAPE_MISMATCH',
        `with ${labels.length} labels, x must have shape ${show(shape)}, got ${show(x.shape)}`,
      );
    if (Array.isArray(timestep) && timestep.length !== labels.length)
      throw invalid('timestep', `a number, or an array of ${labels.length}`, timestep);
    const timesteps = series(labels.length, (index) =>
      finiteNumber('timestep', Array.isArray(timestep) ? timestep[index] : timestep),
    );
    throwIfAborted(signal);
    if (labels.length === 0) return emptyTensor(shape.with(1, channels), 'f32', this.device);
    // A sampler's step reads any dtype, on either device.
    const widened = passes.take('x', shape);
    await samplerStep(
      widened,
      { byOutput: 1 },
      { seed: 0, firstSample: 0, step: 0 },
      { output: await passes.copy('given', x, signal) },
      signal,
    );
    const output = await passes.run({ x: widened, timesteps, labels }, channels, precision, signal);
    const result = emptyTensor(output.shape, 'f32', this.device);
    await result.copyFrom(output, { signal });
    return result;
  }

  async #quantize(options: DitQuantizeOptions, finished?: FinishedLayers): Promise<LayerReport[]> {
    if (!isRecord(options)) throw invalid('the options of quantize', 'an object', options);
    const { sampler, calibrationTokens = CALIBRATION_TOKENS, exclude, ...layerOptions } = options as DitQuantizeOptions;
    const demand = demandOf(layerOptions);
    wholeNumber('calibrationTokens', calibrationTokens, 0, 2 ** 24);
    if (demand === 'required' && calibrationTokens === 0)
      throw missingCalibration(layerOptions, 'calibrationTokens must be above 0');
    const given = sampler === undefined ? undefined : scheduleOf(sampler);
    const loaded = this.#live();
    const { network } = loaded;
    const names = series(network.config.blocks, (block) =>
      Object.keys(LAYERS).map((role) => layerName(block, role as Role)),
    );
    const chosen = chooseLayers(loaded.layers, names.flat(), exclude, this.device);

    let run: ((layerFor: LayerSource) => Promise<unknown>) | undefined;
    if (demand !== 'unused' && calibrationTokens > 0) {
      const { seed = 0, signal, onProgress } = stageOf(layerOptions, 0, 0.3);
      const schedule = given ?? scheduleOf(new Sampler({ config: this.schedulerConfig, guidance: USUAL_GUIDANCE }));
      // Mirrored, so that the seeds that people sample with are held out.
      const inputs = await ownInputs(loaded, schedule, calibrationTokens, { seed: ~seed >>> 0, signal, onProgress });
      run = (layerFor) => new Passes(network, layerFor).run(inputs, 1, {}, signal);
    }
    const { layers, reports } = await quantizeLayers(
      loaded.layers,
      chosen,
      stageOf(layerOptions, run ? 0.3 : 0, 1),
      run,
      finished,
    );
    // Another call may have quantized others meanwhile. Running calls keep the old map.
    const current = this.#live();
    this.#loaded = { ...current, layers: new Map([...current.layers, ...layers]) };
    return reports;
  }

  #checkLabels(labels: readonly number[]): number[] {
    if (!Array.isArray(labels)) throw invalid('labels', 'an array of class numbers', labels);
    return Array.from(labels, (label, index) => wholeNumber(`labels[${index}]`, label, 0, this.classes));
  }

  #live(): Loaded {
    if (this.#loaded === undefined) throw new DqError('DQ_DISPOSED', 'the model was disposed');
    return this.#loaded;
  }
}
