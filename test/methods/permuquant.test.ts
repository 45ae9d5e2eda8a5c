import fc from 'fast-check';
import { QLinear, Tensor } from '../../lib/index.js';
import { sortChannels } from '../../lib/methods/permuquant.js';
import { stored } from '../support/files.js';
import {
  errorOf,
  expectError,
  expectSameBits,
  normal,
  product,
  relativeError,
  withOutliers,
} from '../support/tensors.js';

const [ROWS, WIDTH] = [48, 200];
const weight = normal([ROWS, WIDTH]);
const calibration = withOutliers([300, WIDTH], 2);
const quantize = (options = {}) =>
  QLinear.quantize(weight, {
    method: 'permuquant',
    weightBits: 3,
    activationBits: 3,
    groupSize: 32,
    calibration,
    ...options,
  });
const rtn = (own, options = {}) =>
  QLinear.quantize(own, { method: 'rtn', weightBits: 3, activationBits: 3, groupSize: 32, ...options });
const gather = ({ data, shape }, order) =>
  Tensor.from(
    data.map((_, at) => data[at - (at % order.length) + order[at % order.length]]),
    shape,
  );

function absoluteError(layer, x) {
  const expected = product(x, weight);
  return layer.forwardSync(x).data.reduce((sum, value, index) => sum + Math.abs(value - expected[index]), 0);
}

test('the order is a bijection that puts the outliers together, and the layer is plain rounding behind it', async () => {
  const layer = await quantize();
  const order = [...(await stored(layer)).order.data];
  expect(order.toSorted((a, b) => a - b)).toEqual([...Array(WIDTH).keys()]);
  expect(order.slice(0, 7).map((channel) => channel % 29)).toEqual(Array(7).fill(3));
  const x = withOutliers([50, WIDTH], 3);
  expectSameBits(layer.forwardSync(x), (await rtn(gather(weight, order))).forwardSync(gather(x, order)));
  expect(errorOf(layer, x, weight)).toBeLessThan(0.95 * errorOf(await rtn(weight), x, weight));
});

test.each([false, true])('with the quantizers all but off the output is x W (hadamard: %s)', async (hadamard) => {
  const layer = await quantize({ hadamard, weightBits: 8, activationBits: 16 });
  // Uniform noise of one step in 127, over a range of at most three deviations.
  expect(errorOf(layer, calibration, weight)).toBeLessThan(3 / 127 / 12 ** 0.5);
  expect(relativeError(layer.forwardSync(calibration).data, product(calibration, layer.dequantize()))).toBeLessThan(
    32 * 2 ** -24,
  );
});

test('the calibration error is never above that of the original order', () =>
  fc.assert(
    fc.asyncProperty(fc.nat(), fc.boolean(), fc.boolean(), async (seed, hadamard, outliers) => {
      const tokens = (outliers ? withOutliers : normal)([40, WIDTH], seed);
      const [sorted, unsorted] = await Promise.all(
        [0, 1].map((threshold) => quantize({ calibration: tokens, hadamard, threshold })),
      );
      expect((await stored(unsorted)).order).toBeUndefined();
      expect(absoluteError(sorted, tokens)).toBeLessThanOrEqual(absoluteError(unsorted, tokens));
    }),
    { numRuns: 20 },
  ));

test('an order is accepted only if it saves more than the threshold', async () => {
  const saved = 1 - absoluteError(await quantize(), calibration) / absoluteError(await rtn(weight), calibration);
  expect((await stored(await quantize({ threshold: saved - 0.001 }))).order).toBeDefined();
  expect((await stored(await quantize({ threshold: saved + 0.001 }))).order).toBeUndefined();
  const squared = await quantize({ metric: 'squared' });
  expect(errorOf(squared, calibration, weight)).toBeLessThanOrEqual(errorOf(await quantize(), calibration, weight));
});

test('with one group to a row there is nothing to reorder', async () => {
  expectSameBits(
    (await quantize({ groupSize: 256 })).forwardSync(calibration),
    (await rtn(weight, { groupSize: 256 })).forwardSync(calibration),
  );
});

