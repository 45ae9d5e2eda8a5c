/** The checkpoints and what they stand for come from the tools' own code; see make_import_fixtures.py. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadLayers, Tensor } from '../../lib/index.js';
import { asTensor, decode, encode, fixture, stored, temporaryFolders, writeFiles } from '../support/files.js';
import { cliJson } from '../support/processes.js';
import { expectError, expectWithin, normal, product, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const expectedOf = (name) => decode(fixture(`imports/${name}.expected.safetensors`)).tensors;

describe('GPTQ and AWQ', () => {
  /** A transformers folder, with some of the fixture's settings and tensors changed. */
  function folderOf(name, settings = {}, change = (tensors) => tensors) {
    const { tensors, metadata } = decode(fixture(`imports/${name}.safetensors`));
    const config = { model_type: 'llama', quantization_config: { ...JSON.parse(metadata.settings), ...settings } };
    return writeFiles(newFolder(), {
      'model.safetensors': encode(change(tensors)),
      'config.json': JSON.stringify(config),
    });
  }

  test.each(['gptq-2', 'gptq-3', 'gptq-4', 'gptq-8', 'awq'])(
    '%s gives the weight that was packed, exactly',
    async (name) => {
      const { weight, bias } = expectedOf(name);
      const { 'model.fc': layer, ...others } = await loadLayers(folderOf(name));
      expect([layer.method, layer.activationBits, others]).toEqual([name.split('-')[0], 16, {}]);
      expect(layer.dequantize().data.map((value) => value + 0)).toEqual(weight.data.map((value) => value + 0));
      const x = normal([3, 96]);
      expect(relativeError(layer.forwardSync(x).data, product(x, asTensor(weight), asTensor(bias)))).toBeLessThan(
        16 * 2 ** -24,
      );
    },
  );

  test.each(['gptq-4', 'awq'])('%s keeps its weight on the integer kernels', async (name) => {
    const { weight, bias } = expectedOf(name);
    const { 'model.fc': layer } = await loadLayers(folderOf(name), { activationBits: 8 });
    expect(layer.describeKernel(9)).toMatch(/int8 GEMM/);
    expect(layer.dequantize().data.map((value) => value + 0)).toEqual(weight.data.map((value) => value + 0));
    const x = normal([9, 96]);
    // A step is at most 1/127 of three deviations, and rounding errs by 0.29 of it.
    expect(relativeError(layer.forwardSync(x).data, product(x, asTensor(weight), asTensor(bias)))).toBeLessThan(0.007);
  });

  test.each(['gptq-4', 'awq'])('%s is recognised by its shapes alone, and by its own settings file', async (name) => {
    const expected = await stored((await loadLayers(folderOf(name)))['model.fc']);
    const file = readFileSync(fixture(`imports/${name}.safetensors`));
    const settings =
      name === 'awq'
        ? { 'quant_config.json': '{"w_bit": 4, "q_group_size": 32, "version": "GEMM"}' }
        : { 'quantize_config.json': '{"bits": 4}' };
    for (const path of [
      fixture(`imports/${name}.safetensors`),
      writeFiles(newFolder(), { 'model.safetensors': file, ...settings }),
    ]) {
      expect(await stored((await loadLayers(path))['model.fc'])).toEqual(expected);
    }
  });

  test("GPTQ's second format stores its zero points as they are, and symmetric ones are dropped", async () => {
    const withZeros = (word) => (tensors) => ({
      ...tensors,
      'model.fc.qzeros': { ...tensors['model.fc.qzeros'], data: new Uint32Array(12).fill(word) },
    });
    const first = await stored((await loadLayers(folderOf('gptq-4', {}, withZeros(0x77777777))))['model.fc']);
    expect(
      await stored(
        (await loadLayers(folderOf('gptq-4', { checkpoint_format: 'gptq_v2' }, withZeros(0x88888888))))['model.fc'],
      ),
    ).toEqual(first);
    expect(first.zeros).toBeUndefined();
  });

  test('inspect and quantize know them', async () => {
    const [input, output] = [folderOf('gptq-3'), join(newFolder(), 'out')];
    expect(await cliJson(['inspect', input])).toMatchObject({
      format: 'gptq',
      layers: [{ weightBits: 3, groupSize: 64 }],
      tensors: [{ name: 'model.norm.weight' }],
    });
    expect(await cliJson(['quantize', input, '-o', output])).toMatchObject({ importedFrom: 'gptq', keptTensors: 1 });
    expect(await stored((await loadLayers(output))['model.fc'])).toEqual(
      await stored((await loadLayers(input))['model.fc']),
    );
  });

  test.each([
    ['gptq-4', { rotation: 'hadamard' }, undefined, 'DQ_UNSUPPORTED', '"rotation"'],
    ['gptq-4', { checkpoint_format: 'marlin' }, undefined, 'DQ_UNSUPPORTED', 'marlin'],
    ['gptq-4', { dynamic: { '+:.*': { bits: 8 } } }, undefined, 'DQ_UNSUPPORTED', 'dynamic'],
    ['gptq-4', { quant_method: 'hqq' }, undefined, 'DQ_UNSUPPORTED', 'hqq'],
    ['gptq-4', { bits: 8 }, undefined, 'DQ_CORRUPT_FILE', '4 bits'],
    ['gptq-4', { group_size: 128 }, undefined, 'DQ_CORRUPT_FILE', '3 groups'],
    [
      'gptq-4',
      {},
      { 'model.fc.g_idx': { dtype: 'I32', shape: [96], data: new Int32Array(96).fill(-1) } },
      'DQ_UNSUPPORTED',
      'g_idx',
    ],
    ['gptq-4', {}, { 'model.fc.perm': normal([96]) }, 'DQ_UNSUPPORTED', 'model.fc.perm'],
    ['gptq-4', {}, { 'model.fc.rotation.matrix': normal([96]) }, 'DQ_UNSUPPORTED', 'model.fc.rotation.matrix'],
    ['awq', { version: 'gemv' }, undefined, 'DQ_UNSUPPORTED', 'gemv'],
    [
      'awq',
      {},
      { 'model.fc.scales': Tensor.from(Array(96).fill(Number.NaN), [3, 32], 'f16') },
      'DQ_INVALID_LAYER',
      'scales',
    ],
  ])('%s with %j is refused by name', (name, settings, added, code, words) =>
    expectError(() => loadLayers(folderOf(name, settings, (tensors) => ({ ...tensors, ...added }))), code, words),
  );
});

