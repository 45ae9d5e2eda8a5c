/** A saved layer in plain float64, written from docs/reference/file-format.md and sharing no code with the library. */
import { asTensor } from './files.js';

const { abs, floor, log2, max, min, round, sign, sqrt } = Math;
const E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6];
const EPSILON = 2 ** -24;

export function codeAt(stream, index, bits) {
  let code = 0;
  for (let bit = 0, at = index * bits; bit < bits; bit++, at++) code |= ((stream[at >> 3] >> (at & 7)) & 1) << bit;
  return code;
}

/** Sylvester's construction, by its recursive definition. */
function hadamard(values) {
  if (values.length === 1) return values;
  const [a, b] = [values.slice(0, values.length / 2), values.slice(values.length / 2)].map(hadamard);
  return [...a.map((value, index) => value + b[index]), ...a.map((value, index) => value - b[index])];
}

export const floats = (tensor) => tensor && asTensor(tensor).toFloat32Array();

function scalesOf({ scales: { dtype, data, shape }, row_scales: outer }) {
  const decode = {
    F8_E4M3: (code) => (code < 8 ? code : 8 + (code % 8)) * 2 ** (max(code >> 3, 1) - 10),
    F8_E8M0: (code) => 2 ** (code - 127),
  }[dtype];
  const inner = decode ? Array.from(data, decode) : [...floats({ dtype, data, shape })];
  return inner.map((scale, index) => scale * (outer?.data[floor(index / shape[1]) % outer.data.length] ?? 1));
}

/** What a code stands for, before its zero point and scale. */
export function levelAt(layer, row, index) {
  const stream = layer.codes.data.subarray(row * layer.codes.shape[1]);
  if (layer.weightFormat === 'ternary') return (floor(stream[floor(index / 5)] / 3 ** (index % 5)) % 3) - 1;
  const code = codeAt(stream, index, layer.weightBits);
  if (layer.weightFormat === 'fp4') return (code < 8 ? 1 : -1) * E2M1[code % 8];
  return layer.levels?.data[code] ?? code - 2 ** (layer.weightBits - 1);
}

export function transform(layer, token) {
  const smooth = floats(layer.smooth);
  const rotated = rotate(
    layer,
    Array.from(token, (value, index) => (value + (layer.shift ?? 0)) / (smooth?.[index] ?? 1)),
  );
  return rotated.map((_, index) => rotated[layer.order?.data[index] ?? index]);
}

