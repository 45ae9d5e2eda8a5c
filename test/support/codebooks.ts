/** The weights that the tests of the codebook methods share. */
import { normal, relativeError } from './tensors.js';

export const weight = normal([256, 512]);
export const small = normal([40, 100]);
export const squaredError = (layer, original = weight) => relativeError(layer.dequantize().data, original.data) ** 2;
