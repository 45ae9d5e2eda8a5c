/** AQLM and LiftUQ. The native tests cover their searches, and the conformance suite their kernels. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Gpt2, loadLayers, QLinear, saveLayers, Tensor } from '../lib/index.js';
import { PROJECTIONS } from '../lib/methods/liftuq/projections.js';
import { asTensor, decode, encode, fixture, stored, temporaryFolders, writeFiles } from './support/files.js';
import { describeOnGpus, GPUS } from './support/gpus.js';
import { cli, cliJson, node } from './support/processes.js';
import { correlated, errorOf, expectError, expectSameBits, normal, product, relativeError, withOutliers } from './support/tensors.js';

const newFolder = temporaryFolders();
const weight = normal([256, 512]);
const small = normal([40, 100]);
const squaredError = (layer, original = weight) => relativeError(layer.dequantize().data, original.data) ** 2;
const METHODS = [{ method: 'aqlm' }, { method: 'liftuq' }];

describe.each(METHODS)('$method', (options) => {
  test('with float activations it is x times dequantize(), by tables and by tiles', async () => {
    const bias = normal([40], 3);
    using layer = await QLinear.quantize(small, { ...options, bias, calibration: withOutliers([200, 100]) });
    for (const tokens of [1, 2, 20]) {
      const x = normal([tokens, 100], 2);
      // A random walk of one rounding per term, on either side.
      expect(relativeError(layer.forwardSync(x).data, product(x, layer.dequantize(), bias))).toBeLessThan(2 * 128 ** 0.5 * 2 ** -24);
    }
  });

  test('8-bit activations add little error, and the batch size changes no bit', async () => {
    const [exact, fast] = await Promise.all([16, 8].map((activationBits) => QLinear.quantize(weight, { ...options, activationBits })));
    const x = normal([130, 512], 2);
    expect(errorOf(fast, x, weight) / errorOf(exact, x, weight)).toBeLessThan(1.01);
    expect([fast.describeKernel(1), fast.describeKernel(16)]).toEqual([expect.stringContaining('lookup'), expect.stringContaining('int8 GEMM')]);
    const all = fast.forwardSync(x).data;
    for (const tokens of [1, 3, 16]) {
      expect(fast.forwardSync(Tensor.from(x.data.subarray(0, tokens * 512), [tokens, 512])).data).toEqual(all.subarray(0, tokens * 256));
    }
  });

  test('calibration at least halves the error on held-out correlated inputs', async () => {
    const [blind, calibrated] = await Promise.all([undefined, correlated([2048, 512], 2)].map((calibration) => QLinear.quantize(weight, { ...options, calibration })));
    const x = correlated([64, 512], 3);
    expect(errorOf(calibrated, x, weight)).toBeLessThan(errorOf(blind, x, weight) / 2);
  });

  test('a seed gives the same bytes on any number of threads, and they load', async () => {
    const folder = newFolder();
    const input = writeFiles(folder, { 'model.safetensors': encode({ 'fc.weight': small }) });
    const run = async (name, threads, seed) => {
      const args = ['quantize', input, '-o', join(newFolder(), name), '--include', 'fc', '--method', options.method, '--seed', seed];
      expect((await cli(args, { env: { DQ_THREADS: threads } })).status).toBe(0);
      return args[3];
    };
    const paths = [await run('a', '1', '0'), await run('b', '3', '0'), await run('c', '3', '1')];
    const [first, second, third] = paths.map((path) => readFileSync(path));
    expect([first.equals(second), first.equals(third)]).toEqual([true, false]);
    expect(await stored((await loadLayers(paths[0])).fc)).toEqual(await stored(await QLinear.quantize(small, options)));
  });

  test.each([1e-30, 1e30])('weights of size %d with a row of zeros are coded as well as any', async (size) => {
    const scaled = Tensor.from(small.data.map((value, index) => (index < 100 ? 0 : value * size)), small.shape);
    using layer = await QLinear.quantize(scaled, options);
    expect(layer.dequantize().data.subarray(0, 100).every((value) => value === 0)).toBe(true);
    expect(squaredError(layer, scaled)).toBeLessThan(0.11);
  });

  test('a weight of zeros stays zeros', async () => {
    using layer = await QLinear.quantize(Tensor.zeros([40, 100]), { ...options, activationBits: 8, calibration: normal([200, 100]) });
    expect(layer.forwardSync(normal([100])).data.every((value) => value === 0)).toBe(true);
  });

  test('it reports progress, and stops when aborted', async () => {
    const controller = new AbortController();
    const fitting = QLinear.quantize(normal([1024, 2048]), { ...options, signal: controller.signal, onProgress: () => controller.abort() });
    await expectError(() => fitting, 'DQ_ABORTED');
  });

  test('a singular Hessian is damped, with one warning', async () => {
    const script = `
      const { QLinear, Tensor } = require('./dist');
      const wave = (rows) => Tensor.from(Float32Array.from({ length: rows * 64 }, (_, at) => Math.sin(at * at)), [rows, 64]);
      const fit = () => QLinear.quantize(wave(64), { method: '${options.method}', calibration: wave(5) });
      fit().then(fit).then((layer) => console.log(layer.dequantize().data.every(Number.isFinite)));`;
    const { stdout, stderr } = await node(['-e', script]);
    expect([stdout, stderr.match(/DQ_SINGULAR_HESSIAN.*5 tokens for 64 channels/g)?.length]).toEqual(['true\n', 1]);
  });

  test('a whole model takes it, saves and loads', async () => {
    using model = await Gpt2.load(fixture('gpt2'));
    await model.quantize({ ...options, activationBits: 8 });
    const path = join(newFolder(), 'model.safetensors');
    await model.save(path);
    expectSameBits(await (await Gpt2.load(path)).logits([1, 2, 3]), await model.logits([1, 2, 3]));
  });
});

describe('aqlm', () => {
  test('on Gaussian weights, 2x8 is below 0.11, and more bits, a wider beam or more rounds each do better', async () => {
    const errorWith = async (options) => squaredError(await QLinear.quantize(weight, { method: 'aqlm', ...options }));
    const usual = await errorWith({});
    expect(usual).toBeLessThan(0.11);
    expect(await errorWith({ weightBits: 3 })).toBeLessThan(usual / 3);
    expect(await errorWith({ beamWidth: 1 })).toBeGreaterThan(usual);
    expect(await errorWith({ iterations: 0 })).toBeGreaterThan(usual);
  });

  test('its bits count the indices, the codebooks and the scales', async () => {
    using layer = await QLinear.quantize(weight, { method: 'aqlm', codebooks: 1, codeBits: 12, vectorLength: 16, iterations: 0 });
    expect([layer.weightBits, layer.bitsPerWeight]).toEqual([0.75, 12 / 16 + (16 * 16 * 2 ** 12 + 32 * 256) / (256 * 512)]);
  });

  test('a small layer gets a smaller codebook', async () => {
    const shapeFor = async (matrix) => {
      const { codebooks, vectorLength } = await stored(await QLinear.quantize(matrix, { method: 'aqlm', iterations: 0 }));
      return [codebooks.shape, vectorLength];
    };
    expect([await shapeFor(weight), await shapeFor(small)]).toEqual([[[2, 256, 8], 8], [[1, 256, 4], 4]]);
  });

  test.each([
    [weight, { codeBits: 16 }, 'use codeBits: 14 or fewer'],
    [normal([12, 100]), { weightBits: 3 }, 'vectorLength: 4'],
    [normal([4, 4]), {}, 'a scalar method'],
    [small, { weightBits: 2, codebooks: 2 }, 'preset'],
    [small, { weightBits: 5 }, 'weightBits'],
    [small, { activationBits: 4 }, 'activationBits'],
    [small, { codeBits: 7 }, 'codeBits'],
    [small, { beamWidth: 0 }, 'beamWidth'],
  ])('bad options, case %#, are refused with the remedy', (matrix, options, words) =>
    expectError(() => QLinear.quantize(matrix, { method: 'aqlm', ...options }), 'DQ_INVALID_ARGUMENT', words),
  );
});

describe('liftuq', () => {
  test('on Gaussian weights, 8x16 is at most 0.093, the heuristic is worse, and each higher rate is better', async () => {
    const errorWith = async (options) => squaredError(await QLinear.quantize(weight, { method: 'liftuq', ...options }));
    const errors = await Promise.all([1.6, 2, 2.3, 2.7, 3].map((weightBits) => errorWith({ weightBits })));
    expect(errors[1]).toBeLessThan(0.093);
    expect(errors).toEqual(errors.toSorted((a, b) => b - a));
    expect(await errorWith({ search: 'heuristic' })).toBeGreaterThan(errors[1]);
  });

  test.each(Object.keys(PROJECTIONS))('the projection %s is nearly a tight frame', (shape) => {
    const rows = PROJECTIONS[shape];
    expect(`${rows.length}x${rows[0].length}`).toBe(shape);
    const frame = Tensor.from(rows.flat(), [rows.length, rows[0].length]);
    const gram = product(frame, frame);
    const identity = gram.map((_, index) => (index % (rows.length + 1) === 0 ? gram[0] : 0));
    expect(relativeError(gram, identity)).toBeLessThan(0.1);
  });

  test('the whitening tames outlier channels, on either side', async () => {
    const uneven = withOutliers([64, 704]);
    expect(squaredError(await QLinear.quantize(uneven, { method: 'liftuq' }), uneven)).toBeLessThan(0.11);
    const [blind, smoothed] = await Promise.all(
      [undefined, withOutliers([256, 512], 2)].map((calibration) => QLinear.quantize(weight, { method: 'liftuq', calibration, errorFeedback: false })),
    );
    const x = withOutliers([32, 512], 3);
    expect(errorOf(smoothed, x, weight)).toBeLessThan(0.7 * errorOf(blind, x, weight));
  });
});

describe('AQLM checkpoints, packed and run by the package aqlm', () => {
  const NAMES = ['aqlm-2x8g8', 'aqlm-1x10g9', 'aqlm-3x9g16'];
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
    expect(relativeError(layer.dequantize().data, decoded.data)).toBeLessThan(2 ** -24);
    expect(relativeError(layer.forwardSync(await asTensor(x).to(device)).toFloat32Array(), y.data)).toBeLessThan(16 * 2 ** -24);
  }

  test.each(NAMES)('%s gives its weight and outputs', (name) => expectItsOutputs(name, 'cpu'));

  describeOnGpus('on the test device', () => {
    test.each(NAMES)('%s does too', (name) => Promise.all(GPUS.map((device) => expectItsOutputs(name, device))));
  });

  test('early exports and bare files load alike', async () => {
    const usual = await stored((await loadLayers(folderOf(NAMES[0])))['model.fc']);
    for (const path of [folderOf(NAMES[0], ({ quant_method: _, ...aqlm }) => ({ aqlm })), fixture(`codebooks/${NAMES[0]}.safetensors`)]) {
      expect(await stored((await loadLayers(path))['model.fc'])).toEqual(usual);
    }
  });

  test('they convert for the integer kernels, which no other checkpoint does', async () => {
    const output = join(newFolder(), 'out');
    const report = await cliJson(['quantize', folderOf(NAMES[0]), '-o', output, '--activation-bits', '8']);
    expect(report).toMatchObject({ importedFrom: 'aqlm', keptTensors: 1, layers: [{ activationBits: 8, codebooks: 2 }] });
    const layer = (await loadLayers(output))['model.fc'];
    expect(await stored(layer)).toEqual(await stored((await loadLayers(folderOf(NAMES[0]), { activationBits: 8 }))['model.fc']));
    const { x, y } = expectedOf(NAMES[0]);
    // Steps of about 1/18 of a weight, twice, and 1/50 of an input.
    expect(relativeError(layer.forwardSync(asTensor(x)).data, y.data)).toBeLessThan(0.03);
    for (const path of [output, fixture('imports/awq.safetensors')]) {
      await expectError(() => loadLayers(path, { activationBits: 8 }), 'DQ_UNKNOWN_OPTION', 'AQLM');
    }
  });

  const withSettings = (changes) => (settings) => ({ quantization_config: { ...settings, ...changes } });
  const withCodes = (change) => (tensors) => ({ 'model.fc.codes': { ...tensors['model.fc.codes'], ...change(tensors['model.fc.codes']) } });
  test.each([
    ['an index outside its codebook', undefined, withCodes(({ data }) => ({ data: data.map((_, at) => (at === 40 ? 512 : 0)) })), 'DQ_CORRUPT_FILE', 'holds 512 in row 4'],
    ['swapped axes', undefined, withCodes(() => ({ shape: [9, 20, 1] })), 'DQ_SHAPE_MISMATCH', 'codes'],
    ['settings that disagree', withSettings({ num_codebooks: 2 }), undefined, 'DQ_CORRUPT_FILE', 'num_codebooks is 2'],
    ['groups of rows', withSettings({ out_group_size: 2 }), undefined, 'DQ_UNSUPPORTED', 'out_group_size'],
    ['an unknown field', withSettings({ lifted: true }), undefined, 'DQ_UNSUPPORTED', 'lifted'],
  ])('%s is refused', (_, configure, change, code, words) => expectError(() => loadLayers(folderOf(NAMES[1], configure, change)), code, words));
});

test('the layers of a version 1 file give the outputs that they gave when it was written', async () => {
  const { tensors } = decode(fixture('codebooks/format-v1.expected.safetensors'));
  const layers = await loadLayers(fixture('codebooks/format-v1.safetensors'));
  expect(Object.keys(layers)).toEqual(['aqlm', 'liftuq']);
  for (const [name, layer] of Object.entries(layers)) {
    expect(relativeError(layer.forwardSync(asTensor(tensors.x)).data, tensors[name].data)).toBeLessThan(32 * 2 ** -24);
  }
  const path = join(newFolder(), 'again.safetensors');
  await saveLayers(path, layers);
  expect(readFileSync(path).equals(readFileSync(fixture('codebooks/format-v1.safetensors')))).toBe(true);
});
