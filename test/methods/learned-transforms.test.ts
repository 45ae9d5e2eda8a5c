import fc from 'fast-check';
import { Buffers } from '../../lib/core/buffers.js';
import { runJob } from '../../lib/core/jobs.js';
import { snapshot } from '../../lib/core/tensor.js';
import { QLinear, Tensor } from '../../lib/index.js';
import { inverseTransposed, startingWhitening, Whitening } from '../../lib/methods/learning/whitening.js';
import { cayleyStep } from '../../lib/optim/cayley.js';
import { stored } from '../support/files.js';
import {
  correlated,
  errorOf,
  expectError,
  normal,
  product,
  relativeError,
  structured,
  transposed,
} from '../support/tensors.js';
import { dot, expectGradient } from '../support/training.js';

const { abs, max, min, round, sqrt } = Math;
const identity = (side) => Float64Array.from({ length: side * side }, (_, at) => +(at % (side + 1) === 0));

describe('a quantizer in training', () => {
  const [ROWS, WIDTH] = [5, 52];

  /** A group's step and zero point, in float64. */
  function gridOf({ levels, zeroPoints }, group, share) {
    const [least, greatest, top] = [min(0, ...group), max(0, ...group), levels - 1];
    if (share) return { step: share * sqrt(dot(group, group) / group.length), zero: top / 2 };
    const step = (zeroPoints ? greatest - least : 2 * max(greatest, -least)) / top;
    return { step, zero: zeroPoints ? round(-least / step) : top / 2 };
  }

  function eachValue(grid, { data }, make) {
    return Float64Array.from(data, (value, at) => {
      const [row, first] = [Math.floor(at / WIDTH), at - ((at % WIDTH) % grid.groupSize)];
      const group = data.subarray(first, min(first + grid.groupSize, (row + 1) * WIDTH));
      return make(value, gridOf(grid, group, grid.shares?.[row]), at);
    });
  }

  test.each([
    { levels: 16, groupSize: 32, zeroPoints: true },
    { levels: 7, groupSize: 32 },
    { levels: 4, groupSize: WIDTH, shares: Float32Array.of(0.5, 0.8, 1, 1.2, 2) },
  ])('with $levels levels rounds to its grid, and differentiates its step but not its rounding', async (grid) => {
    const [values, rounded, slope] = [normal([ROWS, WIDTH]), Tensor.zeros([ROWS, WIDTH]), normal([ROWS, WIDTH], 2)];
    // Apart from the rest, so that no difference changes which values set the range.
    for (let at = 0; at < values.data.length; at++) if ((at % WIDTH) % 32 < 2) values.data[at] = at % 2 ? 4 : -5;
    const levels = eachValue(
      grid,
      values,
      (value, { step, zero }) => min(max(round(value / step + zero), 0), grid.levels - 1) - zero,
    );
    await runJob((addon) => addon.roundJob(grid, values, rounded));
    expect(
      relativeError(
        rounded.data,
        eachValue(grid, values, (_, { step }, at) => levels[at] * step),
      ),
    ).toBeLessThan(2 ** -21);

    // Straight through: each value's rounding error, in steps, is a constant. A clipped value keeps its level.
    const errors = eachValue(grid, values, (value, { step }, at) => levels[at] - value / step);
    const surrogate = () =>
      dot(
        slope.data,
        eachValue(grid, values, (value, { step }, at) =>
          abs(errors[at]) > 0.5 ? levels[at] * step : value + errors[at] * step,
        ),
      );
    const [gradient, ofShares] = [snapshot(slope), grid.shares?.slice()];
    await runJob((addon) => addon.roundBackwardJob(grid, values, gradient, ofShares));
    await expectGradient('values', values.data, gradient.data, surrogate);
    if (ofShares) await expectGradient('shares', grid.shares, ofShares, surrogate);
  });
});

