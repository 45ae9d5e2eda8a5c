import type { Features, Window } from '../core/description.js';
import { type Device, openGpu } from '../core/devices.js';
import type { DType } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { callNative, type LayerHandle } from '../core/native.js';
import { emptyTensor, snapshot, Tensor } from '../core/tensor.js';
import type { Runnable } from '../ops/linear/forward-options.js';
import { checkMatrixFinite } from '../ops/matrices.js';
import { freeLayer } from './back-end.js';

/** A layer of a model that is not quantized. It takes the same prologue and epilogue as one that is. */
export class FloatLinear implements Runnable {
  readonly handle: LayerHandle;
  readonly attributes: Features & Partial<Window>;
  readonly bias: Tensor | undefined;
  readonly device: Device;
  /** Of the weight that it was made from. */
  readonly dtype: DType;
  /** A GPU holds 23 of an f32's 24 bits, so the host keeps the weight too. */
  #hostWeight: Tensor | undefined;

  private constructor(
    handle: LayerHandle,
    attributes: Features,
    bias: Tensor | undefined,
    device: Device,
    dtype: DType,
  ) {
    this.handle = handle;
    this.attributes = attributes;
    this.bias = bias;
    this.device = device;
    this.dtype = dtype;
  }

  /** No user code may reach the tensors. The weight is [outFeatures, inFeatures], and free again afterwards. */
  static async pack(
    weight: Tensor,
    bias: Tensor | undefined,
    signal?: AbortSignal,
    window?: Partial<Window>,
  ): Promise<FloatLinear> {
    await checkMatrixFinite('weight', weight, signal);
    return FloatLinear.#packOn('cpu', weight, bias, signal, window);
  }

  static async #packOn(
    device: Device,
    weight: Tensor,
    bias: Tensor | undefined,
    signal?: AbortSignal,
    window?: Partial<Window>,
  ): Promise<FloatLinear> {
    const [outFeatures = 0, inFeatures = 0] = weight.shape;
    const description = {
      attributes: { ...window, inFeatures, outFeatures },
      tensors: { weight, ...(bias && { bias }) },
    };
    const gpu = device === 'cpu' ? undefined : await openGpu(device, signal);
    const handle = await runJob(
      (addon) => (gpu ? addon.cuda.packFloatJob(gpu, description) : addon.packFloatJob(description)),
      { signal },
    );
    const layer = new FloatLinear(handle, description.attributes, bias, device, weight.dtype);
    if (gpu) layer.#hostWeight = weight;
    return layer;
  }

  /** A copy. */
  to(device: Device, signal?: AbortSignal): Promise<FloatLinear> {
    return FloatLinear.#packOn(device, this.weight(), this.bias, signal, this.attributes);
  }

  /** A copy. */
  weight(): Tensor {
    if (this.#hostWeight) return snapshot(this.#hostWeight);
    const weight = emptyTensor([this.attributes.outFeatures, this.attributes.inFeatures], 'f32');
    callNative((addon) => addon.dequantize(this.handle, weight.data));
    return Tensor.from(weight.data, weight.shape, this.dtype);
  }

  dispose(): void {
    freeLayer(this.handle, this.device);
  }
}
