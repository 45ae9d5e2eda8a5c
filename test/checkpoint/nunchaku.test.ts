/** The files are packed here by reshaping and permuting axes, and not with the importer's index formulas. */
import { join } from 'node:path';
import * as layout from '../../lib/checkpoint/importers/nunchaku-layout.js';
import { Random } from '../../lib/core/random.js';
import { loadLayers, Tensor } from '../../lib/index.js';
import { decode, encode, fixture, stored, temporaryFolders, writeFiles } from '../support/files.js';
import { cliJson } from '../support/processes.js';
import { misses } from '../support/reference.js';
import { expectError, normal, product, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6];
const E4M3 = decode(fixture('fp8.safetensors')).tensors.e4m3.data;
const SHIFT = 0.171875;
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
function w4a4({ fp4 = false, rows = 256, inputs = 256, rank = 32, dtype = 'bf16', old = false, byRow = false } = {}) {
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
function w4a16({ parts = 1, encoder = false } = {}) {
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

const named = (layers) =>
  Object.fromEntries(
    Object.entries(layers).flatMap(([name, { tensors }]) =>
      Object.entries(tensors).map(([role, tensor]) => [`${name}.${role}`, tensor]),
    ),
  );
const fileOf = (layers, metadata = undefined) =>
  join(writeFiles(newFolder(), { 'svdq.safetensors': encode(named(layers), metadata) }), 'svdq.safetensors');

test("the layout gives the check values that were derived from Nunchaku's packer", () => {
  const nibble = (row, channel) => 8 * layout.weightWord(row, channel >> 3, 256) + (channel % 8);
  expect([nibble(1, 0), nibble(8, 0), nibble(0, 32), nibble(203, 173)]).toEqual([128, 16, 8, 53693]);
  expect([layout.vectorIndex(203), layout.int4ScaleIndex(203, 2, 256), layout.fp4ScaleIndex(203, 10, 256)]).toEqual([
    199, 839, 3290,
  ]);
  expect([layout.upIndex(203, 21, 32), layout.downIndex(21, 173, 32), layout.awqNibble(203, 173, 256)]).toEqual([
    6517, 5555, 51957,
  ]);
  expect([...Array(16).keys()].map(layout.vectorIndex)).toEqual([0, 1, 4, 5, 8, 9, 12, 13, 2, 3, 6, 7, 10, 11, 14, 15]);
});

test.each([
  {},
  { old: true, dtype: 'f16', rank: 48, rows: 128, inputs: 384 },
  { rows: 200, inputs: 150, rank: 16 },
  { fp4: true },
  { fp4: true, byRow: true, rows: 384, inputs: 128 },
  { fp4: true, rows: 130, inputs: 200, rank: 16 },
])('a W4A4 layer with %j converts exactly and runs', async (settings) => {
  const source = w4a4(settings);
  const { fc: layer } = await loadLayers(fileOf({ fc: source }));
  expect([layer.outFeatures, layer.inFeatures]).toEqual(source.weight.shape);
  expect(relativeError(layer.dequantize().data, source.weight.data)).toBeLessThan(4 * 2 ** -24);
  const file = await stored(layer);
  expect(file).toMatchObject({
    method: 'svdquant',
    activationFormat: settings.fp4 ? 'nvfp4' : 'int',
    rank: settings.rank ?? 32,
  });
  expect(layer.forwardSync(Tensor.zeros([layer.inFeatures])).data).toEqual(source.bias.data);
  const x = normal([2, layer.inFeatures]);
  expect(misses(file, x.data, layer.forwardSync(x).data)).toEqual([]);
});

test('INT4 layers after a GELU are shifted and unsigned, by their names or as the caller says', async () => {
  const source = w4a4({ rows: 128, inputs: 128 });
  const names = [
    'transformer_blocks.0.mlp_fc2',
    'transformer_blocks.0.img_mlp.net.2',
    'transformer_blocks.0.mlp_fc1',
    'mid_block.attentions.0.transformer_blocks.0.ff.net.2',
  ];
  const path = fileOf({
    ...Object.fromEntries(names.map((name) => [name, source])),
    'transformer_blocks.1.mlp_fc2': w4a4({ fp4: true, rows: 128, inputs: 128 }),
  });
  const shifted = async (options) => {
    const layers = await Promise.all(
      Object.entries(await loadLayers(path, options)).map(async ([name, layer]) => [name, await stored(layer)]),
    );
    return layers
      .filter(([, { shift, activationFormat }]) => shift === SHIFT && activationFormat === 'int-unsigned')
      .map(([name]) => name);
  };
  expect(await shifted()).toEqual([names[1], names[0]]);
  expect(await shifted({ unsignedLayers: ['mlp_fc1'] })).toEqual([names[2]]);
  expect(await shifted({ unsignedLayers: [] })).toEqual([]);

  // Only the 4-bit path sees the shift, and the stored bias is what cancels it.
  const x = Tensor.from(
    normal([8, 128]).data.map((value) => Math.max(value, -0.17)),
    [8, 128],
  );
  const response = product(Tensor.from(Array(128).fill(SHIFT), [1, 128]), source.quantized);
  const expected = product(x, source.weight, source.bias).map((value, index) => value + response[index % 128]);
  const y = (await loadLayers(path))[names[0]].forwardSync(x).data;
  expect(relativeError(y, expected)).toBeLessThan(0.5 * relativeError(y, product(x, source.weight, source.bias)));
});

test.each([
  ['fc', {}],
  ['transformer_blocks.0.norm1.linear', { parts: 6 }],
  ['single_transformer_blocks.0.norm.linear', { parts: 3 }],
  ['encoder.block.0.layer.0.SelfAttention.q', { encoder: true }],
])("the W4A16 layer %s is the model's own layer again", async (name, settings) => {
  const source = w4a16(settings);
  const layer = (await loadLayers(fileOf({ [name]: source })))[name];
  expect(layer.dequantize().data).toEqual(source.weight.data);
  for (const x of [normal([1, 256]), normal([5, 256])]) {
    expect(relativeError(layer.forwardSync(x).data, product(x, source.weight, source.bias))).toBeLessThan(
      32 * 2 ** -24,
    );
  }
});

test('a sparse layer is not taken for a padded one', async () => {
  const { qweight } = w4a4({ rows: 128, inputs: 128 }).tensors;
  const tensors = {
    qweight: { ...qweight, data: new Uint8Array(8192).with(64, 3) },
    wscales: Tensor.from(Array(256).fill(1), [2, 128], 'bf16'),
  };
  const { data, shape } = (await loadLayers(fileOf({ fc: { tensors } }))).fc.dequantize();
  expect([shape, data[128], data.filter(Boolean).length]).toEqual([[128, 128], 3, 1]);
});

test('the caller can give the size that padding hides', async () => {
  const path = fileOf({ fc: w4a4({ rows: 200, inputs: 150, rank: 16 }) });
  expect((await loadLayers(path, { shapes: { fc: [201, 160] } })).fc).toMatchObject({
    outFeatures: 201,
    inFeatures: 160,
  });
  await expectError(() => loadLayers(path, { shapes: { fc: [100, 160] } }), 'DQ_SHAPE_MISMATCH', '[256, 256]');
  await expectError(() => loadLayers(path, { shapes: { other: [1, 1] } }), 'DQ_UNMATCHED_KEYS', 'other');
  await expectError(() => loadLayers(path, { shapes: { fc: 3 } }), 'DQ_INVALID_ARGUMENT', 'shapes');
});

test('inspect names the format, and quantize converts a file or an older folder', async () => {
  const layers = { a: w4a4({ rows: 128, inputs: 128 }), b: w4a16() };
  const floats = { 'x_embedder.weight': normal([4, 4]) };
  const settings = {
    method: 'svdquant',
    rank: 32,
    weight: { dtype: 'int4', group_size: 64, scale_dtype: null },
    activation: { dtype: 'int4' },
  };
  const metadata = { config: '{"num_layers": 1}', quantization_config: JSON.stringify(settings) };
  const single = join(writeFiles(newFolder(), { svdq: encode({ ...named(layers), ...floats }, metadata) }), 'svdq');
  const folder = writeFiles(newFolder(), {
    'transformer_blocks.safetensors': encode(named(layers)),
    'unquantized_layers.safetensors': encode(floats),
    'config.json': metadata.config,
  });
  for (const input of [single, folder]) {
    const output = join(newFolder(), 'out');
    const listing = {
      layers: [
        { name: 'a', rank: 32 },
        { name: 'b', method: 'awq' },
      ],
      tensors: [{ name: 'x_embedder.weight' }],
      config: { num_layers: 1 },
    };
    expect(await cliJson(['inspect', input])).toMatchObject({ format: 'nunchaku', ...listing });
    expect(await cliJson(['quantize', input, '-o', output])).toMatchObject({
      importedFrom: 'nunchaku',
      keptTensors: 1,
    });
    expect(await cliJson(['inspect', output])).toMatchObject({ format: 'dq-kernels', ...listing });
    for (const name of ['a', 'b'])
      expect(await stored((await loadLayers(output))[name])).toEqual(await stored((await loadLayers(input))[name]));
  }
  expect(
    (await cliJson(['quantize', single, '-o', join(folder, 'out'), '--weight-bits', '3'])).error.message,
  ).toContain('already quantized');
});

describe('a file is refused', () => {
  const { tensors } = w4a4({ rows: 128, inputs: 128 });
  const without = (role) => Object.fromEntries(Object.entries(tensors).filter(([name]) => name !== role));

  test.each([
    [{ ...tensors, ascales: normal([4]) }, 'DQ_UNSUPPORTED', 'fc.ascales'],
    [{ ...tensors, smooth: tensors.smooth_factor }, 'DQ_CORRUPT_FILE', 'same role'],
    [without('proj_up'), 'DQ_CORRUPT_FILE', 'fc.proj_up'],
    [{ ...tensors, wscales: normal([1, 128], 1, 'bf16') }, 'DQ_SHAPE_MISMATCH', 'fc.wscales'],
    [{ ...tensors, qweight: { ...tensors.qweight, dtype: 'U8' } }, 'DQ_UNSUPPORTED', 'fc.qweight'],
    [{ ...tensors, qweight: { ...tensors.qweight, shape: [64, 128] } }, 'DQ_CORRUPT_FILE', 'multiple of 128'],
    [{ ...tensors, smooth_factor: Tensor.zeros([128], 'bf16') }, 'DQ_INVALID_LAYER', 'smooth'],
  ])('for a tensor that is unknown, missing or wrong, case %#', (own, code, words) =>
    expectError(() => loadLayers(fileOf({ fc: { tensors: own } })), code, words),
  );

  test.each([
    [{ hadamard: true }, 'hadamard'],
    [{ method: 'quarot' }, 'quarot'],
    [{ weight: { dtype: 'int8' } }, 'int8'],
    [{ activation: { zero_point: true } }, 'zero_point'],
  ])('for the settings %j', (settings, words) =>
    expectError(
      () => loadLayers(fileOf({ fc: { tensors } }, { quantization_config: JSON.stringify(settings) })),
      'DQ_UNSUPPORTED',
      words,
    ),
  );
});
