import { QLinear, Tensor } from '../../lib/index.js';
import { codebook } from '../../lib/methods/orbitquant/codebook.js';
import { INTEGER_STEPS } from '../../lib/methods/orbitquant/grids.js';
import { readRequest } from '../../lib/models/request.js';
import { floatProduct } from '../../lib/ops/matrices.js';
import { asTensor, decode, fixture, stored } from '../support/files.js';
import { codeAt, norm, rotate } from '../support/reference.js';
import { expectError, expectWithin, normal, product, relativeError } from '../support/tensors.js';

const saved = async (weight, options) => stored(await QLinear.quantize(weight, options));

function withOutliers(x) {
  const width = x.shape[1];
  return Tensor.from(
    x.data.map((value, index) => ((index % width) % 97 === 0 ? 30 * value : value)),
    x.shape,
  );
}

async function layerError(weight, x, options, expected = product(x, weight)) {
  using layer = await QLinear.quantize(weight, options);
  return relativeError(layer.forwardSync(x).data, expected);
}

describe('the codebook', () => {
  test.each([
    [2, 0.117482, [18, 60]],
    [3, 0.034561, [7, 22, 39, 62]],
    [4, 0.009522, [3, 9, 15, 21, 28, 36, 46, 61]],
  ])('at %i bits tends to the Gaussian one', (bits, distortion, levels) => {
    const book = codebook(2 ** 22, bits);
    expect([...book.levels]).toEqual([...levels.map((level) => -level).reverse(), ...levels]);
    expect(book.distortion).toBeCloseTo(distortion, 5);
  });

  test('at 6 bits lies between Lloyd-Max and its plain rounding to integers', () => {
    const { distortion } = codebook(2 ** 22, 6);
    expect(distortion).toBeGreaterThan(0.000644);
    expect(distortion).toBeLessThanOrEqual(0.000664);
  });
});

describe.each([3072, 1152, 1920, 1000])('at width %i', (width) => {
  // Outliers leave few channels that matter, so it takes this many rows to get the sampling error under 0.5%.
  const weight = normal([4096, width], 1);
  const inputs = [normal([256, width], 2), withOutliers(normal([256, width], 3))];
  let products = [];
  beforeAll(async () => {
    products = await Promise.all(inputs.map((x) => floatProduct(x, weight)));
  });

  test.each([
    [4, 4, 0.139, 0.136],
    [4, 6, 0.102, 0.1],
    [4, 8, 0.099, 0.098],
    [3, 3, 0.261, 0.256],
    [2, 4, 0.357, 0.355],
  ])(
    'W%iA%i has the expected error on Gaussian tokens and on outliers',
    async (weightBits, activationBits, ...errors) => {
      for (const [index, x] of inputs.entries()) {
        expectWithin(await layerError(weight, x, { weightBits, activationBits }, products[index]), errors[index], 0.03);
      }
    },
  );
});

describe('a format', () => {
  /** The squared error of two's-complement integers on a standard normal variable, by the midpoint rule. */
  function distortion(bits, step) {
    let sum = 0;
    for (let x = -8 + 5e-4; x < 8; x += 1e-3) {
      const code = Math.min(Math.max(Math.round(x / step), -(2 ** (bits - 1))), 2 ** (bits - 1) - 1);
      sum += (x - code * step) ** 2 * Math.exp((-x * x) / 2) * 1e-3;
    }
    return sum / Math.sqrt(2 * Math.PI);
  }
  const weight = normal([1024, 1024], 1);
  const inputs = [normal([64, 1024], 2), withOutliers(normal([64, 1024], 3))];

  test.each([2, 3, 4, 5, 6])('of integers has the best step at %i bits, and the error that follows', async (bits) => {
    const least = distortion(bits, INTEGER_STEPS[bits]);
    for (const factor of [0.99, 1.01]) expect(distortion(bits, factor * INTEGER_STEPS[bits])).toBeGreaterThan(least);
    // At the best step the error is orthogonal to the result, so each operand keeps 1 - least of the product's energy.
    const error = await layerError(weight, inputs[0], { format: 'int', weightBits: bits, activationBits: bits });
    expectWithin(error, Math.sqrt(1 - (1 - least) ** 2), 0.03);
  });

  test.each(['int', 'nvfp4', 'mxfp4'])(
    '%s is as good on outliers as plain rounding is on Gaussian tokens',
    async (format) => {
      const [plain, spiked] = await Promise.all(inputs.map((x) => layerError(weight, x, { format })));
      expectWithin(spiked, plain, 0.05);
      // MXFP4's two errors are the same but for sampling.
      expect(spiked).toBeLessThan(1.03 * (await layerError(weight, inputs[0], { method: 'rtn', format })));
    },
  );

  test('fixes the method of a model, and refuses what it cannot have', async () => {
    expect(readRequest(undefined, { format: 'int' }).choosing).toBeUndefined();
    await expectError(() => readRequest(undefined, { format: 'int', bits: 4 }), 'DQ_INVALID_ARGUMENT', 'option format');
    for (const options of [{ format: 'fp8' }, { format: 'nvfp4', weightBits: 3 }, { format: 'int', unbiased: true }])
      await expectError(() => QLinear.quantize(weight, options), 'DQ_INVALID_ARGUMENT', 'format');
  });
});

