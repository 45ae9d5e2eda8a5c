import { QLinear, Tensor } from '../../lib/index.js';
import { PackedLayer } from '../../lib/layers/packed-layer.js';
import { unwrapLayer } from '../../lib/layers/qlinear.js';
import { decodeWeights } from '../../lib/tuning/autodiff/layer.js';
import { correlated, normal } from './tensors.js';

export const [ROWS, COLUMNS] = [37, 104];

/** One of each kind of codes and transform, with float activations. */
export const FORMATS = {
  'groups with zero points': { method: 'rtn', weightBits: 3, groupSize: 32, symmetric: false },
  'eight bits': { method: 'rtn', weightBits: 8 },
  nvfp4: { method: 'rtn', format: 'nvfp4' },
  'a rotation and a table': { method: 'orbitquant' },
  'a dense rotation': { method: 'orbitquant', rotation: 'haar' },
  'blocks and an order': { method: 'tca-dit', blockSize: 64, groupSize: 32, transformIterations: 0, generations: 0 },
  'smoothing and a branch': { method: 'svdquant', rank: 3, smoothing: 0.5, refinements: 0 },
  ternary: { method: 'robuq', rank: 2 },
  additive: { method: 'aqlm', iterations: 1 },
  lifted: { method: 'liftuq' },
  columns: { method: 'vptq', vectorLength: 5, codeBits: 5, residualBits: 4, columnGroups: 2, outliers: 0.1 },
  'an INT4 codebook': { method: 'aec-svq', vectorLength: 4, codeBits: 7 },
  lattices: { method: 'glvq', groupSize: 64 },
};

export async function describeLayer(options, weight = normal([ROWS, COLUMNS])) {
  const [rows, columns] = weight.shape;
  const all = { activationBits: 16, bias: normal([rows], 2), calibration: correlated([300, columns]), ...options };
  return unwrapLayer('', await QLinear.quantize(weight, all)).describe();
}

/** What the real kernels take the codes for, in their own basis. */
export async function denseWeights(description) {
  const { outFeatures, width } = description.attributes;
  const weights = Tensor.zeros([outFeatures, 64 * Math.ceil(width / 64)]);
  await decodeWeights(await PackedLayer.pack(description), weights);
  return weights;
}

export function dot(a, b) {
  let sum = 0;
  for (let index = 0; index < a.length; index++) sum += a[index] * b[index];
  return sum;
}

/**
 * Central differences of fourth order, along the gradient and along a random direction. With steps of 2^-6 of the
 * values' size, truncation and f32 rounding each stay near 2^-14 of the slope along the gradient.
 */
export async function expectGradient(name, values, gradient, loss) {
  const start = values.slice();
  const size = Math.sqrt(dot(start, start) / start.length);
  expect([name, dot(gradient, gradient) > 0]).toEqual([name, true]);
  for (const direction of [gradient, normal([values.length], 77).data]) {
    const length = Math.sqrt(dot(direction, direction));
    const step = (2 ** -6 * size * Math.min(Math.sqrt(values.length), 4)) / length;
    let difference = 0;
    for (const [times, weight] of [
      [1, 8],
      [-1, -8],
      [2, -1],
      [-2, 1],
    ]) {
      values.set(start.map((value, index) => value + times * step * direction[index]));
      difference += (weight * (await loss())) / (12 * step);
    }
    values.set(start);
    const error = Math.abs(difference - dot(gradient, direction)) / (length * Math.sqrt(dot(gradient, gradient)));
    expect([name, error < 2 ** -10 || error]).toEqual([name, true]);
  }
}
