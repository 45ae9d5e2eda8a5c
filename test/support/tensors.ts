import { Random } from '../../lib/core/random.js';
import { Tensor } from '../../lib/index.js';

// Looking a global up is slow inside jest's sandbox.
const { sqrt } = Math;

export function normal(shape, seed = 1, dtype = undefined) {
  return Tensor.from(new Random(seed).normals(shape.reduce((a, b) => a * b, 1)), shape, dtype);
}

/** x W^T + bias, in float64. */
export function product(x, weight, bias = undefined) {
  const [rows, width] = weight.shape;
  const [a, w, b] = [x, weight, bias].map((tensor) => tensor?.toFloat32Array());
  const y = new Float64Array((a.length / width) * rows);
  for (let token = 0; token < a.length / width; token++) {
    for (let row = 0; row < rows; row++) {
      let sum = b ? b[row] : 0;
      for (let k = 0; k < width; k++) sum += a[token * width + k] * w[row * width + k];
      y[token * rows + row] = sum;
    }
  }
  return y;
}

export function relativeError(actual, expected) {
  expect(actual.length).toBe(expected.length);
  let error = 0;
  let signal = 0;
  for (let index = 0; index < expected.length; index++) {
    error += (actual[index] - expected[index]) ** 2;
    signal += expected[index] ** 2;
  }
  return sqrt(error / signal);
}

export function expectWithin(actual, expected, share) {
  expect(actual).toBeGreaterThan(expected * (1 - share));
  expect(actual).toBeLessThan(expected * (1 + share));
}

export function bytes(array) {
  return Buffer.from(array.buffer, array.byteOffset, array.byteLength);
}

export function expectSameBits(a, b) {
  expect(a.shape).toEqual(b.shape);
  expect(bytes(a.data).equals(bytes(b.data))).toBe(true);
}

/** For functions that throw and ones that reject alike. */
export function expectError(action, code, words = '') {
  return expect((async () => action())()).rejects.toMatchObject({ code, message: expect.stringContaining(words) });
}

/** Gaussian tokens in which every 29th channel is 20 times as large. */
export function withOutliers(shape, seed = 1) {
  const x = normal(shape, seed);
  for (let index = 0; index < x.data.length; index++) if ((index % shape.at(-1)) % 29 === 3) x.data[index] *= 20;
  return x;
}

/** Gaussian tokens whose neighbouring channels are alike, which is what error feedback exploits. */
export function correlated(shape, seed = 1) {
  const x = normal(shape, seed);
  for (let index = 0; index < x.data.length; index++)
    if (index % shape.at(-1) > 0) x.data[index] += 0.95 * x.data[index - 1];
  return x;
}

/** Gaussian noise on top of `rank` strong directions of falling size. */
export function structured([rows, columns], rank, seed = 1) {
  const weight = normal([rows, columns], seed);
  const left = normal([rows, rank], seed + 1);
  const strong = product(
    Tensor.from(
      left.data.map((value, index) => value * 0.96 ** (index % rank)),
      left.shape,
    ),
    normal([columns, rank], seed + 2),
  );
  return Tensor.from(
    weight.data.map((value, index) => value + strong[index]),
    weight.shape,
  );
}

/** The relative error of a layer's output. */
export function errorOf(layer, x, weight, bias = undefined) {
  return relativeError(layer.forwardSync(x, { dtype: 'f32' }).data, product(x, weight, bias));
}

export function transposed(matrix) {
  const [data, [rows, columns]] = [matrix.toFloat32Array(), matrix.shape];
  return Tensor.from(
    data.map((_, index) => data[(index % rows) * columns + Math.floor(index / rows)]),
    [columns, rows],
  );
}
