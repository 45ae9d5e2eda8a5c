import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { native } from '../../lib/core/native.js';
import { info, loadLayers, QConv2d, QLinear, saveLayers } from '../../lib/index.js';
import { readLayer, temporaryFolders } from '../support/files.js';
import { describeOnGpus, GPUS } from '../support/gpus.js';
import { channelsLast, patchesOf } from '../support/images.js';
import { misses } from '../support/reference.js';
import { normal, product, relativeError, withOutliers } from '../support/tensors.js';

const newFolder = temporaryFolders();
const { isa: usualIsa, supportedIsas } = info();
afterEach(() => native().selectIsa(usualIsa));

/** A GPU holds a float as two halves, within 2^-23, and leaves out the product of the low ones, 2^-22. */
const SPLIT_ERROR = 2 ** -21;

const dtype = fc.constantFrom('f32', 'f16', 'bf16');
const options = fc.oneof(
  fc.record({
    weightBits: fc.constantFrom(2, 3, 4, 6, 8),
    activationBits: fc.constantFrom(2, 3, 4, 6, 8, 16),
    rotation: fc.constantFrom('rpbh', 'block-hadamard', 'hadamard', 'haar'),
    unbiased: fc.boolean(),
    seed: fc.nat(),
  }),
  fc.record({
    method: fc.constant('rtn'),
    weightBits: fc.constantFrom(2, 3, 4, 5, 6, 7, 8),
    activationBits: fc.constantFrom(2, 3, 4, 5, 6, 7, 8, 16),
    groupSize: fc.constantFrom(undefined, 16, 48, 64, 128),
    symmetric: fc.boolean(),
    unsigned: fc.boolean(),
    clip: fc.boolean(),
  }),
  fc.record({
    method: fc.constantFrom('gptq', 'svdquant', 'permuquant'),
    format: fc.constantFrom('nvfp4', 'mxfp4'),
    activationBits: fc.constantFrom(4, 4, 8, 16),
  }),
  fc.record({
    method: fc.constant('svdquant'),
    weightBits: fc.constantFrom(1.58, 3, 4, 8),
    activationBits: fc.constantFrom(3, 4, 8),
    rank: fc.constantFrom(0, 5, 32),
    unsigned: fc.boolean(),
    smoothing: fc.constant(0.5),
    refinements: fc.constant(1),
  }),
  fc.record({
    method: fc.constant('tca-dit'),
    blockSize: fc.constantFrom('dense', 64, 128),
    groupSize: fc.constantFrom(32, 128),
    transformIterations: fc.constant(1),
    generations: fc.constant(0),
  }),
  fc.record({ method: fc.constant('permuquant'), hadamard: fc.boolean(), groupSize: fc.constantFrom(16, 64) }),
  fc.record({
    method: fc.constant('robuq'),
    weightBits: fc.constantFrom(1.58, 2, 3, 4, 8),
    activationBits: fc.constantFrom(1, 2, 3, 4, 8, 16),
    grid: fc.constantFrom('uniform', 'lloyd-max', 'integer'),
  }),
);
const problem = fc.record({
  options,
  inFeatures: fc.integer({ min: 1, max: 330 }),
  outFeatures: fc.integer({ min: 1, max: 70 }),
  tokens: fc.constantFrom(1, 2, 7),
  weightType: dtype,
  biasType: dtype,
  inputType: dtype,
});

/** `kernel` is how its kernels' names start. */
async function conform(device, kernel, numRuns) {
  const path = join(newFolder(), 'layer.safetensors');
  const property = fc.asyncProperty(problem, async ({ options, inFeatures, outFeatures, tokens, ...types }) => {
    const bias = normal([outFeatures], 2, types.biasType);
    using made = await QLinear.quantize(normal([outFeatures, inFeatures], 1, types.weightType), {
      ...options,
      bias,
      calibration: withOutliers([20, inFeatures], 4),
    });
    await saveLayers(path, { layer: made });
    using layer = await (await loadLayers(path)).layer.to(device);
    expect(layer.describeKernel(tokens)).toContain(kernel);
    const x = normal([tokens, inFeatures], 3, types.inputType);
    const input = await x.to(device);
    const y = (await layer.forward(input, { dtype: 'f32' })).toFloat32Array();
    expect(misses(readLayer(path, 'layer'), x.toFloat32Array(), y, device === 'cpu' ? 0 : SPLIT_ERROR)).toEqual([]);
    using original = await made.to(device);
    expect(original.forwardSync(input, { dtype: 'f32' }).toFloat32Array()).toEqual(y);
  });
  await fc.assert(property, { numRuns });
}