test('the Hadamard variant has blocks of 64, no signs, and its order after them', async () => {
  const sizes = Tensor.from(
    normal([300, 256]).data.map((value, index) => value + (index % 64 < 8 ? 9 : 0)),
    [300, 256],
  );
  const layer = await stored(
    await QLinear.quantize(normal([ROWS, 256]), {
      method: 'permuquant',
      hadamard: true,
      groupSize: 32,
      calibration: sizes,
    }),
  );
  expect(layer).toMatchObject({ rotation: 'hadamard', blockSize: 64, rounds: 1 });
  expect(layer.signs.data.every((byte) => byte === 0) && layer.permutation === undefined).toBe(true);
  // Eight equal neighbours become every eighth output of their block.
  expect([...layer.order.data.subarray(0, 32)].every((channel) => channel % 8 === 0)).toBe(true);
});

test('shuffling inside groups, or moving whole ones, changes only the order of the sum', async () => {
  const [own, x] = [normal([ROWS, 128]), withOutliers([9, 128])];
  const order = Array.from({ length: 128 }, (_, index) => 32 * ((3 * (index >> 5) + 1) % 4) + ((5 * index + 2) % 32));
  const moved = (await rtn(gather(own, order))).forwardSync(gather(x, order));
  expect(relativeError(moved.data, (await rtn(own)).forwardSync(x).data)).toBeLessThan(4 * 2 ** -24);
});

test("a descending sort minimises the sum of the groups' largest moments", () => {
  const pairings = ([first, ...rest]) =>
    first === undefined
      ? [[]]
      : rest.flatMap((other) => pairings(rest.filter((each) => each !== other)).map((tail) => [first, other, ...tail]));
  const all = pairings([...Array(8).keys()]);
  fc.assert(
    fc.property(fc.array(fc.nat(50), { minLength: 8, maxLength: 8 }), (moments) => {
      const cost = (order) =>
        [0, 2, 4, 6].reduce((sum, at) => sum + Math.max(moments[order[at]], moments[order[at + 1]]), 0);
      // The weights are all dead, and 0^0 is 1.
      expect(cost(sortChannels(Float64Array.from(moments), new Float64Array(8), 1))).toBe(Math.min(...all.map(cost)));
    }),
  );
  expect(sortChannels(Float64Array.of(1, 4, 1, 4), Float64Array.of(9, 1, 9, 1), 0.5)).toEqual([0, 2, 1, 3]);
});

test("a token's error is within the bound, and near a third of it", async () => {
  const identity = Tensor.from(
    Float32Array.from({ length: 256 ** 2 }, (_, at) => Number(at % 257 === 0)),
    [256, 256],
  );
  const x = normal([40, 256]);
  const rounded = (await rtn(identity, { weightBits: 2 })).forwardSync(x).data;
  let [errors, bounds] = [0, 0];
  for (let start = 0; start < x.data.length; start += 32) {
    const group = x.data.subarray(start, start + 32);
    const error = group.reduce((sum, value, index) => sum + (value - rounded[start + index]) ** 2, 0);
    const bound = (32 / (4 * 3 ** 2)) * Math.max(...group.map(Math.abs)) ** 2;
    expect(error).toBeLessThanOrEqual(bound);
    [errors, bounds] = [errors + error, bounds + bound];
  }
  expect(errors / bounds).toBeCloseTo(1 / 3, 1);
});

