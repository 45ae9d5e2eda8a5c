/** How far a quantized layer's output is from the float layer's. */
import { nativeIndex } from '../core/dtype.js';
import { allocate } from '../core/memory.js';
import { callNative } from '../core/native.js';
import type { Tensor } from '../core/tensor.js';

/** x W^T in f32, for x of shape [tokens, inFeatures]. */
export function floatProduct(x: Tensor, weight: Tensor): Float32Array {
  const [rows = 0, channels = 0] = weight.shape;
  const tokens = x.data.length / channels;
  const product = allocate('f32', tokens * rows);
  callNative((addon) =>
    addon.multiplyDense(
      tokens,
      channels,
      rows,
      x.data,
      nativeIndex(x.dtype),
      weight.data,
      nativeIndex(weight.dtype),
      product,
    ),
  );
  return product;
}

/** |actual - bias - product| / |product|, over as many values as `product` has. */
export function outputError(actual: ArrayLike<number>, product: Float32Array, bias?: Float32Array): number {
  let error = 0;
  let signal = 0;
  for (let index = 0; index < product.length; index++) {
    const expected = product[index] as number;
    error += ((actual[index] as number) - (bias?.[index % bias.length] ?? 0) - expected) ** 2;
    signal += expected ** 2;
  }
  return signal === 0 ? 0 : Math.sqrt(error / signal);
}
