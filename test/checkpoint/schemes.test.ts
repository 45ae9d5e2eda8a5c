/** Files that are quantized already. Those in fixtures/schemes come from the tools' own code; see make_scheme_fixtures.py. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadLayers, loadTensors, Tensor } from '../../lib/index.js';
import { asTensor, decode, encode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { cliJson } from '../support/processes.js';
import { expectError, normal, product, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const NAMES = readdirSync(fixture('schemes')).flatMap((file) => /^([^.]+)\.safetensors$/.exec(file)?.[1] ?? []);

function folderOf(file, settings = undefined) {
  return writeFiles(newFolder(), {
    'model.safetensors': file,
    'config.json': JSON.stringify({ quantization_config: settings }),
  });
}

function open(name, change = (settings) => settings) {
  const { tensors: weights, metadata } = decode(fixture(`schemes/${name}.expected.safetensors`));
  const file = readFileSync(fixture(`schemes/${name}.safetensors`));
  return { weights, path: folderOf(file, change(JSON.parse(metadata.settings))) };
}

const filled = (dtype, shape, value, Elements = Uint8Array) => ({
  dtype,
  shape,
  data: new Elements(shape.reduce((a, b) => a * b, 1)).fill(value),
});
const floats = (shape, value) => filled('F32', shape, value, Float32Array);
/** Codes of 256. */
const fp8 = (shape) => filled('F8_E4M3', shape, 0x78);

test.each(NAMES.filter((name) => !name.includes('fp8')))('%s keeps its codes', async (name) => {
  const { weights, path } = open(name);
  const layers = await loadLayers(path);
  expect(Object.keys(layers).sort()).toEqual(Object.keys(weights).sort());
  // A table of 16 floats is rounded to int8. AutoRound stores its scales in f16, after it has used them.
  const limit = name.startsWith('bits') ? 0.005 : name.startsWith('auto') ? 2 ** -10 : 2 ** -22;
  for (const [own, layer] of Object.entries(layers))
    expect(relativeError(layer.dequantize().data, weights[own].data)).toBeLessThan(limit);
});

test.each([
  ['compressed-w4a16', 16, 2 ** -20],
  // A step is about a fortieth of the deviation at 8 bits, and FP4 leaves a tenth.
  ['compressed-w8a8', 8, 0.01],
  ['compressed-w8a8-static', 8, 0.01],
  ['compressed-nvfp4', 4, 0.12],
  ['compressed-nvfp4a16', 16, 2 ** -20],
])('%s runs with %d-bit activations', async (name, bits, limit) => {
  const { weights, path } = open(name);
  const { fc } = await loadLayers(path);
  const bias = asTensor(decode(fixture(`schemes/${name}.safetensors`)).tensors['fc.bias']);
  const x = normal([8, 96]);
  expect(fc.activationBits).toBe(bits);
  expect(relativeError(fc.forwardSync(x).data, product(x, asTensor(weights.fc), bias))).toBeLessThan(limit);
});

test('compressed-tensors gives each layer the group that names it, and follows its order of channels', async () => {
  const { tensors } = decode(fixture('schemes/compressed-w4a16.safetensors'));
  const groupOf = Int32Array.from({ length: 96 }, (_, channel) => channel % 3);
  const grid = (bits, targets) => ({ targets, weights: { num_bits: bits, strategy: 'group', group_size: 32 } });
  const settings = {
    quant_method: 'compressed-tensors',
    config_groups: { a: grid(8, ['Linear']), b: grid(4, ['re:.*(fc|other)$']) },
  };
  const plain = (await loadLayers(folderOf(encode(tensors), settings))).fc.dequantize().data;
  const file = encode({ ...tensors, 'fc.weight_g_idx': { dtype: 'I32', shape: [96], data: groupOf } });
  const scales = tensors['fc.weight_scale'].data;
  const scaleAt = (index, group) => scales[3 * Math.floor(index / 96) + group];
  const expected = plain.map((value, index) => (value / scaleAt(index, (index % 96) >> 5)) * scaleAt(index, index % 3));
  expect(relativeError((await loadLayers(folderOf(file, settings))).fc.dequantize().data, expected)).toBeLessThan(
    2 ** -22,
  );
  settings.config_groups.b.targets = ['re:(.*)*x'];
  await expectError(() => loadLayers(folderOf(file, settings)), 'DQ_UNSUPPORTED', 'target');
});

describe('FP8', () => {
  test.each(['compressed-fp8-blocks', 'torchao-fp8'])('%s is read with its scales', async (name) => {
    const { weights, path } = open(name);
    expect(relativeError((await loadTensors(path))['fc.weight'].data, weights.fc.data)).toBeLessThan(2 ** -22);
  });

  test.each([
    ['qscale_weight', floats([], 2 ** -12)],
    ['scale', filled('F8_E8M0', [1, 1], 115)],
    ['weight_scale_inv', floats([1, 1], 2 ** -12)],
    ['scale_weight', floats([1], 2 ** -12)],
  ])('a scale may be called %s', async (role, scale) => {
    const path = folderOf(encode({ 'fc.weight': fp8([4, 8]), [`fc.${role}`]: scale, 'fc.qscale_act': floats([], 3) }));
    expect((await loadTensors(path))['fc.weight'].data).toEqual(new Float32Array(32).fill(0.0625));
  });

  test("blocks have the config's size, where the shapes would suggest another", async () => {
    const file = encode({ 'fc.weight': fp8([384, 1]), 'fc.weight_scale_inv': Tensor.from([1, 2], [2, 1]) });
    const read = (block) => loadTensors(folderOf(file, { quant_method: 'fp8', weight_block_size: block }));
    expect((await read([192, 192]))['fc.weight'].data.indexOf(512)).toBe(192);
    await expectError(() => read([128, 128]), 'DQ_SHAPE_MISMATCH', '[128, 128]');
  });

  test('floats beside a scale of 1, or under a config that outlived its quantization, are floats', async () => {
    const file = encode({ 'fc.weight': floats([4, 8], 3), 'fc.scale_weight': floats([], 1) });
    expect((await loadTensors(folderOf(file, { quant_method: 'hqq' })))['fc.weight'].data[0]).toBe(3);
  });
});

