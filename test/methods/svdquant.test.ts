import { QLinear, Tensor } from '../../lib/index.js';
import { stored } from '../support/files.js';
import { floats, norm } from '../support/reference.js';
import {
  correlated,
  errorOf,
  expectError,
  expectSameBits,
  normal,
  product,
  relativeError,
  structured,
  transposed,
  withOutliers,
} from '../support/tensors.js';

const [ROWS, WIDTH] = [192, 256];
const weight = structured([ROWS, WIDTH], 96);
const calibration = withOutliers([512, WIDTH], 5);
const x = withOutliers([128, WIDTH], 6);
const quantize = (options = {}, own = weight) => QLinear.quantize(own, { method: 'svdquant', calibration, ...options });
const errorWith = async (options) => errorOf(await quantize(options), x, weight);
const PLAIN = { rank: 0, smoothing: false, errorFeedback: false };

const minus = (a, b) =>
  Tensor.from(
    a.data.map((value, index) => value - b[index]),
    a.shape,
  );
/** up times down, from a stored layer. */
const branchOf = ({ down, up }) =>
  product(Tensor.from(floats(up), up.shape), transposed(Tensor.from(floats(down), down.shape)));

test('the defaults are those of the paper, and so are the bits per weight', async () => {
  const branch = (rank) => (16 * rank * (ROWS + WIDTH)) / (ROWS * WIDTH);
  const [int4, fp4, int8] = await Promise.all(
    [{}, { format: 'nvfp4' }, { weightBits: 8 }].map((options) => quantize({ ...options, smoothing: false })),
  );
  expect(await stored(int4)).toMatchObject({ weightBits: 4, activationBits: 4, groupSize: 64, rank: 32 });
  expect(await stored(fp4)).toMatchObject({ activationFormat: 'nvfp4', groupSize: 16, rank: 32 });
  expect(await stored(int8)).toMatchObject({ activationBits: 8, groupSize: 0, rank: 16 });
  expect(int4.bitsPerWeight).toBeCloseTo(4.25 + branch(32), 12);
  expect(fp4.bitsPerWeight).toBeCloseTo(4.5 + branch(32) + 32 / (ROWS * WIDTH), 12);
});

test('rank 0 with no smoothing is plain rounding', async () => {
  const rtn = await QLinear.quantize(weight, { method: 'rtn', groupSize: 64 });
  expectSameBits((await quantize(PLAIN)).forwardSync(x), rtn.forwardSync(x));
});

test("rank 0 is SmoothQuant: each channel's largest input to the alpha, over its largest weight to the rest", async () => {
  const largest = ({ data }, channel) =>
    Math.max(...data.filter((_, index) => index % WIDTH === channel).map(Math.abs));
  const { smooth, down } = await stored(await quantize({ ...PLAIN, smoothing: 0.7 }));
  const ratios = floats(smooth).map(
    (factor, channel) => factor / (largest(calibration, channel) ** 0.7 / largest(weight, channel) ** 0.3),
  );
  // Only a common factor and one rounding to bf16 apart.
  expect(Math.max(...ratios) / Math.min(...ratios)).toBeLessThan((1 + 2 ** -8) ** 2);
  expect(down).toBeUndefined();
});

test('with the quantizers all but off, the output is x W, at any rank', async () => {
  for (const [shape, rank] of [
    [[20, 90], 20],
    [[90, 20], 1000],
  ]) {
    const [own, tokens] = [normal(shape), withOutliers([40, shape[1]])];
    const layer = await quantize({ rank, calibration: tokens }, own);
    expect(layer.rank).toBe(20);
    // The branch holds the weight to bf16's 2^-9, and the codes hold what that leaves.
    expect(errorOf(layer, tokens, own)).toBeLessThan(2 ** -9);
    const exact = normal(shape, 1, 'bf16');
    const { scales } = await stored(await quantize({ rank, calibration: tokens }, exact));
    expect(floats(scales).every((scale) => scale === 0)).toBe(true);
  }
});

test('the split leaves the sum of the discarded squared singular values', async () => {
  // Rows of a Hadamard matrix are orthogonal, so these are the singular values.
  const singular = Array.from({ length: 64 }, (_, index) => 0.92 ** ((index * 37) % 64));
  const sign = (bits) => (bits === 0 ? 1 : (bits & 1 ? -1 : 1) * sign(bits >> 1));
  const own = Tensor.from(
    Float32Array.from({ length: 64 * 256 }, (_, at) => (singular[at >> 8] * sign((at >> 8) & at)) / 16),
    [64, 256],
  );
  const layer = await stored(await quantize({ rank: 8, refinements: 0, calibration: undefined }, own));
  const discarded = norm(singular.toSorted((a, b) => b - a).slice(8));
  expect(norm(minus(own, branchOf(layer)).data) / discarded).toBeCloseTo(1, 3);
});