describe('orbitquant', () => {
  const filesOf = (name) =>
    Object.fromEntries(
      readdirSync(fixture(`imports/${name}`)).map((file) => [file, readFileSync(fixture(`imports/${name}/${file}`))]),
    );
  const settingsOf = (files, change = {}) => ({ ...JSON.parse(files['quantization_config.json']), ...change });
  /** As save_pretrained leaves it: no side files and no manifest. */
  const pretrained = (name, change = {}) => {
    const files = filesOf(name);
    return writeFiles(newFolder(), {
      'model.safetensors': files['model.safetensors'],
      'config.json': JSON.stringify({ quantization_config: settingsOf(files, change) }),
    });
  };

  test.each([
    // The share by which integer levels miss the centroids.
    ['orbitquant-w4a4', { fc192: 4, fc40: 4 }, 0.01],
    ['orbitquant-w2a3', { fc128: 4 }, 0.01],
    // A step of 1/127 of the top centroid, which is at 4 deviations.
    ['orbitquant-w8a6', { fc64: 8 }, 4.6 / 127 / 12 ** 0.5],
  ])("%s has the package's weights and its error", async (name, bits, tolerance) => {
    const [layers, expected] = [await loadLayers(fixture(`imports/${name}`)), expectedOf(name)];
    expect(Object.keys(layers).sort()).toEqual([...Object.keys(bits), 'modulation'].sort());
    for (const [key, weightBits] of Object.entries(bits)) {
      expect(layers[key].weightBits).toBe(weightBits);
      expect(relativeError(layers[key].dequantize().data, expected[`${key}.weight`].data)).toBeLessThan(tolerance);
      const [y, theirs, exact] = [
        layers[key].forwardSync(asTensor(expected[`${key}.x`])).data,
        expected[`${key}.y`].data,
        expected[`${key}.exact`].data,
      ];
      // Values near a boundary take the other level, which is as good. 72 outputs leave this much to chance.
      expectWithin(relativeError(y, exact), relativeError(theirs, exact), 0.2);
      expect(relativeError(y, theirs)).toBeLessThan(relativeError(theirs, exact));
    }
    // The package runs these in bf16.
    const y = layers.modulation.forwardSync(asTensor(expected['modulation.x']));
    expect(relativeError(y.data, expected['modulation.y'].data)).toBeLessThan(2 * 2 ** -8);
  });

  test.each(['orbitquant-w4a4', 'orbitquant-w8a6'])('%s needs no side files', async (name) => {
    const [made, read] = [await loadLayers(pretrained(name)), await loadLayers(fixture(`imports/${name}`))];
    const expected = expectedOf(name);
    for (const key of Object.keys(read).filter((each) => each !== 'modulation')) {
      const error = (layers) => relativeError(layers[key].dequantize().data, expected[`${key}.weight`].data);
      expectWithin(error(made), error(read), 0.1);
    }
  });

  test('mixed widths need the manifest, or the shapes', async () => {
    await expectError(() => loadLayers(pretrained('orbitquant-w2a3')), 'DQ_UNSUPPORTED', 'mixed widths');
    expect((await loadLayers(pretrained('orbitquant-w2a3'), { shapes: { fc128: [9, 128] } })).fc128.weightBits).toBe(4);
  });

  test('inspect and quantize know an artifact', async () => {
    const [input, output] = [fixture('imports/orbitquant-w4a4'), join(newFolder(), 'out')];
    expect(await cliJson(['inspect', input])).toMatchObject({
      format: 'orbitquant',
      layers: [{ name: 'fc40' }, { name: 'fc192' }, { inFeatures: 80 }],
    });
    expect(await cliJson(['quantize', input, '-o', output])).toMatchObject({ importedFrom: 'orbitquant' });
    expect(await stored((await loadLayers(output)).fc192)).toEqual(await stored((await loadLayers(input)).fc192));
  });

  test.each([
    [{ rotation_rounds: 2 }, 'rotation_rounds'],
    [{ fused_layout: { version: 1 } }, 'fused_layout'],
    [{ codebook_version: undefined }, 'codebook_version 1'],
    [{ block_size: 48 }, 'block_size'],
  ])('the settings %j are refused by name', (change, words) =>
    expectError(() => loadLayers(pretrained('orbitquant-w4a4', change)), 'DQ_UNSUPPORTED', words),
  );

  test('an unknown tensor, a damaged file and missing settings are named', async () => {
    const files = filesOf('orbitquant-w4a4');
    const { tensors } = decode(fixture('imports/orbitquant-w4a4/model.safetensors'));
    const withModel = (model) => loadLayers(writeFiles(newFolder(), { ...files, 'model.safetensors': model }));
    await expectError(() => withModel(encode({ ...tensors, 'fc40.gain': normal([9]) })), 'DQ_UNSUPPORTED', 'fc40.gain');
    await expectError(() => withModel(encode({ ...tensors, 'fc40.bias': normal([9]) })), 'DQ_CORRUPT_FILE', 'checksum');
    await expectError(
      () => loadLayers(writeFiles(newFolder(), { 'model.safetensors': files['model.safetensors'] })),
      'DQ_NOT_FOUND',
      'quantization_config.json',
    );
  });
});