export function rotate(layer, token) {
  const { width, blockSize } = layer;
  let values = Array.from({ length: width }, (_, index) => token[index] ?? 0);
  if (layer.rotation === 'dense') {
    return values.map((_, to) =>
      token.reduce((sum, value, from) => sum + value * layer.rotation_matrix.data[from * width + to], 0),
    );
  }
  if (layer.rotation === 'blocks') {
    const blocks = floats(layer.rotation_blocks);
    return values.map((_, to) => {
      const first = to - (to % blockSize);
      return values
        .slice(first, first + blockSize)
        .reduce((sum, value, from) => sum + value * blocks[(first + from) * blockSize + to - first], 0);
    });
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

const nearest = (levels, value) =>
  levels.reduce((best, level) => (abs(level - value) < abs(best - value) ? level : best));
const largest = (values) => values.reduce((most, value) => max(most, abs(value)), 0);
const binade = (value) => 2 ** floor(log2(value));

/** `size` is the group's largest magnitude. */
function fp4Scale(format, size, token) {
  if (format === 'mxfp4') return binade(size) / 4;
  const scale = max(size / 6, binade(largest(token)) * 2 ** -16);
  return (round((8 * scale) / binade(scale)) * binade(scale)) / 8;
}

/** The function that rounds one value of a token's group. */
function rounder(layer, group, token) {
  const { activationFormat: format, activationBits: bits } = layer;
  if (format === 'float' || norm(group) === 0) return (value) => value;
  if (format.endsWith('fp4')) {
    const scale = fp4Scale(format, largest(group), token);
    return (value) => sign(value) * scale * nearest(E2M1, abs(value) / scale);
  }
  const tokenNorm = layer.activationNorm === 'l1' ? token.reduce((sum, value) => sum + abs(value), 0) : norm(token);
  const unit = layer.activation_step?.data[0] * tokenNorm;
  if (format === 'int-clipped')
    return (value) => unit * min(max(round(value / unit), -(2 ** (bits - 1))), 2 ** (bits - 1) - 1);
  if (format === 'levels') {
    const levels = [...layer.activation_levels.data].map((level) => level * unit);
    return (value) => nearest(levels, value);
  }
  const [below, above] = [-min(0, ...group), max(0, ...group)];
  const steps = 2 ** (format === 'int' ? bits - 1 : bits) - 1;
  const step = (format === 'int-zero-point' ? below + above : max(below, above)) / steps;
  const zero = format === 'int-zero-point' ? round(below / step) : 0;
  const [least, most] = format === 'int' ? [-steps, steps] : [-zero, steps - zero];
  return (value) => step * min(max(round(value / step), least), most);
}

/** Each value with its slack: one within float32's error of a boundary may go to either side. */
function quantize(layer, rotated) {
  const { width, rotation } = layer;
  const tokenNorm = norm(rotated);
  const stages = {
    none: 0,
    dense: sqrt(width),
    blocks: sqrt(layer.blockSize),
    hadamard: layer.rounds * log2(layer.blockSize),
  }[rotation];
  const noise = (4 * stages * EPSILON * tokenNorm) / sqrt(width);
  const size = layer.groupSize || width;
  const result = [];
  for (let start = 0; start < width; start += size) {
    const group = rotated.slice(start, start + size);
    const toGrid = rounder(layer, group, rotated);
    // An FP4 scale at a boundary may go to either side too, and then every value may move by a step.
    const top = largest(group);
    const scales = [-1, 1].map((side) =>
      fp4Scale(layer.activationFormat, top + side * (noise + 8 * EPSILON * top), rotated),
    );
    const unsure = layer.activationFormat.endsWith('fp4') && scales[0] !== scales[1] ? top / 2 : 0;
    for (const value of group) {
      const doubt = noise + 8 * EPSILON * abs(value);
      result.push([toGrid(value), toGrid(value + doubt) - toGrid(value - doubt) + doubt + unsure]);
    }
  }
  if (!layer.unbiased || tokenNorm === 0) return result;
  const overlap = result.reduce((sum, [value], index) => sum + value * rotated[index], 0);
  const overlapSlack = result.reduce((sum, [, slack], index) => sum + slack * abs(rotated[index]), 0);
  const gain = tokenNorm ** 2 / overlap;
  return result.map(([value, slack]) => [gain * value, gain * (slack + (abs(value) * overlapSlack) / overlap)]);
}

/** For each output, its value and how far from it float32 arithmetic may land. */
export function forward(layer, x, productError = 0) {
  const { inFeatures, outFeatures, width, weightBits: bits, rank = 0 } = layer;
  const scales = scalesOf(layer);
  const [bias, offsets, down, up] = [layer.bias, layer.offsets, layer.down, layer.up].map(floats);
  const relative = (4 + sqrt(width + rank)) * EPSILON;
  const floatError = layer.activationFormat === 'float' ? productError : 0;
  const outputs = [];
  for (let start = 0; start < x.length; start += inFeatures) {
    const raw = x.subarray(start, start + inFeatures);
    const token = quantize(layer, transform(layer, raw));
    const hidden = Array.from({ length: rank }, (_, index) =>
      Array.from(raw, (value, at) => value * down[index * inFeatures + at]),
    );
    for (let row = 0; row < outFeatures; row++) {
      let value = bias?.[row] ?? 0;
      let slack = 2 * EPSILON * abs(value);
      for (const [index, [level, doubt]] of token.entries()) {
        const group = row * layer.scales.shape[1] + (layer.groupSize ? (index / layer.groupSize) | 0 : 0);
        const weight = levelAt(layer, row, index);
        const zero = layer.zeros ? layer.zeros.data[group] - 2 ** (bits - 1) : 0;
        const offset = offsets?.[group] ?? 0;
        value += (scales[group] * (weight - zero) + offset) * level;
        slack +=
          (scales[group] * (abs(weight) + abs(zero)) + abs(offset)) * (doubt + (relative + floatError) * abs(level));
      }
      for (const [index, terms] of hidden.entries()) {
        for (const term of terms) {
          value += up[row * rank + index] * term;
          slack += (relative + 2 * productError) * abs(up[row * rank + index] * term);
        }
      }
      outputs.push({ value, slack });
    }
  }
  return outputs;
}

/** The outputs that are further from the reference than float32 arithmetic explains. */
export function misses(layer, x, y, productError = 0) {
  return forward(layer, x, productError).filter(({ value, slack }, index) => !(abs(y[index] - value) <= slack));
}
