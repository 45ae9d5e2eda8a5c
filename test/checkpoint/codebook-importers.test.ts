/** Checkpoints that the packages aqlm and vptq packed and ran. fixtures/make_codebook_fixtures.py writes them. */
import { join } from 'node:path';
import { loadLayers, Tensor } from '../../lib/index.js';
import { asTensor, decode, encode, fixture, stored, temporaryFolders, writeFiles } from '../support/files.js';
import { describeOnGpus, GPUS } from '../support/gpus.js';
import { cli, cliJson } from '../support/processes.js';
import { expectError, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const AQLM = ['aqlm-2x8g8', 'aqlm-1x10g9', 'aqlm-3x9g16'];
const VPTQ = ['vptq-v6k1024', 'vptq-v12k128+64', 'vptq-unpacked'];
const expectedOf = (name) => decode(fixture(`codebooks/${name}.expected.safetensors`)).tensors;
function folderOf(name, configure = (settings) => ({ quantization_config: settings }), change = () => ({})) {
  const { tensors, metadata } = decode(fixture(`codebooks/${name}.safetensors`));
  return writeFiles(newFolder(), {
    'model.safetensors': encode({ ...tensors, ...change(tensors) }),
    'config.json': JSON.stringify({ model_type: 'llama', ...configure(JSON.parse(metadata.settings)) }),
  });
}
async function expectItsOutputs(name, device) {
  const { weight: decoded, x, y } = expectedOf(name);
  const layer = await (await loadLayers(folderOf(name)))['model.fc'].to(device);
  // The package vptq works in f32, and rounds a few times.
  expect(relativeError(layer.dequantize().data, decoded.data)).toBeLessThan((AQLM.includes(name) ? 1 : 8) * 2 ** -24);
  expect(relativeError(layer.forwardSync(await asTensor(x).to(device)).toFloat32Array(), y.data)).toBeLessThan(
    16 * 2 ** -24,
  );
}

test.each([...AQLM, ...VPTQ])('%s gives its weight and outputs', (name) => expectItsOutputs(name, 'cpu'));

describeOnGpus('on the test device', () => {
  test.each([...AQLM, ...VPTQ])('%s does too', (name) =>
    Promise.all(GPUS.map((device) => expectItsOutputs(name, device))),
  );
});

describe('AQLM', () => {
  test('early exports and bare files load alike', async () => {
    const usual = await stored((await loadLayers(folderOf(AQLM[0])))['model.fc']);
    for (const path of [
      folderOf(AQLM[0], ({ quant_method: _, ...aqlm }) => ({ aqlm })),
      fixture(`codebooks/${AQLM[0]}.safetensors`),
    ]) {
      expect(await stored((await loadLayers(path))['model.fc'])).toEqual(usual);
    }
  });

  test('one huge codeword makes the integer grid coarse, which raises a warning', async () => {
    const warnsWith = async (factor) => {
      const folder = folderOf(AQLM[0], undefined, (tensors) => {
        const codebooks = asTensor(tensors['model.fc.codebooks']);
        const data = codebooks.toFloat32Array();
        data[0] = factor * Math.max(...data);
        return { 'model.fc.codebooks': Tensor.from(data, codebooks.shape) };
      });
      const { status, stderr } = await cli([
        'quantize',
        folder,
        '-o',
        join(newFolder(), 'out'),
        '--activation-bits',
        '8',
      ]);
      return [status, stderr.includes('DQ_COARSE_CODEWORDS')];
    };
    expect([await warnsWith(1), await warnsWith(50)]).toEqual([
      [0, false],
      [0, true],
    ]);
  });

  test('they convert for the integer kernels, which scalar checkpoints do not', async () => {
    const output = join(newFolder(), 'out');
    const report = await cliJson(['quantize', folderOf(AQLM[0]), '-o', output, '--activation-bits', '8']);
    expect(report).toMatchObject({
      importedFrom: 'aqlm',
      keptTensors: 1,
      layers: [{ activationBits: 8, codebooks: 2 }],
    });
    const layer = (await loadLayers(output))['model.fc'];
    expect(await stored(layer)).toEqual(
      await stored((await loadLayers(folderOf(AQLM[0]), { activationBits: 8 }))['model.fc']),
    );
    const { x, y } = expectedOf(AQLM[0]);
    // Steps of about 1/18 of a weight, twice, and 1/50 of an input.
    expect(relativeError(layer.forwardSync(asTensor(x)).data, y.data)).toBeLessThan(0.03);
    for (const path of [output, fixture('imports/orbitquant-w4a4')]) {
      await expectError(() => loadLayers(path, { activationBits: 8 }), 'DQ_UNKNOWN_OPTION', 'AQLM');
    }
  });

  const withSettings = (changes) => (settings) => ({ quantization_config: { ...settings, ...changes } });
  const withCodes = (change) => (tensors) => ({
    'model.fc.codes': { ...tensors['model.fc.codes'], ...change(tensors['model.fc.codes']) },
  });
  test.each([
    [
      'an index outside its codebook',
      undefined,
      withCodes(({ data }) => ({ data: data.map((_, at) => (at === 40 ? 512 : 0)) })),
      'DQ_CORRUPT_FILE',
      'holds 512 in row 4',
    ],
    ['swapped axes', undefined, withCodes(() => ({ shape: [9, 20, 1] })), 'DQ_SHAPE_MISMATCH', 'codes'],
    ['settings that disagree', withSettings({ num_codebooks: 2 }), undefined, 'DQ_CORRUPT_FILE', 'num_codebooks is 2'],
    ['groups of rows', withSettings({ out_group_size: 2 }), undefined, 'DQ_UNSUPPORTED', 'out_group_size'],
    ['an unknown field', withSettings({ lifted: true }), undefined, 'DQ_UNSUPPORTED', 'lifted'],
  ])('%s is refused', (_, configure, change, code, words) =>
    expectError(() => loadLayers(folderOf(AQLM[1], configure, change)), code, words),
  );
});

describe('VPTQ', () => {
  const [PLAIN, FULL, UNPACKED] = VPTQ;
  const load = async (folder, options) => (await loadLayers(folder, options))['model.fc'];
  const withEntry = (changes) => (settings) => ({
    quantization_config: {
      ...settings,
      config_for_layers: { 'model.fc': { ...settings.config_for_layers['model.fc'], ...changes } },
    },
  });
  const withTensor = (role, change) => (tensors) => ({
    [`model.fc.${role}`]: { ...tensors[`model.fc.${role}`], ...change(tensors[`model.fc.${role}`]) },
  });
  const withElement = (role, value) => withTensor(role, ({ data }) => ({ data: data.with(2, value) }));

  test.each([
    [
      'shared entries',
      ({ config_for_layers: layers, ...rest }) => ({
        quantization_config: { ...rest, config_for_layers: {}, shared_layer_config: { fc: layers['model.fc'] } },
      }),
    ],
    ['a multimodal model', (settings) => ({ text_config: { quantization_config: settings } })],
    ['version 0.0.4', (settings) => ({ quantization_config: settings.config_for_layers })],
    ['version 0.0.3', (settings) => ({ quant_config: settings.config_for_layers })],
  ])('the config of %s loads alike', async (_, configure) => {
    expect(await stored(await load(folderOf(FULL, configure)))).toEqual(await stored(await load(folderOf(FULL))));
  });

  test('a field of 32 bits has the main index below the residual one', async () => {
    const entry = {
      in_features: 2,
      out_features: 1,
      vector_lens: [-1, 1],
      num_centroids: [-1, 65536],
      num_res_centroids: [-1, 65536],
      group_num: 1,
      group_size: 2,
      is_indice_packed: true,
    };
    const counting = (step) => ({
      dtype: 'F32',
      shape: [1, 65536],
      data: Float32Array.from({ length: 65536 }, (_, index) => index * step),
    });
    const folder = writeFiles(newFolder(), {
      'config.json': JSON.stringify({ quant_config: { 'model.fc': entry } }),
      'model.safetensors': encode({
        'model.fc.indices': { dtype: 'I32', shape: [1, 1, 2], data: Uint32Array.of(0xffab1234, 0x0001ffff) },
        'model.fc.centroids.weight': counting(1),
        'model.fc.res_centroids.weight': counting(-2),
      }),
    });
    expect([...(await load(folder)).dequantize().data]).toEqual([0x1234 - 2 * 0xffab, 0xffff - 2]);
  });

  test('a norm along rows scales and offsets each output', async () => {
    const column = (value) => ({
      dtype: 'F32',
      shape: [21],
      data: Float32Array.from({ length: 21 }, (_, row) => value(row)),
    });
    const norm = () => ({
      'model.fc.weight_scale': column((row) => row - 3),
      'model.fc.weight_bias': column((row) => 1 / (row + 1)),
    });
    const layer = await load(folderOf(PLAIN, withEntry({ enable_norm: true, norm_dim: 1 }), norm));
    const expected = expectedOf(PLAIN).weight.data.map(
      (value, at) => value * (Math.floor(at / 23) - 3) + 1 / (Math.floor(at / 23) + 1),
    );
    expect(relativeError(layer.dequantize().data, expected)).toBeLessThan(4 * 2 ** -24);
  });

  test('they convert for the integer kernels', async () => {
    const output = join(newFolder(), 'out');
    const report = await cliJson(['quantize', folderOf(FULL), '-o', output, '--activation-bits', '8']);
    expect(report).toMatchObject({
      importedFrom: 'vptq',
      keptTensors: 1,
      layers: [{ activationBits: 8, residualBits: 6 }],
    });
    const { x, y } = expectedOf(FULL);
    expect(relativeError((await load(output)).forwardSync(asTensor(x)).data, y.data)).toBeLessThan(0.01);
  });

  test.each([
    [
      'an index outside its codebook',
      UNPACKED,
      undefined,
      withElement('indices', 32),
      'DQ_CORRUPT_FILE',
      'outside a codebook of 32',
    ],
    [
      'such an outlier index',
      UNPACKED,
      undefined,
      withElement('outlier_indices', 40),
      'DQ_CORRUPT_FILE',
      'outlier_indices',
    ],
    ['a bad permutation', FULL, undefined, withElement('perm', 999), 'DQ_CORRUPT_FILE', 'no permutation'],
    [
      'an infinite centroid',
      PLAIN,
      undefined,
      withElement('centroids.weight', 0x7c00),
      'DQ_INVALID_LAYER',
      'NaN or infinity',
    ],
    ['sizes that do not add up', FULL, withEntry({ group_size: 22 }), undefined, 'DQ_CORRUPT_FILE', '3 groups of 22'],
    [
      'another size of codebook',
      PLAIN,
      withEntry({ num_centroids: [-1, 1000] }),
      undefined,
      'DQ_CORRUPT_FILE',
      'powers of two',
    ],
    ['another length', PLAIN, withEntry({ vector_lens: [-1, 8] }), undefined, 'DQ_SHAPE_MISMATCH', 'indices'],
    ['a tensor that the config lacks', FULL, withEntry({ enable_perm: false }), undefined, 'DQ_UNSUPPORTED', 'perm'],
    ['a missing tensor', PLAIN, withEntry({ bias: true }), undefined, 'DQ_CORRUPT_FILE', 'bias'],
    [
      'vectors along rows',
      PLAIN,
      withEntry({ vector_quant_dim: 'in' }),
      undefined,
      'DQ_UNSUPPORTED',
      'vector_quant_dim',
    ],
    ['no config', PLAIN, () => ({}), undefined, 'DQ_CORRUPT_FILE', 'quantization_config'],
  ])('%s is refused', (_, name, configure, change, code, words) =>
    expectError(() => load(folderOf(name, configure, change)), code, words),
  );
});
