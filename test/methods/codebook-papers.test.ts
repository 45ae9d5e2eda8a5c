import { Gpt2, QLinear, Tensor } from '../../lib/index.js';
import { PROJECTIONS } from '../../lib/methods/liftuq/projections.js';
import { small, squaredError, weight } from '../support/codebooks.js';
import { asTensor, fixture, stored } from '../support/files.js';
import {
  correlated,
  errorOf,
  expectError,
  expectWithin,
  normal,
  product,
  relativeError,
  withOutliers,
} from '../support/tensors.js';

/** A few weights are hundreds of times the others, as in GPT-2's projections. */
const spiked = Tensor.from(
  weight.data.map((value, index) => (index % 1013 === 0 ? 150 * value : value)),
  weight.shape,
);

describe('aqlm', () => {
  test('with 8-bit activations its codes are chosen for the rounded codewords', async () => {
    const options = { method: 'aqlm', rotation: 'none' };
    const [exact, fitted] = await Promise.all(
      [16, 8].map((activationBits) => QLinear.quantize(spiked, { ...options, activationBits })),
    );
    const [before, after] = [await stored(exact), await stored(fitted)];
    expect(after.codebooks).toEqual(before.codebooks);
    const books = asTensor(before.codebooks).toFloat32Array();
    const peakOf = (book) => Math.max(...books.subarray(book * 2048, (book + 1) * 2048).map(Math.abs));
    const unit = (peakOf(0) + peakOf(1)) / 126;
    const errorOnGrid = ({ codes, scales }) => {
      const levelAt = (at, book) =>
        Math.round(books[(book * 256 + codes.data[(at >> 3) * 2 + book]) * 8 + (at % 8)] / unit);
      const decoded = spiked.data.map((_, at) => scales.data[at >> 9] * unit * (levelAt(at, 0) + levelAt(at, 1)));
      return relativeError(decoded, spiked.data);
    };
    expectWithin(errorOnGrid(after), Math.sqrt(squaredError(fitted, spiked)), 1e-3);
    expect(errorOnGrid(after)).toBeLessThan(0.99 * errorOnGrid(before));
  });

  test('on Gaussian weights, 2x8 is below 0.11, and more bits, a wider beam or more rounds each do better', async () => {
    const errorWith = async (options) => squaredError(await QLinear.quantize(weight, { method: 'aqlm', ...options }));
    const usual = await errorWith({});
    expect(usual).toBeLessThan(0.11);
    expect(await errorWith({ weightBits: 3 })).toBeLessThan(usual / 3);
    expect(await errorWith({ beamWidth: 1 })).toBeGreaterThan(usual);
    expect(await errorWith({ iterations: 0 })).toBeGreaterThan(usual);
  });

  test('its bits count the indices, the codebooks and the scales', async () => {
    using layer = await QLinear.quantize(weight, {
      method: 'aqlm',
      codebooks: 1,
      codeBits: 12,
      vectorLength: 16,
      rotation: 'none',
      iterations: 0,
    });
    expect([layer.weightBits, layer.bitsPerWeight]).toEqual([
      0.75,
      12 / 16 + (16 * 16 * 2 ** 12 + 32 * 256) / (256 * 512),
    ]);
  });

  test('a small layer gets a smaller codebook', async () => {
    const shapeFor = async (matrix) => {
      const { codebooks, vectorLength } = await stored(
        await QLinear.quantize(matrix, { method: 'aqlm', iterations: 0 }),
      );
      return [codebooks.shape, vectorLength];
    };
    expect([await shapeFor(weight), await shapeFor(small)]).toEqual([
      [[2, 256, 8], 8],
      [[1, 256, 4], 4],
    ]);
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
      [undefined, withOutliers([256, 512], 2)].map((calibration) =>
        QLinear.quantize(weight, { method: 'liftuq', calibration, errorFeedback: false }),
      ),
    );
    const x = withOutliers([32, 512], 3);
    expect(errorOf(smoothed, x, weight)).toBeLessThan(0.7 * errorOf(blind, x, weight));
  });
});

