import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { native } from '../lib/core/native.js';
import { info, loadLayers, QLinear, saveLayers } from '../lib/index.js';
import { temporaryFolders } from './support/files.js';
import { forward, readLayer } from './support/reference.js';
import { normal, product, relativeError } from './support/tensors.js';

const newFolder = temporaryFolders();
const { isa: usualIsa, supportedIsas } = info();
afterEach(() => native().selectIsa(usualIsa));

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

describe.each(supportedIsas)('on %s', (isa) => {
  beforeEach(() => native().selectIsa(isa));

  test('a saved layer runs as its description says, for any options, shape and dtypes', async () => {
    const path = join(newFolder(), 'layer.safetensors');
    const property = fc.asyncProperty(problem, async ({ options, inFeatures, outFeatures, tokens, ...types }) => {
      const bias = normal([outFeatures], 2, types.biasType);
      using made = await QLinear.quantize(normal([outFeatures, inFeatures], 1, types.weightType), { ...options, bias });
      await saveLayers(path, { layer: made });
      using layer = (await loadLayers(path)).layer;
      expect(layer.describeKernel(tokens)).toContain(isa);
      const x = normal([tokens, inFeatures], 3, types.inputType);
      const y = (await layer.forward(x, { dtype: 'f32' })).data;
      const misses = forward(readLayer(path, 'layer'), x.toFloat32Array()).filter(
        ({ value, slack }, index) => !(Math.abs(y[index] - value) <= slack),
      );
      expect(misses).toEqual([]);
      expect(made.forwardSync(x, { dtype: 'f32' }).data).toEqual(y);
    });
    await fc.assert(property, { numRuns: 80 });
  });

  test('with float activations the output is x times dequantize()', async () => {
    const property = fc.asyncProperty(problem, async ({ options, inFeatures, tokens }) => {
      using layer = await QLinear.quantize(normal([65, inFeatures]), { ...options, activationBits: 16 });
      const x = normal([tokens, inFeatures], 2);
      // A random walk of one rounding per term, over at most 512 terms, on either side.
      expect(relativeError(layer.forwardSync(x).data, product(x, layer.dequantize()))).toBeLessThan(
        2 * 512 ** 0.5 * 2 ** -24,
      );
    });
    await fc.assert(property, { numRuns: 40 });
  });
});

test.each([{}, { rounds: 3, unbiased: true, weightBits: 3 }, { method: 'rtn', groupSize: 32, symmetric: false }])(
  'every instruction set quantizes to the same bytes with %j',
  async (options) => {
    const path = join(newFolder(), 'layer.safetensors');
    const files = new Set();
    for (const isa of supportedIsas) {
      native().selectIsa(isa);
      await saveLayers(path, { layer: await QLinear.quantize(normal([100, 1100]), options) });
      files.add(readFileSync(path, 'hex'));
    }
    expect(files.size).toBe(1);
  },
);
