/** Nunchaku's layers, packed by reshaping and permuting axes, and not with the importer's index formulas. */
import { Random } from '../../lib/core/random.js';
import { Tensor } from '../../lib/index.js';
import { decode, fixture } from './files.js';
import { normal } from './tensors.js';

const E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6];
const E4M3 = decode(fixture('fp8.safetensors')).tensors.e4m3.data;
const table = (rows, columns, at) =>
  Array.from({ length: rows * columns }, (_, index) => at(Math.floor(index / columns), index % columns));

/** values.reshape(shape).permute(axes).flatten() */
function permute(values, shape, axes) {
  const strides = shape.map((_, axis) => shape.slice(axis + 1).reduce((a, b) => a * b, 1));
  const offsets = axes.reduce(
    (outer, axis) =>
      outer.flatMap((offset) => Array.from({ length: shape[axis] }, (_, index) => offset + index * strides[axis])),
    [0],
  );
  return offsets.map((offset) => values[offset]);
}

const nibbles = (codes) =>
  Uint8Array.from({ length: codes.length / 2 }, (_, at) => (codes[2 * at] & 15) | ((codes[2 * at + 1] & 15) << 4));
const packScales = (values, rows) =>
  permute(values, [rows / 128, 8, 2, 4, 2, values.length / rows], [0, 5, 1, 3, 2, 4]);
const packFactor = (values, rows, columns, down) =>
  permute(values, [rows / 16, 2, 8, columns / 16, 2, 4, 2], [...(down ? [3, 0] : [0, 3]), 2, 5, 1, 4, 6]);

/** A random W4A4 layer: its file's tensors, and what it stands for. */
export function w4a4({
  fp4 = false,
  rows = 256,
  inputs = 256,
  rank = 32,
  dtype = 'bf16',
  old = false,
  byRow = false,
} = {}) {
  const random = new Random(rows + inputs);
  const [n, k] = [rows, inputs].map((size) => Math.ceil(size / 128) * 128);
  const group = fp4 ? 16 : 64;
  // Eighths and their like are exact in every dtype.
  const draw = (least, count, step) => least + (random.uint32() % count) * step;
  const codes = table(n, k, (row, at) => (row < rows && at < inputs ? draw(0, 16, 1) : 0));
  const scales = table(n, k / group, (row, at) =>
    row < rows && at * group < inputs ? (fp4 ? draw(0, 64, 1) : draw(1 / 64, 30, 1 / 256)) : fp4 ? 0x38 : 1,
  );
  const smooth = table(1, k, (_, at) => (at < inputs ? draw(0.5, 24, 1 / 8) : 1));
  const bias = table(1, n, (_, at) => (at < rows ? draw(-2, 32, 1 / 8) : 1));
  const outer = table(1, n, (_, at) => (!fp4 ? 1 : byRow ? 1 / (4 << (at >> 7)) : 0.375));
  const down = table(rank, k, (_, at) => (at < inputs ? draw(-0.25, 32, 1 / 64) : 0));
  const up = table(n, rank, (row) => (row < rows ? draw(-0.25, 32, 1 / 64) : 0));

  const floats = (values, shape) => Tensor.from(values, shape, dtype);
  const tensors = {
    qweight: {
      dtype: 'I8',
      shape: [n, k / 2],
      data: nibbles(permute(codes, [n / 128, 8, 2, 8, k / 64, 2, 4, 8], [0, 4, 1, 3, 6, 2, 5, 7])),
    },
    wscales: fp4
      ? {
          dtype: 'F8_E4M3',
          shape: [k / 16, n],
          data: Uint8Array.from(permute(scales, [n / 128, 4, 4, 8, k / 64, 4], [0, 4, 3, 2, 1, 5])),
        }
      : floats(packScales(scales, n), [k / 64, n]),
    bias: floats(packScales(bias, n), [n]),
    [old ? 'smooth' : 'smooth_factor']: floats(packScales(smooth, k), [k]),
    [old ? 'smooth_orig' : 'smooth_factor_orig']: floats(Array(k).fill(7), [k]),
    [old ? 'lora_down' : 'proj_down']: floats(packFactor(down, rank, k, true), [k, rank]),
    [old ? 'lora_up' : 'proj_up']: floats(packFactor(up, n, rank, false), [n, rank]),
    ...(fp4 && (byRow ? { wcscales: floats(packScales(outer, n), [n]) } : { wtscale: Tensor.from([0.375]) })),
  };
  const coded = (row, at) => {
    const [code, scale] = [codes[row * k + at], scales[(row * k) / group + Math.floor(at / group)]];
    return fp4
      ? (code < 8 ? 1 : -1) * E2M1[code % 8] * E4M3[scale] * outer[row]
      : (code < 8 ? code : code - 16) * scale;
  };
  const branch = (row, at) =>
    table(1, rank, (_, index) => up[row * rank + index] * down[index * k + at]).reduce((a, b) => a + b);
  const quantized = Tensor.from(
    table(rows, inputs, (row, at) => coded(row, at) / smooth[at]),
    [rows, inputs],
  );
  const weight = Tensor.from(
    table(rows, inputs, (row, at) => coded(row, at) / smooth[at] + branch(row, at)),
    [rows, inputs],
  );
  return { tensors, quantized, weight, bias: Tensor.from(bias.slice(0, rows)) };
}

/** A random W4A16 layer. With `parts`, it is stored as a modulation layer is. */
export function w4a16({ parts = 1, encoder = false } = {}) {
  const [n, k, group] = [24, 256, encoder ? 128 : 64];
  const random = new Random(parts);
  const codes = table(n, k, () => random.uint32() % 16);
  const [scales, zeros] = [1, 2].map((seed) => normal([n, k / group], seed, 'f16').toFloat32Array());
  const bias = table(1, n, () => (random.uint32() % 32) / 8);
  const interleave = (values) => permute([...values], [parts, n / parts, values.length / n], [1, 0, 2]);
  const byGroup = (values) =>
    Tensor.from(
      [...permute(interleave(values), [n, k / group], [1, 0]), ...Array((16 - k / group) * n).fill(0)],
      [16, n],
      'f16',
    );
  const data = nibbles(permute(interleave(codes), [n / 4, 4, k / 64, 2, 4, 8], [0, 2, 1, 3, 5, 4]));
  const raised = bias.map(
    (value, row) => value + (parts > 1 && [1, parts - 2].includes(Math.floor((row * parts) / n))),
  );
  const tensors = {
    qweight: encoder ? { dtype: 'I16', shape: [n / 4, k], data } : { dtype: 'I32', shape: [n / 4, k / 2], data },
    [encoder ? 'scales' : 'wscales']: byGroup(scales),
    [encoder ? 'scaled_zeros' : 'wzeros']: byGroup(zeros),
    bias: Tensor.from(interleave(raised), [n], 'f16'),
  };
  const weight = codes.map((code, at) => code * scales[Math.floor(at / group)] + zeros[Math.floor(at / group)]);
  return { tensors, weight: Tensor.from(weight, [n, k]), bias: Tensor.from(bias) };
}

export const named = (layers) =>
  Object.fromEntries(
    Object.entries(layers).flatMap(([name, { tensors }]) =>
      Object.entries(tensors).map(([role, tensor]) => [`${name}.${role}`, tensor]),
    ),
  );