describe('the fused norm and modulation', () => {
  const x = withOutliers([2, 7, WIDTH], 4);
  const [gain, bias] = [normal([WIDTH], 5, 'bf16'), normal([WIDTH], 6, 'f16')];
  const [scale, shift] = [normal([2, 1, WIDTH], 7), normal([WIDTH], 8)];

  function separately({ kind, epsilon = 1e-5 }) {
    const [g, b] = [gain, bias].map((tensor) => tensor.toFloat32Array());
    const values = Array.from(x.data, (value, at) => {
      const [row, channel] = [[...x.data.subarray(at - (at % WIDTH), at - (at % WIDTH) + WIDTH)], at % WIDTH];
      const mean = kind === 'rms' ? 0 : row.reduce((a, c) => a + c) / WIDTH;
      const normed =
        (value - mean) / Math.sqrt(row.reduce((sum, each) => sum + (each - mean) ** 2, 0) / WIDTH + epsilon);
      return (
        (normed * g[channel] + b[channel]) * (1 + scale.data[Math.floor(at / (7 * WIDTH)) * WIDTH + channel]) +
        shift.data[channel]
      );
    });
    return Tensor.from(values, x.shape);
  }

  test.each([
    [{}, {}],
    [{ hadamard: true }, { kind: 'rms', epsilon: 0.5 }],
    [
      { method: 'svdquant', smoothing: 0.5 },
      { kind: 'layer', epsilon: 1e-6 },
    ],
  ])('equals the same steps done first, with %j and %j', async (options, settings) => {
    const layer = await quantize(options);
    const fused = { norm: { ...settings, weight: gain, bias }, modulation: { scale, shift } };
    const y = layer.forwardSync(x, fused);
    // No value of this input is within rounding of a boundary, so the codes are the same.
    expect(relativeError(y.data, layer.forwardSync(separately(settings)).data)).toBeLessThan(16 * 2 ** -24);
    expectSameBits(await layer.forward(x, fused), y);
    expectSameBits((await QLinear.forwardShared([layer, layer], x, fused))[1], y);
  });

  test('its tensors are read before forward returns, and a bad token stays alone', async () => {
    const layer = await quantize();
    const own = normal([WIDTH], 9);
    const expected = layer.forwardSync(x, { norm: {}, modulation: { shift: own } });
    const dirty = Tensor.from(x.data.with(0, Number.POSITIVE_INFINITY), x.shape);
    const pending = layer.forward(dirty, { norm: {}, modulation: { shift: own } });
    structuredClone(own.data.buffer, { transfer: [own.data.buffer] });
    const { data } = await pending;
    expect(data.subarray(0, ROWS).every(Number.isNaN)).toBe(true);
    expect(data.subarray(ROWS)).toEqual(expected.data.subarray(ROWS));
  });

  test.each([
    [{ norm: 'layer' }, 'DQ_INVALID_ARGUMENT', 'norm'],
    [{ norm: { kind: 'batch' } }, 'DQ_INVALID_ARGUMENT', 'norm.kind'],
    [{ norm: { epsilon: -1 } }, 'DQ_INVALID_ARGUMENT', 'norm.epsilon'],
    [{ norm: { eps: 1 } }, 'DQ_UNKNOWN_OPTION', 'eps'],
    [{ norm: { weight: scale } }, 'DQ_SHAPE_MISMATCH', 'norm.weight'],
    [{ modulation: { scale: normal([7, WIDTH]) } }, 'DQ_SHAPE_MISMATCH', 'modulation.scale'],
    [{ modulation: { gate: scale } }, 'DQ_UNKNOWN_OPTION', 'gate'],
  ])('refuses bad options, case %#', async (options, code, words) => {
    const layer = await rtn(weight);
    await expectError(() => layer.forwardSync(x, options), code, words);
  });
});

describe('folding', () => {
  const x = normal([20, 70], 3);
  const producer = (options, seed) =>
    QLinear.quantize(normal([WIDTH, 70], seed), { ...options, bias: normal([WIDTH], seed + 1) });

  test('moves the gather into a gated MLP, and changes no bit of the output', async () => {
    const layers = [
      await quantize(),
      await producer({ method: 'svdquant', format: 'nvfp4' }, 4),
      await producer({ method: 'rtn', groupSize: 16, symmetric: false }, 6),
    ];
    const mlp = ([down, gate, up]) =>
      down.forwardSync(up.forwardSync(x, { gate: gate.forwardSync(x, { activation: 'silu' }) }));
    const folded = await QLinear.foldOrder(layers[0], layers.slice(1));
    expect((await stored(folded[0])).order).toBeUndefined();
    expectSameBits(mlp(folded), mlp(layers));
  });

  test("carries the layer's adapter along", async () => {
    const layers = [await quantize(), await producer({}, 4)];
    layers[0].attachLora({ down: normal([2, WIDTH]), up: normal([ROWS, 2]) });
    const mlp = ([second, first]) => second.forwardSync(first.forwardSync(x)).data;
    expect(relativeError(mlp(await QLinear.foldOrder(layers[0], [layers[1]])), mlp(layers))).toBeLessThan(
      32 * 2 ** -24,
    );
  });

  test('is refused behind a rotation, and for a producer of another width', async () => {
    const rotated = await quantize({
      hadamard: true,
      calibration: Tensor.from(
        calibration.data.map((value) => value + 9),
        calibration.shape,
      ),
    });
    await expectError(
      async () => QLinear.foldOrder(rotated, [await producer({}, 4)]),
      'DQ_INCOMPATIBLE_LAYERS',
      'rotation',
    );
    await expectError(
      async () => QLinear.foldOrder(await quantize(), [await rtn(weight)]),
      'DQ_SHAPE_MISMATCH',
      'producer 0',
    );
  });
});
