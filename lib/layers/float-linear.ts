import type { Features } from '../core/description.js';
import { runJob } from '../core/jobs.js';
import { callNative, type LayerHandle } from '../core/native.js';
import { checkMatrixFinite } from '../core/ops.js';
import { emptyTensor, type Tensor } from '../core/tensor.js';
import type { Runnable } from './forward-options.js';

/** A layer of a model that is not quantized. It takes the same prologue and epilogue as one that is. */
export class FloatLinear implements Runnable {
  readonly handle: LayerHandle;
  readonly attributes: Features;
  readonly bias: Tensor | undefined;

  private constructor(handle: LayerHandle, attributes: Features, bias: Tensor | undefined) {
    this.handle = handle;
    this.attributes = attributes;
    this.bias = bias;
  }

  /** No user code may reach the tensors. The weight is [outFeatures, inFeatures], and free again afterwards. */
  static async pack(weight: Tensor, bias: Tensor | undefined, signal?: AbortSignal): Promise<FloatLinear> {
    const [outFeatures = 0, inFeatures = 0] = weight.shape;
    const attributes = { inFeatures, outFeatures };
    await checkMatrixFinite('weight', weight, signal);
    const handle = await runJob(
      (addon) => addon.packFloatJob({ attributes, tensors: { weight, ...(bias && { bias }) } }),
      { signal },
    );
    return new FloatLinear(handle, attributes, bias);
  }

  /** A copy, as f32. */
  weight(): Tensor {
    const weight = emptyTensor([this.attributes.outFeatures, this.attributes.inFeatures], 'f32');
    callNative((addon) => addon.dequantize(this.handle, weight.data));
    return weight;
  }

  dispose(): void {
    callNative((addon) => addon.disposeLayer(this.handle));
  }
}
