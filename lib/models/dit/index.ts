import { checkPath } from '../../checkpoint/containers/files.js';
import { BUNDLED } from '../../checkpoint/sources/locate-model.js';
import type { Device } from '../../core/devices.js';
import { throwIfAborted } from '../../core/errors.js';
import { type AbortOptions, invalid, readAbortOptions, wholeNumber } from '../../core/options.js';
import type { Tensor } from '../../core/tensor.js';
import type { QLinear } from '../../layers/qlinear.js';
import type { Denoiser } from '../../sampling/denoiser.js';
import { type Loaded, outlineOf } from '../diffusion/family.js';
import { loadModel } from '../diffusion/load.js';
import { DiffusionModel, loadedOf } from '../diffusion-models.js';
import { quantizedLayersOf } from '../parts.js';
import { denoiserOf, forwardOnce } from '../tasks/diffusion/calls.js';
import type { DenoiserOptions, PassOptions } from '../tasks/diffusion/options.js';
import { DIT } from './load.js';

/** @internal */
export let wrapDit: (loaded: Loaded) => Dit;

/** diffusers' class-conditional DiT, in float or quantized. */
export class Dit extends DiffusionModel {
  /** Labels run from 0 to this, which itself means no class. */
  readonly classes: number;

  static {
    wrapDit = (loaded) => new Dit(loaded);
  }

  private constructor(loaded: Loaded) {
    super(loaded, 'Dit');
    this.classes = outlineOf(loaded).classes;
  }

  /** From a model's or a pipeline's folder, hf:owner/name, or a file from `save` or `dq-kernels quantize`. Default: the bundled model. */
  static async load(source: string | URL = BUNDLED.dit, options: AbortOptions = {}): Promise<Dit> {
    const signal = readAbortOptions(options, 'Dit.load');
    throwIfAborted(signal);
    return new Dit(await loadModel(DIT, checkPath(source), { signal }));
  }

  /** The quantized layers by name, for `loadLora` or to look at. The model owns them. */
  get layers(): Record<string, QLinear> {
    return quantizedLayersOf(loadedOf(this));
  }

  /** One pass on `x`, [batch, ...sampleShape], which is read before this returns. The result is f32, with all output channels. */
  async forward(
    x: Tensor,
    timestep: number | readonly number[],
    labels: readonly number[],
    options: PassOptions = {},
  ): Promise<Tensor> {
    return forwardOnce(loadedOf(this), x, timestep, this.#checkLabels(labels), options);
  }

  /** For a Sampler or a Correction, with one sample for each label. */
  denoiser(labels: readonly number[], options: DenoiserOptions = {}): Denoiser {
    return denoiserOf(() => loadedOf(this), this.#checkLabels(labels), options);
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