describe('vptq, as published', () => {
  const coded = (options, matrix = weight) =>
    QLinear.quantize(matrix, { method: 'vptq', rotation: 'none', ...options });

  test('on Gaussian weights, 2 bits are below 0.11, and each higher rate is better', async () => {
    const errors = await Promise.all(
      [1.5, 2, 2.5, 3, 4].map(async (weightBits) => squaredError(await coded({ weightBits }))),
    );
    expect(errors[1]).toBeLessThan(0.11);
    expect(errors).toEqual(errors.toSorted((a, b) => b - a));
  });

  test('its bits count the indices, the codebooks of each group, and the scales', async () => {
    using layer = await coded({
      vectorLength: 8,
      codeBits: 8,
      residualBits: 4,
      columnGroups: 2,
      normalize: false,
      iterations: 1,
    });
    const order = 16 * 512;
    expect([layer.weightBits, layer.bitsPerWeight]).toEqual([
      1.5,
      1.5 + (16 * 2 * 8 * (256 + 16) + 32 * 256 + order) / (256 * 512),
    ]);
  });

  test('a residual codebook codes what the first leaves', async () => {
    const [alone, both] = await Promise.all(
      [0, 8].map((residualBits) => coded({ vectorLength: 8, codeBits: 8, residualBits })),
    );
    expect(squaredError(both)).toBeLessThan(0.36 * squaredError(alone));
  });

  test('the outlier columns are those with the largest inputs, and lower the error', async () => {
    const calibration = withOutliers([600, 512], 2);
    const [plain, finer] = await Promise.all([0, 18 / 512].map((outliers) => coded({ calibration, outliers })));
    const { order, outlierColumns } = await stored(finer);
    expect([outlierColumns, [...order.data.subarray(0, 18)].every((channel) => channel % 29 === 3)]).toEqual([
      18,
      true,
    ]);
    const x = withOutliers([32, 512], 3);
    expect(errorOf(finer, x, weight)).toBeLessThan(0.8 * errorOf(plain, x, weight));
  });

  test('normalizing copes with uneven and constant columns', async () => {
    const uneven = withOutliers([256, 512]);
    for (let row = 0; row < 256; row++) uneven.data.set([0, 1], row * 512);
    const normalized = squaredError(await coded({}, uneven), uneven);
    expect(normalized).toBeLessThan(0.11);
    expect(squaredError(await coded({ normalize: false }, uneven), uneven)).toBeGreaterThan(1.5 * normalized);
  });

  test('a larger layer gets longer vectors', async () => {
    const shapes = await Promise.all(
      [small, weight, normal([1024, 1024])].map(
        async (matrix) => (await stored(await coded({ iterations: 0 }, matrix))).codebooks.shape,
      ),
    );
    expect(shapes).toEqual([
      [1, 64, 3],
      [1, 256, 4],
      [1, 1024, 5],
    ]);
  });

  test.each([
    [{ vectorLength: 6 }, 'use vectorLength: 6 with codeBits: 9 or fewer'],
    [{ codeBits: 4, residualBits: 12 }, 'residualBits: 9 or fewer'],
    [{ weightBits: 2, residualBits: 4 }, 'preset'],
    [{ vectorLength: 17 }, 'vectorLength'],
    [{ columnGroups: 101 }, '100 columns'],
    [{ outliers: 0.9 }, 'outliers'],
    [{ outliers: 0.1, rotation: 'rpbh' }, 'with outliers'],
  ])('%j is refused with the remedy', (options, words) =>
    expectError(() => coded(options, small), 'DQ_INVALID_ARGUMENT', words),
  );
});

