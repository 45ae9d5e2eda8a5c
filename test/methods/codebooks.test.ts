/** What all methods that code vectors must do. The native tests cover their searches, and the conformance suite their kernels. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Gpt2, loadLayers, QLinear, saveLayers, Tensor } from '../../lib/index.js';
import { small, squaredError, weight } from '../support/codebooks.js';
import { asTensor, decode, encode, fixture, stored, temporaryFolders, writeFiles } from '../support/files.js';
import { cli, node } from '../support/processes.js';
import {
  correlated,
  errorOf,
  expectError,
  expectSameBits,
  normal,
  product,
  relativeError,
  withOutliers,
} from '../support/tensors.js';

const newFolder = temporaryFolders();
const METHODS = ['aqlm', 'vptq', 'liftuq', 'glvq', 'aec-svq'].map((method) => ({ method }));

describe.each(METHODS)('$method', (options) => {
  test('with float activations it is x times dequantize(), by tables and by tiles', async () => {
    const bias = normal([40], 3);
    using layer = await QLinear.quantize(small, {
      ...options,
      activationBits: 16,
      bias,
      calibration: withOutliers([200, 100]),
    });
    for (const tokens of [1, 2, 20]) {
      const x = normal([tokens, 100], 2);
      // A random walk of one rounding per term, on either side.
      expect(relativeError(layer.forwardSync(x).data, product(x, layer.dequantize(), bias))).toBeLessThan(
        2 * 128 ** 0.5 * 2 ** -24,
      );
    }
  });

  test('8-bit activations add little error, and the batch size changes no bit', async () => {
    const [exact, fast] = await Promise.all(
      [16, 8].map((activationBits) => QLinear.quantize(weight, { ...options, activationBits })),
    );
    const x = normal([130, 512], 2);
    expect(errorOf(fast, x, weight) / errorOf(exact, x, weight)).toBeLessThan(1.01);
    expect([fast.describeKernel(1), fast.describeKernel(16)]).toEqual([
      expect.stringMatching(/(lookup|decoding) GEMV/),
      expect.stringContaining('int8 GEMM'),
    ]);
    const all = fast.forwardSync(x).data;
    for (const tokens of [1, 3, 16]) {
      expect(fast.forwardSync(Tensor.from(x.data.subarray(0, tokens * 512), [tokens, 512])).data).toEqual(
        all.subarray(0, tokens * 256),
      );
    }
  });

  test('calibration takes a quarter off the error on held-out correlated inputs', async () => {
    const [blind, calibrated] = await Promise.all(
      [undefined, correlated([2048, 512], 2)].map((calibration) =>
        QLinear.quantize(weight, { ...options, calibration }),
      ),
    );
    const x = correlated([64, 512], 3);
    expect(errorOf(calibrated, x, weight)).toBeLessThan(errorOf(blind, x, weight) * 0.75);
  });

  test('a seed gives the same bytes on any number of threads, and they load', async () => {
    const folder = newFolder();
    const input = writeFiles(folder, { 'model.safetensors': encode({ 'fc.weight': small }) });
    const run = async (name, threads, seed) => {
      const args = [
        'quantize',
        input,
        '-o',
        join(newFolder(), name),
        '--include',
        'fc',
        '--method',
        options.method,
        '--seed',
        seed,
      ];
      expect((await cli(args, { env: { DQ_THREADS: threads } })).status).toBe(0);
      return args[3];
    };
    const paths = [await run('a', '1', '0'), await run('b', '3', '0'), await run('c', '3', '1')];
    // GLVQ draws nothing.
    const [first, second, third] = paths.map((path) => readFileSync(path));
    expect([first.equals(second), first.equals(third)]).toEqual([true, options.method === 'glvq']);
    expect(await stored((await loadLayers(paths[0])).fc)).toEqual(await stored(await QLinear.quantize(small, options)));
  });

  test.each([1e-30, 1e30])('weights of size %d with a row of zeros are coded as well as any', async (size) => {
    const scaled = Tensor.from(
      small.data.map((value, index) => (index < 100 ? 0 : value * size)),
      small.shape,
    );
    using layer = await QLinear.quantize(scaled, options);
    expect(
      layer
        .dequantize()
        .data.subarray(0, 100)
        .every((value) => value === 0),
    ).toBe(true);
    expect(squaredError(layer, scaled)).toBeLessThan(1.1 * squaredError(await QLinear.quantize(small, options), small));
  });

  test('a weight of zeros stays zeros', async () => {
    using layer = await QLinear.quantize(Tensor.zeros([40, 100]), {
      ...options,
      activationBits: 8,
      calibration: normal([200, 100]),
    });
    expect(layer.forwardSync(normal([100])).data.every((value) => value === 0)).toBe(true);
  });

  test('it reports progress, and stops when aborted', async () => {
    const controller = new AbortController();
    const fitting = QLinear.quantize(normal([1024, 2048]), {
      ...options,
      signal: controller.signal,
      onProgress: () => controller.abort(),
    });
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

describe.each(['aqlm', 'vptq', 'glvq'])('the rotation in front of %s', (method) => {
  const rotationOf = async (inFeatures, options) =>
    (await stored(await QLinear.quantize(normal([64, inFeatures]), { method, iterations: 0, ...options }))).rotation;

  test('is there unless its padding would weigh, or as asked', async () => {
    const cases = [[128], [124], [100], [100, { rotation: 'rpbh' }], [128, { rotation: 'none' }]];
    expect(await Promise.all(cases.map((each) => rotationOf(...each)))).toEqual([
      'hadamard',
      'hadamard',
      'none',
      'hadamard',
      'none',
    ]);
    await expectError(() => rotationOf(128, { rotation: 'haar' }), 'DQ_INVALID_ARGUMENT', 'rotation');
  });

  test.each([8, 16])(
    'keeps heavy tails near the error of Gaussian weights, at %d-bit activations',
    async (activationBits) => {
      const matrix = withOutliers([256, 500]);
      using layer = await QLinear.quantize(matrix, {
        method,
        activationBits,
        calibration: withOutliers([2000, 500], 2),
      });
      // The best uniform grid leaves 0.119 of a Gaussian's energy.
      expect(errorOf(layer, withOutliers([64, 500], 3), matrix) ** 2).toBeLessThan(0.125);
    },
  );
});

test('the layers of a version 1 file give the outputs that they gave when it was written', async () => {
  const { tensors } = decode(fixture('codebooks/format-v1.expected.safetensors'));
  const layers = await loadLayers(fixture('codebooks/format-v1.safetensors'));
  expect(Object.keys(layers)).toEqual(['aec-svq', 'aqlm', 'glvq', 'liftuq', 'vptq']);
  for (const [name, layer] of Object.entries(layers)) {
    expect(relativeError(layer.forwardSync(asTensor(tensors.x)).data, tensors[name].data)).toBeLessThan(32 * 2 ** -24);
  }
  const path = join(newFolder(), 'again.safetensors');
  await saveLayers(path, layers);
  expect(readFileSync(path).equals(readFileSync(fixture('codebooks/format-v1.safetensors')))).toBe(true);
});