const LAYER = 'model.layers.0.mlp.up_proj';
const halves = (shape) => filled('F16', shape, 0x3c00, Uint16Array);

test.each([
  ['LLM.int8', { weight: filled('I8', [16, 16], 1), SCB: floats([16], 1) }],
  ['HQQ', { W_q: halves([16, 4]), scale: halves([16, 1]), zero: halves([16, 1]) }],
  ['quanto', { 'weight._data': fp8([16, 16]), 'weight._scale': floats([16, 1], 2) }],
  ['torchao', { _weight_qdata: filled('I8', [16, 16], 1), _weight_scale: floats([16, 1], 2) }],
  ['MLX', { weight: filled('U32', [16, 2], 1, Uint32Array), scales: halves([16, 1]), biases: halves([16, 1]) }],
  ['ModelOpt', { weight: filled('U8', [16, 8], 1), weight_scale: fp8([16, 1]), weight_scale_2: floats([], 2) }],
  ['"higgs"', { weight: halves([16, 4]), scales: halves([16, 1]) }, { quant_method: 'higgs' }],
  ['"fp8"', { weight: fp8([16, 16]) }, { quant_method: 'fp8' }],
  ['weight_gain', { weight: fp8([16, 16]), weight_gain: floats([], 2) }],
  ['weight_scale', { weight: halves([16, 16]), weight_scale: floats([], 2) }],
  ['"paroquant"', { qweight: halves([16, 4]), scales: halves([1, 16]) }, { krot: 8, quant_method: 'paroquant' }],
])('a file is refused, naming %s', async (words, parts, settings = undefined) => {
  const tensors = Object.fromEntries(Object.entries(parts).map(([role, tensor]) => [`${LAYER}.${role}`, tensor]));
  const path = folderOf(encode({ ...tensors, 'model.layers.0.mlp.down_proj.weight': normal([16, 16]) }), settings);
  const { error } = await cliJson(['quantize', path, '-o', join(path, 'out')]);
  expect(error).toEqual({ code: 'DQ_UNSUPPORTED', message: expect.stringContaining(words) });
  expect(error.message).not.toContain('--include');
});

test('a rotation that runs with the model is refused', async () => {
  const transforms = { config_groups: { v: { apply: [{ location: 'weight_input' }, { location: 'input' }] } } };
  const { path } = open('compressed-w4a16', (settings) => ({ ...settings, transform_config: transforms }));
  await expectError(() => loadLayers(path), 'DQ_UNSUPPORTED', 'transform_config');
});

describe("GPTQ's zero points", () => {
  const GPTQ_MODEL = {
    method: 'gptq',
    quant_method: 'gptq',
    bits: 4,
    group_size: 32,
    pack_dtype: 'int32',
    lm_head: false,
  };

  /** With codes of 0 and scales of 1, a weight is minus its zero point. */
  async function zerosOf(word, settings) {
    const file = encode({
      'fc.qweight': filled('I32', [4, 8], 0, Uint32Array),
      'fc.qzeros': filled('I32', [1, 1], word, Uint32Array),
      'fc.scales': floats([1, 8], 1),
    });
    const { data } = (await loadLayers(folderOf(file, settings))).fc.dequantize();
    return Array.from({ length: 8 }, (_, row) => 0 - data[32 * row]).join('');
  }

  test('borrow across a word where GPTQModel wrote them, and nowhere else', async () => {
    expect(await zerosOf(0x77700707 - 0x11111111, { ...GPTQ_MODEL, sym: false })).toBe('70700777');
    expect(await zerosOf(0x666ff6f6, { quant_method: 'gptq', sym: false })).toBe('70700777');
  });

  test.each([
    [0x88888888, 'gptq', true, '8'],
    [0x77777777, 'gptq_v2', true, '8'],
    [0x88888888, 'gptq', false, '9'],
    [0x77777777, 'gptq_v2', false, '7'],
  ])('of %d under the label %s, with sym %s, are %s', async (word, format, sym, zero) => {
    expect(await zerosOf(word, { ...GPTQ_MODEL, checkpoint_format: format, sym })).toBe(zero.repeat(8));
  });

  test('rules may exclude layers, and what runs with the model is refused', async () => {
    expect(await zerosOf(0x77777777, { ...GPTQ_MODEL, dynamic: { '-:.*visual.*': {} } })).toBe('88888888');
    await expectError(() => zerosOf(0, { ...GPTQ_MODEL, rotation: 'hadamard' }), 'DQ_UNSUPPORTED', 'rotation');
    await expectError(
      () => zerosOf(0, { ...GPTQ_MODEL, dynamic: { '+:.*': { adapter: {} } } }),
      'DQ_UNSUPPORTED',
      'adapter',
    );
  });
});