describe('glvq, as published', () => {
  const coded = (options, matrix = weight) =>
    QLinear.quantize(matrix, { method: 'glvq', rotation: 'none', ...options });

  test.each([8, 16, 32])('on Gaussian weights, 2 bits in %d dimensions are at most 0.125', async (vectorLength) => {
    expect(squaredError(await coded({ vectorLength }))).toBeLessThan(0.125);
  });

  test.each([
    [1, 0.363],
    [2, 0.119],
    [3, 0.037],
    [4, 0.0115],
  ])('with no compander, %d bits start as the best uniform grid', async (weightBits, error) => {
    expectWithin(squaredError(await coded({ weightBits, companding: false, iterations: 0 })), error, 0.03);
  });

  test('the compander pays on heavy tails, and learning the basis on correlated weights', async () => {
    const heavy = Tensor.from(
      weight.data.map((value) => value * Math.abs(value)),
      weight.shape,
    );
    const [plain, companded] = await Promise.all(
      [false, true].map(async (companding) => squaredError(await coded({ weightBits: 4, companding }, heavy), heavy)),
    );
    expect(companded).toBeLessThan(0.6 * plain);
    const smooth = correlated([256, 512]);
    // Babai's errors go through the basis as the weights do, so the start alone is no better than a uniform grid.
    expect(squaredError(await coded({}, smooth), smooth)).toBeLessThan(
      0.9 * squaredError(await coded({ iterations: 0 }, smooth), smooth),
    );
  });

  test('salient groups take bits from the least salient, and the mean stays', async () => {
    const calibration = normal([600, 512], 2);
    calibration.data.set(calibration.data.map((value, at) => value * [0.1, 1, 10, 1][(at % 512) >> 7]));
    const widthsWith = async (options) => [
      ...(await stored(await coded({ calibration, errorFeedback: false, ...options }))).widths.data,
    ];
    expect(await widthsWith({})).toEqual([1, 2, 3, 2]);
    expect(await widthsWith({ weightBits: 2.25 })).toEqual([2, 2, 3, 2]);
    for (const options of [{ bitAllocation: false }, { calibration: undefined }])
      expect(await widthsWith(options)).toEqual([2, 2, 2, 2]);
    expect(await widthsWith({ weightBits: 1 })).toEqual([1, 1, 1, 1]);
  });

  test('a lattice takes 16 d^2 + 16 bits, and its width 8', async () => {
    using layer = await coded({ vectorLength: 16, iterations: 0 });
    expect(layer.bitsPerWeight).toBe(2 + (4 * (16 * 16 ** 2 + 16 + 8) + 32 * 256 + 16 * 512) / (256 * 512));
  });

  test.each([{ weightBits: 5 }, { vectorLength: 12 }, { groupSize: 96 }, { companding: 1 }])(
    '%j is refused',
    (options) => expectError(() => coded(options, small), 'DQ_INVALID_ARGUMENT', Object.keys(options)[0]),
  );
});

describe('aec-svq', () => {
  const coded = (options, matrix = weight) => QLinear.quantize(matrix, { method: 'aec-svq', ...options });

  test('it is W2A4 with an INT4 codebook, whose rounding costs little', async () => {
    using layer = await coded({ vectorLength: 4, codeBits: 8 });
    expect(await stored(layer)).toMatchObject({
      weightBits: 2,
      activationBits: 4,
      activationFormat: 'int-zero-point',
      codebooks: { dtype: 'U8', shape: [512] },
    });
    expect(squaredError(layer)).toBeLessThan(0.11);
  });

  test("with the float model's inputs it cancels upstream error, and the exact update does so best", async () => {
    const damaged = (x, seed) => {
      const noise = normal(x.shape, seed).data;
      return Tensor.from(
        x.data.map((value, at) => 0.9 * value + 0.7 * noise[at]),
        x.shape,
      );
    };
    const [floatCalibration, x] = [correlated([4096, 512], 2), correlated([64, 512], 3)];
    const errorWith = async (options) => {
      using layer = await coded({ calibration: damaged(floatCalibration, 4), floatCalibration, ...options });
      return relativeError(layer.forwardSync(damaged(x, 5)).data, product(x, weight));
    };
    const errors = await Promise.all(
      [{ compensation: 0 }, { compensation: 1, update: 'published' }, { compensation: 1 }].map(errorWith),
    );
    expect(errors).toEqual(errors.toSorted((a, b) => b - a));
    for (const update of ['exact', 'published']) expect(await errorWith({ update })).toBeLessThan(errors[0]);
  });

  test("a model's later layers are fitted to the float model's inputs", async () => {
    const ids = Array.from({ length: 32 }, (_, index) => (index * 7) % 50);
    using exact = await Gpt2.load(fixture('gpt2'));
    const errors = [];
    for (const compensation of [0, 1]) {
      using model = await Gpt2.load(fixture('gpt2'));
      await model.quantize({ method: 'aec-svq', activationBits: 16, compensation, calibration: ids });
      errors.push(relativeError((await model.logits(ids)).data, (await exact.logits(ids)).data));
    }
    expect(errors[1]).toBeLessThan(0.7 * errors[0]);
  });

  test.each([
    [{ floatCalibration: small }, 'DQ_INVALID_ARGUMENT', 'a Tensor'],
    [{ floatCalibration: small, calibration: normal([41, 100]) }, 'DQ_SHAPE_MISMATCH', 'floatCalibration'],
    [
      { floatCalibration: Tensor.from(small.data.with(7, Number.NaN), small.shape), calibration: small },
      'DQ_NON_FINITE',
      'floatCalibration[0, 7]',
    ],
    [{ compensation: 2 }, 'DQ_INVALID_ARGUMENT', 'adaptive'],
    [{ codeBits: 12 }, 'DQ_INVALID_ARGUMENT', 'codeBits: 9 or fewer'],
  ])('bad options, case %#, are refused', (options, code, words) =>
    expectError(() => coded(options, small), code, words),
  );
});