test('round to nearest in groups of 64 has its expected errors, which outliers raise', async () => {
  const [weight, x] = [normal([256, 3072], 1), normal([128, 3072], 2)];
  const options = { method: 'rtn', groupSize: 64 };
  expectWithin(await layerError(weight, x, options), 0.154, 0.03);
  expectWithin(await layerError(weight, withOutliers(x), options), 0.215, 0.03);
  expect(await layerError(weight, x, { ...options, symmetric: false })).toBeLessThan(0.14);
});

describe('a token dominated by one channel', () => {
  function spikes(width) {
    const x = normal([48, width], 4);
    for (let token = 0; token < 48; token++) x.data[token * width + ((token * 61) % width)] = 1e4;
    return x;
  }

  test.each([320, 768, 1000, 1152, 1600, 1920, 3072, 10944])('does little worse at width %i', async (width) => {
    // The worst case is one round on three blocks. A third of the values are then 1.73 and round to 1.60, and
    // the rest are 0 and round to 0.13. With the weights' 0.098 that makes 0.163, against the usual 0.138.
    expect(await layerError(normal([512, width]), spikes(width), {})).toBeLessThan(0.163 * 1.03);
  });

  test("is clipped by the paper's single round when there are many blocks", async () => {
    expectWithin(await layerError(normal([128, 1920]), spikes(1920), { rounds: 1 }), Math.hypot(0.32, 0.098), 0.05);
  });
});

describe('rotations', () => {
  test.each(['rpbh', 'block-hadamard', 'hadamard', 'haar'])(
    '%s keeps norms, cancels, and has the usual error',
    async (rotation) => {
      const [weight, x] = [normal([256, 1000], 1), normal([64, 1000], 2)];
      const token = x.data.subarray(0, 1000);
      expectWithin(norm(rotate(await saved(weight, { rotation }), token)), norm(token), 1e-6);
      expectWithin(await layerError(weight, x, { rotation }), 0.137, 0.03);
      // Only the 8-bit grid is left: a step of about 3.4 / 127 deviations, over sqrt(12).
      expectWithin(await layerError(weight, x, { rotation, weightBits: 8, activationBits: 16 }), 0.0077, 0.1);
    },
  );

  test('the permutation keeps coordinates Gaussian when outliers share a block', async () => {
    const token = normal([3072], 5).data.map((value, index) => (index < 64 ? 30 * value : value));
    const gaussian = normal([50000], 6).data.sort();
    const distance = async (rotation) => {
      const rotated = rotate(await saved(normal([1, 3072]), { rotation }), token).sort((a, b) => a - b);
      const deviation = norm(rotated) / Math.sqrt(3072);
      let below = 0;
      const gaps = rotated.map((value, index) => {
        while (gaussian[below] < value / deviation) below++;
        return Math.abs(below / gaussian.length - index / 3072);
      });
      return Math.max(...gaps);
    };
    // The 1% point of the Kolmogorov-Smirnov distance is 1.63 / sqrt(3072) = 0.029.
    expect(await distance('rpbh')).toBeLessThan(0.03);
    expect(await distance('block-hadamard')).toBeGreaterThan(0.1);
  });
});

test('the codebook shrinks a product by its distortion, and `unbiased` undoes that', async () => {
  const [weight, x] = [normal([256, 1024], 1), normal([128, 1024], 2)];
  const exact = product(x, weight);
  const gain = async (unbiased) => {
    const y = (await QLinear.quantize(weight, { weightBits: 2, activationBits: 3, unbiased })).forwardSync(x).data;
    return exact.reduce((sum, value, index) => sum + value * y[index], 0) / norm(exact) ** 2;
  };
  expectWithin(await gain(false), (1 - 0.1175) * (1 - 0.0346), 0.01);
  expectWithin(await gain(true), 1, 0.01);
});

describe.each([192, 1152, 3072])('against the Python package orbitquant at width %i', (width) => {
  const { tensors } = decode(fixture('orbitquant.safetensors'));
  const theirs = (name) => tensors[`${width}.${name}`];

  test.each([2, 3, 4])('the rotation, boundaries and %i-bit codes agree', async (weightBits) => {
    const layer = await saved(asTensor(theirs('weight')), { weightBits, rounds: 1, seed: theirs('seed').data[0] });
    expect(layer.permutation.data).toEqual(theirs('permutation').data);
    expect(Int8Array.from({ length: width }, (_, index) => 1 - 2 * codeAt(layer.signs.data, index, 1))).toEqual(
      theirs('signs').data,
    );
    const boundaries = theirs(`${weightBits}.boundaries`).data;
    expect(relativeError(codebook(width, weightBits).boundaries, boundaries)).toBeLessThan(2 * 2 ** -23);

    const rotated = theirs('rotated').data;
    const disagreements = [...rotated.keys()].filter((index) => {
      if (codeAt(layer.codes.data, index, weightBits) === codeAt(theirs(`${weightBits}.codes`).data, index, weightBits))
        return false;
      const start = index - (index % width);
      const value = rotated[index] / norm(rotated.subarray(start, start + width));
      return !boundaries.some((boundary) => Math.abs(value - boundary) * Math.sqrt(width) < 32 * 2 ** -24);
    });
    expect(disagreements).toEqual([]);
  });
});
