/** How far a quantized layer's output is from the float layer's. */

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
