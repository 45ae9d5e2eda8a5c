import { checkPath } from '../../checkpoint/containers/files.js';
import { BUNDLED } from '../../checkpoint/sources/locate-model.js';
import type { Device } from '../../core/devices.js';
import { throwIfAborted } from '../../core/errors.js';
import { type AbortOptions, readAbortOptions, wholeNumber } from '../../core/options.js';
import { checkTensor, type Tensor } from '../../core/tensor.js';
import type { QConv2d } from '../../layers/qconv2d.js';
import type { QLinear } from '../../layers/qlinear.js';
import type { Denoiser } from '../../sampling/denoiser.js';
import type { Loaded } from '../diffusion/family.js';
import { loadModel } from '../diffusion/load.js';
import { DiffusionModel, loadedOf } from '../diffusion-models.js';
import { quantizedLayersOf } from '../parts.js';
import { denoiserOf, forwardOnce } from '../tasks/diffusion/calls.js';
import type { DenoiserOptions, PassOptions } from '../tasks/diffusion/options.js';
import { UNET } from './load.js';

const MOST_SAMPLES = 2 ** 24;

/** @internal */
export let wrapUnet: (loaded: Loaded) => Unet;

function noLabels(samples: unknown): number[] {
  return Array(wholeNumber('the number of samples', samples, 0, MOST_SAMPLES)).fill(0);
}

/** diffusers' unconditional UNet2DModel, in float or quantized. */
export class Unet extends DiffusionModel {
  static {
    wrapUnet = (loaded) => new Unet(loaded);
  }

  private constructor(loaded: Loaded) {
    super(loaded, 'Unet');
  }

  /** From a model's or a pipeline's folder, hf:owner/name, or a file from `save` or `dq-kernels quantize`. Default: the bundled model. */
  static async load(source: string | URL = BUNDLED.unet, options: AbortOptions = {}): Promise<Unet> {
    const signal = readAbortOptions(options, 'Unet.load');
    throwIfAborted(signal);
    return new Unet(await loadModel(UNET, checkPath(source), { signal }));
  }

  /** The quantized layers by name. The model owns them. */
  get layers(): Record<string, QConv2d | QLinear> {
    return quantizedLayersOf(loadedOf(this));
  }

  /** One pass on `x`, [batch, ...sampleShape], which is read before this returns. The result is f32, with all output channels. */
  async forward(x: Tensor, timestep: number | readonly number[], options: PassOptions = {}): Promise<Tensor> {
    return forwardOnce(loadedOf(this), x, timestep, noLabels(checkTensor('x', x, this.device).shape[0] ?? 0), options);
  }

  /** For a Sampler or a Correction, with so many samples. */
  denoiser(samples: number, options: DenoiserOptions = {}): Denoiser {
    return denoiserOf(() => loadedOf(this), noLabels(samples), options);
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<Unet> {
    const copy = await this.copyTo(device, options);
    return copy ? new Unet(copy) : this;
  }
}