test("the layer's error is that of the residual's product alone, within the paper's bound", async () => {
  const layer = await quantize({ smoothing: false, errorFeedback: false });
  const residual = minus(weight, branchOf(await stored(layer)));
  const alone = await QLinear.quantize(residual, { method: 'rtn', groupSize: 64 });
  const error = norm(minus(layer.forwardSync(x), product(x, weight)).data);
  expect(error / norm(minus(alone.forwardSync(x), product(x, residual)).data)).toBeCloseTo(1, 3);

  const identity = Tensor.from(
    Float32Array.from({ length: WIDTH ** 2 }, (_, at) => Number(at % (WIDTH + 1) === 0)),
    [WIDTH, WIDTH],
  );
  const rounded = (
    await QLinear.quantize(identity, { method: 'rtn', weightBits: 2, activationBits: 4, groupSize: 64 })
  ).forwardSync(x);
  const weightError = norm(minus(residual, alone.dequantize().data).data);
  expect(error).toBeLessThan(
    norm(x.data) * weightError + norm(minus(x, rounded.data).data) * (norm(residual.data) + weightError),
  );
});

test('the full method beats plain rounding, each of its parts, and a low-rank fit of the error', async () => {
  const full = await errorWith({});
  const smoothed = await quantize({ rank: 0, errorFeedback: false });
  const missed = await stored(
    await quantize({ calibration: undefined, refinements: 0 }, minus(weight, smoothed.dequantize().data)),
  );
  const partial = [await errorWith(PLAIN), await errorWith({ ...PLAIN, rank: 32 }), errorOf(smoothed, x, weight)];
  smoothed.attachLora({
    down: Tensor.from(floats(missed.down), missed.down.shape),
    up: Tensor.from(floats(missed.up), missed.up.shape),
  });
  expect(full).toBeLessThan(0.8 * Math.min(...partial, errorOf(smoothed, x, weight)));
  expect(partial[0]).toBe(Math.max(...partial));
});

test('a higher rank is better', async () => {
  const [low, middle, high] = await Promise.all([16, 32, 64].map((rank) => errorWith({ rank, smoothing: 0.5 })));
  expect(middle).toBeLessThan(low);
  expect(high).toBeLessThan(middle);
});

test('neither the search nor the refinement is worse than where it starts', async () => {
  const score = async (options) => errorOf(await quantize({ errorFeedback: false, ...options }), calibration, weight);
  const searched = await score({ refinements: 0 });
  expect(searched).toBeLessThan(await score({ refinements: 0, smoothing: false }));
  expect(await score({})).toBeLessThan(searched);

  const weightError = async (refinements) =>
    relativeError((await quantize({ calibration: undefined, refinements })).dequantize().data, weight.data);
  expect(await weightError(100)).toBeLessThan(await weightError(0));
});

test('unsigned codes after a GELU are finer, and their shift cancels', async () => {
  const gelu = ({ data, shape }) =>
    Tensor.from(
      data.map((value) => (value * (1 + Math.tanh(0.7978845608 * (value + 0.044715 * value ** 3)))) / 2),
      shape,
    );
  const [tokens, bias] = [gelu(normal([256, WIDTH])), normal([ROWS], 3)];
  const errors = async (options) => {
    const layers = await Promise.all(
      [true, false].map((unsigned) => quantize({ calibration: tokens, bias, unsigned, smoothing: 0.5, ...options })),
    );
    return layers.map((layer) => errorOf(layer, tokens, weight, bias));
  };
  const [unsigned, signed] = await errors({ weightBits: 7 });
  // 15 steps over the range against 7.
  expect(unsigned).toBeLessThan(0.65 * signed);
  const [fine, coarse] = await errors({ weightBits: 8, activationBits: 8 });
  expect(fine).toBeLessThan(coarse);
});

test('the same seed gives the same bytes', async () => {
  const [first, second] = await Promise.all([quantize({ seed: 3 }), quantize({ seed: 3 })]);
  expect(await stored(first)).toEqual(await stored(second));
});

test('progress rises to 1, and an abort ends the search', async () => {
  const fractions = [];
  await quantize({ onProgress: (fraction) => fractions.push(fraction) });
  expect(fractions).toEqual(fractions.toSorted((a, b) => a - b));
  expect(fractions.length).toBeGreaterThan(39);
  expect(fractions.at(-1)).toBe(1);
  const controller = new AbortController();
  await expectError(
    () => quantize({ signal: controller.signal, onProgress: (fraction) => fraction > 0.1 && controller.abort() }),
    'DQ_ABORTED',
  );
});