const pair = (min, max) => fc.tuple(fc.integer({ min, max }), fc.integer({ min, max }));
const convolution = fc.record({
  options,
  channels: fc.constantFrom(1, 3, 4, 7, 16, 32),
  filters: fc.integer({ min: 1, max: 70 }),
  kernel: pair(1, 3),
  window: fc.record({
    stride: pair(1, 3),
    dilation: pair(1, 2),
    padding: fc.tuple(pair(0, 2), pair(0, 2)).map((sides) => sides.flat()),
  }),
  spare: pair(0, 2),
  inputType: dtype,
});

async function conformAsConvolution(device, numRuns) {
  const path = join(newFolder(), 'layer.safetensors');
  const property = fc.asyncProperty(
    convolution,
    async ({ options, channels, filters, kernel, window, spare, inputType }) => {
      const shape = [2, channels, ...kernel.map((taps, axis) => (taps - 1) * window.dilation[axis] + 1 + spare[axis])];
      const all = { ...options, ...window, bias: normal([filters], 2), calibration: withOutliers(shape, 4) };
      await saveLayers(path, { layer: await QConv2d.quantize(normal([filters, channels, ...kernel]), all) });
      using layer = await (await loadLayers(path)).layer.to(device);
      const x = normal(shape, 3, inputType);
      const y = channelsLast(await layer.forward(await x.to(device), { dtype: 'f32' }));
      const patches = patchesOf(x, layer);
      expect(y.shape).toEqual(patches.shape.with(3, filters));
      expect(misses(readLayer(path, 'layer'), patches.data, y.data, device === 'cpu' ? 0 : SPLIT_ERROR)).toEqual([]);
    },
  );
  await fc.assert(property, { numRuns });
}

const CONFORMS = 'a saved layer runs as its description says, for any options, shape and dtypes';

describeOnGpus('on the test device', () => {
  test.each(GPUS)(`${CONFORMS}, on %s`, (device) => conform(device, 'sm_', 60));
  test.each(GPUS)('and so does a convolution, on %s', (device) => conformAsConvolution(device, 12));
});

describe.each(supportedIsas)('on %s', (isa) => {
  beforeEach(() => native().selectIsa(isa));

  test(CONFORMS, () => conform('cpu', isa, 160));
  test('and so does a convolution', () => conformAsConvolution('cpu', 25));

  test('with float activations the output is x times dequantize()', async () => {
    const property = fc.asyncProperty(problem, async ({ options, inFeatures, tokens }) => {
      using layer = await QLinear.quantize(normal([65, inFeatures]), {
        ...options,
        activationBits: 16,
        calibration: normal([20, inFeatures], 4),
      });
      const x = normal([tokens, inFeatures], 2);
      // A random walk of one rounding per term, over at most 512 terms, on either side.
      expect(relativeError(layer.forwardSync(x).data, product(x, layer.dequantize()))).toBeLessThan(
        2 * 512 ** 0.5 * 2 ** -24,
      );
    });
    await fc.assert(property, { numRuns: 40 });
  });
});

test.each([
  {},
  { rounds: 3, unbiased: true, weightBits: 3 },
  { method: 'rtn', groupSize: 32, symmetric: false },
  { method: 'rtn', format: 'nvfp4', clip: true },
])('every instruction set quantizes to the same bytes with %j', async (options) => {
  const path = join(newFolder(), 'layer.safetensors');
  const files = new Set();
  for (const isa of supportedIsas) {
    native().selectIsa(isa);
    await saveLayers(path, { layer: await QLinear.quantize(normal([100, 1100]), options) });
    files.add(readFileSync(path, 'hex'));
  }
  expect(files.size).toBe(1);
});
