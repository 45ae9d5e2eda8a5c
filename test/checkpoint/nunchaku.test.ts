import { join } from 'node:path';
import * as layout from '../../lib/checkpoint/importers/nunchaku-layout.js';
import { loadLayers, Tensor } from '../../lib/index.js';
import { encode, stored, temporaryFolders, writeFiles } from '../support/files.js';
import { named, w4a4, w4a16 } from '../support/nunchaku.js';
import { cliJson } from '../support/processes.js';
import { misses } from '../support/reference.js';
import { expectError, normal, product, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const SHIFT = 0.171875;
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