test("Cayley SGD keeps each block orthogonal, and its step is Cayley's transform at the capped rate", async () => {
  const [side, blocks, memory] = [24, 3, new Buffers('cpu')];
  const blockOf = ({ data }, block) =>
    Tensor.from(
      Array.from(
        { length: side * side },
        (_, at) => data[(Math.floor(at / side) * blocks + block) * side + (at % side)],
      ),
      [side, side],
    );
  const rotations = Tensor.zeros([side, blocks * side]);
  for (let column = 0; column < blocks * side; column++) rotations.data[(column % side) * blocks * side + column] = 1;
  for (let step = 1; step <= 40; step++) {
    const [before, gradient, rate] = [snapshot(rotations), normal(rotations.shape, step), step % 2 ? 1e-3 : 1.5];
    await cayleyStep(rotations, snapshot(gradient), rate, memory);
    const skews = [0, 1, 2].map((block) => {
      const [d, r] = [blockOf(gradient, block), blockOf(before, block)];
      const other = product(r, d);
      return product(d, r).map((value, at) => value - other[at]);
    });
    const norm = max(
      ...skews.flatMap((skew) =>
        Array.from({ length: side }, (_, row) =>
          skew.subarray(row * side, (row + 1) * side).reduce((sum, value) => sum + abs(value), 0),
        ),
      ),
    );
    for (const [block, skew] of skews.entries()) {
      const times = (sign, matrix) =>
        product(
          Tensor.from(
            identity(side).map((one, at) => one + (sign * min(rate, 1 / norm) * skew[at]) / 2),
            [side, side],
          ),
          transposed(blockOf(matrix, block)),
        );
      expect(relativeError(times(1, rotations), times(-1, before))).toBeLessThan(2 ** -20);
      expect(relativeError(product(blockOf(rotations, block), blockOf(rotations, block)), identity(side))).toBeLessThan(
        2 ** -20 * sqrt(step),
      );
    }
  }
});

test('a matrix times its inverse is the identity', () => {
  const property = fc.property(fc.integer({ min: 1, max: 30 }), fc.nat(), (side, seed) => {
    const matrix = normal([side, side], seed);
    const inverse = inverseTransposed(matrix);
    const condition = sqrt(dot(matrix.data, matrix.data) * dot(inverse.data, inverse.data));
    expect(relativeError(product(matrix, inverse), identity(side))).toBeLessThan(2 ** -23 * condition);
  });
  fc.assert(property, { seed: 1 });
});

test('whitening cancels between tokens and weights, and its gradients are those of finite differences', async () => {
  const { attributes, tensors } = await startingWhitening({ inFeatures: 192, seed: 0 });
  const whitening = new Whitening(
    { attributes, tensors: { ...tensors, smooth: Tensor.from(normal([192]).data.map((value) => 2 ** value)) } },
    false,
  );
  for (const values of whitening.parameters.slice(1))
    values.set(normal([values.length], 5).data.map((noise, at) => values[at] + (0.2 * noise) / values.length ** 0.25));
  const rows = { tokens: normal([7, 192], 2), weights: normal([9, 192], 3) };
  const through = async (side) => {
    const out = Tensor.zeros(rows[side].shape);
    await whitening.apply(side, rows[side], out);
    return out;
  };
  expect(
    relativeError(product(await through('tokens'), await through('weights')), product(rows.tokens, rows.weights)),
  ).toBeLessThan(2 ** -19);

  const pull = (side) => ({ rows: rows[side], gradient: normal(rows[side].shape, side.length) });
  const gradients = await whitening.gradients({ tokens: pull('tokens'), weights: pull('weights') });
  const loss = async () =>
    dot((await through('tokens')).data, pull('tokens').gradient.data) +
    dot((await through('weights')).data, pull('weights').gradient.data);
  for (const [index, values] of whitening.parameters.entries())
    await expectGradient(String(index), values, gradients[index].data, loss);
});

describe.each([
  { method: 'liftuq', errorFeedback: false },
  { method: 'aec-svq', vectorLength: 4, codeBits: 8 },
])('$method', (options) => {
  const [weight, calibration, x] = [structured([96, 120], 8), correlated([1500, 120], 2), correlated([300, 120], 3)];
  const trained = (more = {}) =>
    QLinear.quantize(weight, { ...options, calibration, transformIterations: 80, ...more });

  test('has less error on held-out tokens with a learned transform, and runs as the weight that it stands for', async () => {
    const fractions = [];
    const layer = await trained({ onProgress: (fraction) => fractions.push(fraction) });
    expect(errorOf(layer, x, weight)).toBeLessThan(errorOf(await trained({ transformIterations: 0 }), x, weight));
    expect(fractions).toEqual(fractions.toSorted((a, b) => a - b));
    const exact = await trained({ activationBits: 16, transformIterations: 5 });
    expect(relativeError(exact.forwardSync(x).data, product(x, exact.dequantize()))).toBeLessThan(2 ** -19);
  });

  test('learns the same transform from the same seed, and none without tokens', async () => {
    expect(await stored(await trained({ transformIterations: 5 }))).toEqual(
      await stored(await trained({ transformIterations: 5 })),
    );
    await expectError(() => trained({ calibration: undefined }), 'DQ_INVALID_ARGUMENT', 'calibration');
  });
});