describe('error feedback', () => {
  const own = normal([64, WIDTH]);
  const [seen, unseen] = [correlated([2048, WIDTH], 7), correlated([128, WIDTH], 8)];

  test.each([
    { method: 'rtn', groupSize: 64 },
    { method: 'rtn', symmetric: false, clip: true },
    { method: 'rtn', format: 'nvfp4' },
    { method: 'rtn', format: 'mxfp4' },
    { method: 'orbitquant' },
    { method: 'orbitquant', rotation: 'haar', weightBits: 8 },
    { method: 'svdquant', smoothing: 0.5, refinements: 1 },
    { method: 'permuquant', hadamard: true },
    { method: 'robuq', weightBits: 3 },
    { method: 'robuq' },
  ])('lowers the error on unseen tokens with %j', async (options) => {
    const [without, withIt] = await Promise.all(
      [false, true].map((errorFeedback) =>
        QLinear.quantize(own, { ...options, activationBits: 16, calibration: seen, errorFeedback }),
      ),
    );
    expect(errorOf(withIt, unseen, own)).toBeLessThan(0.8 * errorOf(without, unseen, own));
  });

  test('gptq is rtn with it, and is plain rounding where the inputs are independent', async () => {
    const options = { groupSize: 32, activationBits: 16 };
    const weightOf = async (more) => (await QLinear.quantize(own, { ...options, ...more })).dequantize();
    expectSameBits(
      await weightOf({ method: 'gptq', calibration: seen }),
      await weightOf({ method: 'rtn', calibration: seen, errorFeedback: true }),
    );
    const diagonal = Tensor.from(
      Float32Array.from({ length: WIDTH ** 2 }, (_, at) => (at % (WIDTH + 1) === 0 ? 1 + (at % 7) : 0)),
      [WIDTH, WIDTH],
    );
    expectSameBits(await weightOf({ method: 'gptq', calibration: diagonal }), await weightOf({ method: 'rtn' }));
  });

  test('clipping never raises the error of the weights, and lowers it at 3 bits', async () => {
    const [plain, clipped] = await Promise.all(
      [false, true].map((clip) => QLinear.quantize(own, { method: 'rtn', weightBits: 3, clip })),
    );
    expect(relativeError(clipped.dequantize().data, own.data)).toBeLessThan(
      0.85 * relativeError(plain.dequantize().data, own.data),
    );
  });
});

describe.each(['gptq', 'svdquant', 'permuquant', 'robuq', 'orbitquant'])('%s', (method) => {
  const options = { method, weightBits: 4, activationBits: 8 };
  const own = normal([40, 150]);
  own.data.fill(0, 0, 150 + 64);
  const unseen = normal([30, 150], 9);

  test.each([
    ['dead channels', normal([300, 150]).data.map((value, index) => (index % 3 === 0 || index % 150 < 64 ? 0 : value))],
    ['fewer tokens than channels', normal([5, 150]).data],
    ['one token', normal([1, 150]).data],
    ['only zeros', new Float32Array(300)],
    ['tiny values', normal([200, 150]).data.map((value) => value * 1e-25)],
    ['large values', normal([200, 150]).data.map((value) => value * 1e15)],
  ])('copes with calibration data of %s, and with groups of zeros', async (_, values) => {
    const layer = await QLinear.quantize(own, {
      ...options,
      calibration: Tensor.from(values, [values.length / 150, 150]),
    });
    // Channels that were never seen keep their weights, so other tokens still come out near.
    expect(errorOf(layer, unseen, own)).toBeLessThan(0.6);
  });

  test('copes with weights of any size that leaves room for their sums', async () => {
    for (const size of [1e-30, 1e30]) {
      const scaled = Tensor.from(
        own.data.map((value) => value * size),
        own.shape,
      );
      expect(
        errorOf(await QLinear.quantize(scaled, { ...options, calibration: normal([600, 150]) }), unseen, scaled),
      ).toBeLessThan(0.2);
    }
    const largest = Tensor.from(
      own.data.map((value) => Math.sign(value) * 3.4e38),
      own.shape,
    );
    const outcome = await QLinear.quantize(largest, { ...options, calibration: unseen }).then(
      () => 'DQ_DONE',
      ({ code }) => code,
    );
    expect(['DQ_DONE', 'DQ_NON_FINITE']).toContain(outcome);
  });

  test('keeps a weight of zeros', async () => {
    const layer = await QLinear.quantize(Tensor.zeros([40, 150]), { ...options, calibration: unseen });
    expect(layer.forwardSync(unseen).data.every((value) => value === 0)).toBe(true);
  });
});

test.each([
  [{ method: 'gptq', calibration: undefined }, 'needs calibration'],
  [{ method: 'permuquant', calibration: undefined }, 'needs calibration'],
  [{ smoothing: 0.5, calibration: undefined }, 'needs calibration'],
  [{ method: 'orbitquant', errorFeedback: true, calibration: undefined }, 'needs calibration'],
  [{ rank: -1 }, 'rank'],
  [{ rank: 1.5 }, 'rank'],
  [{ smoothing: 2 }, 'smoothing'],
  [{ smoothing: null }, 'smoothing'],
  [{ refinements: -1 }, 'refinements'],
  [{ damping: 0 }, 'damping'],
  [{ format: 'fp4' }, 'format'],
  [{ format: 'nvfp4', groupSize: 32 }, 'groupSize'],
  [{ format: 'mxfp4', weightBits: 3 }, 'weightBits'],
  [{ format: 'nvfp4', symmetric: false }, 'symmetric'],
  [{ format: 'nvfp4', unsigned: true }, 'unsigned'],
  [{ weightBits: 1.58, clip: true }, 'ternary'],
  [{ calibration: calibration.data }, 'a Tensor or a Calibration'],
])('refuses bad options, case %#', (options, words) =>
  expectError(() => quantize(options), 'DQ_INVALID_ARGUMENT', words),
);
