/** A saved layer in plain float64, written from docs/file-format.md and sharing no code with the library. */
import { asTensor, decode } from './files.js';

const { abs, log2, max, min, round, sqrt } = Math;
const EPSILON = 2 ** -24;

export function codeAt(stream, index, bits) {
  let code = 0;
  for (let bit = 0, at = index * bits; bit < bits; bit++, at++) code |= ((stream[at >> 3] >> (at & 7)) & 1) << bit;
  return code;
}

export function readLayer(path, name) {
  const file = decode(path);
  const { attributes, tensors } = JSON.parse(file.metadata['dq.layers']).find((layer) => layer.name === name);
  return { ...attributes, ...Object.fromEntries(tensors.map((role) => [role, file.tensors[`${name}.${role}`]])) };
}

/** Sylvester's construction, by its recursive definition. */
function hadamard(values) {
  if (values.length === 1) return values;
  const [a, b] = [values.slice(0, values.length / 2), values.slice(values.length / 2)].map(hadamard);
  return [...a.map((value, index) => value + b[index]), ...a.map((value, index) => value - b[index])];
}

export function rotate(layer, token) {
  const { width, blockSize } = layer;
  let values = Array.from({ length: width }, (_, index) => token[index] ?? 0);
  if (layer.rotation === 'dense') {
    return values.map((_, to) =>
      token.reduce((sum, value, from) => sum + value * layer.rotation_matrix.data[from * width + to], 0),
    );
  }
  for (let start = 0; start < (layer.rounds ?? 0) * width; start += width) {
    const gathered = values.map(
      (_, index) =>
        values[layer.permutation?.data[start + index] ?? index] * (1 - 2 * codeAt(layer.signs.data, start + index, 1)),
    );
    values = Array.from({ length: width / blockSize }, (_, block) =>
      hadamard(gathered.slice(block * blockSize, (block + 1) * blockSize)),
    )
      .flat()
      .map((value) => value / sqrt(blockSize));
  }
  return values;
}

export const norm = (values) => sqrt(values.reduce((sum, value) => sum + value * value, 0));

/** The function that rounds one value of a token's group. */
function rounder(layer, group, tokenNorm) {
  const { activationFormat: format, activationBits: bits } = layer;
  if (format === 'float' || norm(group) === 0) return (value) => value;
  if (format === 'levels') {
    const levels = [...layer.activation_levels.data].map((level) => level * layer.activation_step.data[0] * tokenNorm);
    return (value) => levels.reduce((best, level) => (abs(level - value) < abs(best - value) ? level : best));
  }
  const [below, above] = [-min(0, ...group), max(0, ...group)];
  const steps = 2 ** (format === 'int' ? bits - 1 : bits) - 1;
  const step = (format === 'int' ? max(below, above) : below + above) / steps;
  const zero = round(below / step);
  const [least, most] = format === 'int' ? [-steps, steps] : [-zero, steps - zero];
  return (value) => step * min(max(round(value / step), least), most);
}

/** Each value with its slack: one within float32's error of a boundary may go to either side. */
function quantize(layer, rotated) {
  const { width, rotation } = layer;
  const tokenNorm = norm(rotated);
  const stages = { none: 0, dense: sqrt(width), hadamard: layer.rounds * log2(layer.blockSize) }[rotation];
  const noise = (4 * stages * EPSILON * tokenNorm) / sqrt(width);
  const size = layer.groupSize || width;
  const result = [];
  for (let start = 0; start < width; start += size) {
    const group = rotated.slice(start, start + size);
    const toGrid = rounder(layer, group, tokenNorm);
    for (const value of group) {
      const doubt = noise + 8 * EPSILON * abs(value);
      result.push([toGrid(value), toGrid(value + doubt) - toGrid(value - doubt) + doubt]);
    }
  }
  if (!layer.unbiased) return result;
  const overlap = result.reduce((sum, [value], index) => sum + value * rotated[index], 0);
  const overlapSlack = result.reduce((sum, [, slack], index) => sum + slack * abs(rotated[index]), 0);
  const gain = tokenNorm ** 2 / overlap;
  return result.map(([value, slack]) => [gain * value, gain * (slack + (abs(value) * overlapSlack) / overlap)]);
}

/** For each output, its value and how far from it float32 arithmetic may land. */
export function forward(layer, x) {
  const { inFeatures, outFeatures, width, weightBits: bits } = layer;
  const scales = asTensor(layer.scales).toFloat32Array();
  const bias = layer.bias && asTensor(layer.bias).toFloat32Array();
  const rowBytes = layer.codes.shape[1];
  const half = 2 ** (bits - 1);
  const relative = (4 + sqrt(width)) * EPSILON;
  const outputs = [];
  for (let start = 0; start < x.length; start += inFeatures) {
    const token = quantize(layer, rotate(layer, x.subarray(start, start + inFeatures)));
    for (let row = 0; row < outFeatures; row++) {
      const stream = layer.codes.data.subarray(row * rowBytes);
      let value = bias?.[row] ?? 0;
      let slack = 2 * EPSILON * abs(value);
      for (const [index, [level, doubt]] of token.entries()) {
        const group = row * layer.scales.shape[1] + (layer.groupSize ? (index / layer.groupSize) | 0 : 0);
        const code = codeAt(stream, index, bits);
        const weight = layer.levels?.data[code] ?? code - half;
        const zero = layer.zeros ? layer.zeros.data[group] - half : 0;
        value += scales[group] * (weight - zero) * level;
        slack += scales[group] * (abs(weight) + abs(zero)) * (doubt + relative * abs(level));
      }
      outputs.push({ value, slack });
    }
  }
  return outputs;
}
