import { QLinear, Tensor } from '../../lib/index.js';
import { stored } from '../support/files.js';
import { floats, levelAt, norm, transform } from '../support/reference.js';
import { errorOf, expectSameBits, expectWithin, normal, relativeError, structured } from '../support/tensors.js';

const WIDTH = 1024;
const quantize = (weight, options = {}) => QLinear.quantize(weight, { method: 'robuq', ...options });
// Its 8-bit weights add 0.00009 to every squared error below.
const WEIGHT_NOISE = 0.000088;
const probe = normal([128, WIDTH]);

/** The activations' relative squared error, seen through a random weight. */
async function tokenError(x, options) {
  const layer = await quantize(probe, { weightBits: 8, rank: 0, ...options });
  return errorOf(layer, x, layer.dequantize()) ** 2;
}

test('the defaults are ternary weights, 4-bit activations and rank 16', async () => {
  expect(await quantize(probe)).toMatchObject({ method: 'robuq', weightBits: 1.58, activationBits: 4, rank: 16 });
});

test.each([
  ['uniform', 1, 0.3634],
  ['uniform', 2, 0.1188],
  ['uniform', 3, 0.0374],
  ['uniform', 4, 0.0115],
  ['lloyd-max', 2, 0.1175],
  ['lloyd-max', 3, 0.0345],
  ['lloyd-max', 4, 0.0095],
  ['integer', 2, 0.149],
  ['integer', 3, 0.04],
  ['integer', 4, 0.0117],
])('the %s grid at %i bits has a squared error of %f on Gaussian tokens', async (grid, activationBits, expected) => {
  expectWithin(await tokenError(normal([256, WIDTH], 2), { grid, activationBits }), expected, 0.03);
});

test('the 8-bit grids have the error of the table, on either side', async () => {
  // A few clipped values make up a tenth of it, so it takes many tokens to settle.
  expectWithin(await tokenError(normal([1024, WIDTH], 2), { activationBits: 8 }), WEIGHT_NOISE, 0.1);
  const large = normal([1024, WIDTH], 3);
  expectWithin(
    relativeError((await quantize(large, { weightBits: 8, rank: 0 })).dequantize().data, large.data) ** 2,
    WEIGHT_NOISE,
    0.1,
  );
});

test.each([
  [2, 0.1188],
  [3, 0.0374],
  [4, 0.0115],
])('%i-bit weights go through the same grid', async (weightBits, expected) => {
  expectWithin(
    relativeError((await quantize(probe, { weightBits, rank: 0 })).dequantize().data, probe.data) ** 2,
    expected,
    0.03,
  );
});

test("the random signs keep a token's mean from being clipped", async () => {
  const x = normal([256, WIDTH], 2);
  expectWithin(
    await tokenError(
      Tensor.from(
        x.data.map((value) => Math.max(value, 0)),
        x.shape,
      ),
      {},
    ),
    0.0115,
    0.05,
  );
});

test.each([1024, 1152, 100])('the transform keeps norms at width %i', async (width) => {
  const layer = await stored(await quantize(normal([4, width])));
  const token = normal([width], 2).data;
  expect(norm(transform(layer, token)) / norm(token)).toBeCloseTo(1, 12);
});

test('with the quantizers all but off the output is W x + bias', async () => {
  const [weight, bias, x] = [structured([90, 300], 20), normal([90], 2), normal([9, 300], 3)];
  const layer = await quantize(weight, { weightBits: 8, activationBits: 16, bias });
  expect(errorOf(layer, x, weight, bias)).toBeLessThan(WEIGHT_NOISE ** 0.5);
});

test('the quantizer commutes with a positive factor, and a zero token gives the bias', async () => {
  const bias = normal([128], 3);
  const [plain, biased] = [await quantize(probe), await quantize(probe, { bias })];
  const x = normal([4, WIDTH], 2);
  const times = ({ data, shape }, factor) =>
    Tensor.from(
      data.map((value) => value * factor),
      shape,
    );
  expectSameBits(plain.forwardSync(times(x, 2 ** -40)), times(plain.forwardSync(x), 2 ** -40));
  expect(relativeError(plain.forwardSync(times(x, 3)).data, times(plain.forwardSync(x), 3).data)).toBeLessThan(
    16 * 2 ** -24,
  );
  expectSameBits(biased.forwardSync(Tensor.zeros([WIDTH])), bias);
});

test('Gaussian weights ternarize to 31% zeros and a squared error of 0.26, at 1.6 bits', async () => {
  const layer = await quantize(probe, { rank: 0 });
  const file = await stored(layer);
  const levels = Array.from(probe.data, (_, at) => levelAt(file, at >> 10, at % WIDTH));
  expectWithin(levels.filter((level) => level === 0).length / levels.length, 0.31, 0.02);
  expectWithin(relativeError(layer.dequantize().data, probe.data) ** 2, 0.26, 0.03);
  expect(file.codes.shape).toEqual([128, 205]);
});

test.each([1, 4, 5, 63, 66])('%i trits round-trip through bytes below 243', async (width) => {
  const weight = normal([9, width]);
  const layer = await QLinear.quantize(weight, { method: 'rtn', weightBits: 1.58 });
  const file = await stored(layer);
  expect(Math.max(...file.codes.data)).toBeLessThan(243);
  const scales = floats(file.scales);
  const trits = weight.data.map(
    (value, at) => Math.max(-1, Math.min(1, Math.round(value / scales[Math.floor(at / width)]))) + 0,
  );
  expect(weight.data.map((_, at) => levelAt(file, Math.floor(at / width), at % width))).toEqual(trits);
  expect(layer.dequantize().data).toEqual(trits.map((trit, at) => trit * scales[Math.floor(at / width)]));
  expect(scales[0]).toBeCloseTo(
    weight.data.subarray(0, width).reduce((sum, value) => sum + Math.abs(value), 0) / width,
    6,
  );
});

test('the branch takes the strong directions, and reads tokens that are not quantized', async () => {
  const [weight, x] = [structured([128, 256], 16), normal([64, 256], 2)];
  const [without, withIt] = await Promise.all(
    [0, 16].map(async (rank) => errorOf(await quantize(weight, { rank, activationBits: 1 }), x, weight)),
  );
  // The noise is a tenth of this weight's energy.
  expect(withIt).toBeLessThan(0.4 * without);
});
