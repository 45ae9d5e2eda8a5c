import { BUNDLED } from '../../checkpoint/sources/locate-model.js';
import type { Device } from '../../core/devices.js';
import { type AbortOptions, invalid, isRecord, readAbortOptions, wholeNumber } from '../../core/options.js';
import { checkTensor, type Tensor } from '../../core/tensor.js';
import type { QConv2d } from '../../layers/qconv2d.js';
import type { QLinear } from '../../layers/qlinear.js';
import type { QuantizeReport } from '../../quantize/reports.js';
import type { Denoiser } from '../../sampling/denoiser.js';
import type { SchedulerConfig } from '../../sampling/scheduler-config.js';
import type { TuneReport } from '../../tuning/index.js';
import type { Architecture } from '../architecture.js';
import { DIT } from '../architectures/dit.js';
import { UNET } from '../architectures/unet.js';
import { Model } from '../model.js';
import { denoiserOf, forwardOnce } from '../tasks/diffusion/calls.js';
import type { DiffusionNetwork } from '../tasks/diffusion/network.js';
import type {
  DenoiserOptions,
  DiffusionQuantizeOptions,
  DiffusionTuneOptions,
  PassOptions,
} from '../tasks/diffusion/options.js';
import { schedulerConfigOf } from '../tasks/diffusion/sampling.js';
import { ModelFace, modelOf } from './face.js';

const MOST_SAMPLES = 2 ** 24;

const own = (face: ModelFace<QLinear | QConv2d>): Model<DiffusionNetwork> => modelOf(face);

function load(
  source: string | URL,
  options: AbortOptions,
  owner: string,
  only: Architecture,
): Promise<Model<DiffusionNetwork>> {
  const wanted = { what: `a ${owner}`, accepts: (architecture: Architecture) => architecture === only };
  return Model.load(source, { signal: readAbortOptions(options, `${owner}.load`), wanted });
}

function noLabels(samples: unknown): number[] {
  return Array(wholeNumber('the number of samples', samples, 0, MOST_SAMPLES)).fill(0);
}

/** What Dit and Unet share. */
export abstract class DiffusionModel<Layer extends QLinear | QConv2d> extends ModelFace<Layer> {
  /** [channels, height, width] */
  readonly sampleShape: readonly number[];

  /** @internal */
  protected constructor(model: Model<DiffusionNetwork>) {
    super(model);
    this.sampleShape = Object.freeze([...model.state.network.sampleShape]);
  }

  /** For a Sampler: the scheduler_config.json that came with the model, or else DiT-XL/2's. */
  get schedulerConfig(): SchedulerConfig {
    return schedulerConfigOf(own(this).state);
  }

  /** With no method or width, each layer gets its own by measurement. The model changes only once all are done. */
  async quantize(options: DiffusionQuantizeOptions = {}): Promise<QuantizeReport> {
    return own(this).quantize(options);
  }

  /** Trains the quantized model to follow the float one, on that one's own runs. It changes only once that is done. */
  async tune(options: DiffusionTuneOptions<this> = {}): Promise<TuneReport> {
    const teacher = isRecord(options) ? options.teacher : undefined;
    if (teacher === undefined) return own(this).tune(options as DiffusionTuneOptions<never>);
    if (!(teacher instanceof this.constructor)) throw invalid('teacher', `a ${this.constructor.name}`, teacher);
    return own(this).tune({ ...options, teacher: own(teacher as this) });
  }
}

/** diffusers' class-conditional DiT, in float or quantized. */
export class Dit extends DiffusionModel<QLinear> {
  /** Labels run from 0 to this, which itself means no class. */
  readonly classes: number;

  private constructor(model: unknown) {
    super(model as Model<DiffusionNetwork>);
    this.classes = own(this).state.network.classes;
  }

  /** From a model's or a pipeline's folder, hf:owner/name, or a file from `save` or `dq-kernels quantize`. Default: the bundled model. */
  static async load(source: string | URL = BUNDLED.dit, options: AbortOptions = {}): Promise<Dit> {
    return new Dit(await load(source, options, 'Dit', DIT));
  }

  /** One pass on `x`, [batch, ...sampleShape], which is read before this returns. The result is f32, with all output channels. */
  async forward(
    x: Tensor,
    timestep: number | readonly number[],
    labels: readonly number[],
    options: PassOptions = {},
  ): Promise<Tensor> {
    return forwardOnce(own(this).state, x, timestep, this.#checkLabels(labels), options);
  }

  /** For a Sampler or a Correction, with one sample for each label. */
  denoiser(labels: readonly number[], options: DenoiserOptions = {}): Denoiser {
    return denoiserOf(own(this), this.#checkLabels(labels), options);
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<Dit> {
    const copy = await this.copyTo(device, options);
    return copy ? new Dit(copy) : this;
  }

  #checkLabels(labels: readonly number[]): number[] {
    if (!Array.isArray(labels)) throw invalid('labels', 'an array of class numbers', labels);
    return Array.from(labels, (label, index) => wholeNumber(`labels[${index}]`, label, 0, this.classes));
  }
}

/** diffusers' unconditional UNet2DModel, in float or quantized. */
export class Unet extends DiffusionModel<QConv2d | QLinear> {
  private constructor(model: unknown) {
    super(model as Model<DiffusionNetwork>);
  }

  /** From a model's or a pipeline's folder, hf:owner/name, or a file from `save` or `dq-kernels quantize`. Default: the bundled model. */
  static async load(source: string | URL = BUNDLED.unet, options: AbortOptions = {}): Promise<Unet> {
    return new Unet(await load(source, options, 'Unet', UNET));
  }

  /** One pass on `x`, [batch, ...sampleShape], which is read before this returns. The result is f32, with all output channels. */
  async forward(x: Tensor, timestep: number | readonly number[], options: PassOptions = {}): Promise<Tensor> {
    return forwardOnce(own(this).state, x, timestep, noLabels(checkTensor('x', x, this.device).shape[0] ?? 0), options);
  }

  /** For a Sampler or a Correction, with so many samples. */
  denoiser(samples: number, options: DenoiserOptions = {}): Denoiser {
    return denoiserOf(own(this), noLabels(samples), options);
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<Unet> {
    const copy = await this.copyTo(device, options);
    return copy ? new Unet(copy) : this;
  }
}
