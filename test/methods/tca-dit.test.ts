import { join } from 'node:path';
import fc from 'fast-check';
import { Random } from '../../lib/core/random.js';
import { Calibration, loadLayers, QLinear, Tensor } from '../../lib/index.js';
import { crossOver, searchOrders } from '../../lib/methods/tca-dit/genetic.js';
import { alignmentLoss, groupSteps, SmoothMaxima } from '../../lib/methods/tca-dit/steps.js';
import { encode, stored, temporaryFolders, writeFiles } from '../support/files.js';
import { cliJson, node } from '../support/processes.js';
import { errorOf, expectError, normal, product, relativeError, withOutliers } from '../support/tensors.js';
import { expectGradient } from '../support/training.js';

const newFolder = temporaryFolders();
const upTo = (count) => [...Array(count).keys()];

describe('grouping timesteps', () => {
  const maximaOf = (seed, scale = 3) => Float64Array.from(normal([12], seed).data, (value) => scale * Math.abs(value));

  test('finds the breaks of a piecewise constant sequence, also where a softmax would underflow', () => {
    const property = fc.property(
      fc.array(fc.integer({ min: 1, max: 6 }), { minLength: 1, maxLength: 8 }),
      fc.constantFrom(3, 1000),
      (lengths, scale) => {
        const maxima = lengths.flatMap((length, piece) => Array(length).fill(maximaOf(piece, 1).with(piece, scale)));
        expect(groupSteps(maxima, lengths.length).map(({ length }) => length)).toEqual(lengths);
      },
    );
    fc.assert(property, { seed: 1 });
  });

  test('merges the neighbours with the least mean divergence over all pairs, until so many runs cover the steps', () => {
    const softmax = (values) =>
      values.map((value) => Math.exp(value) / values.reduce((sum, each) => sum + Math.exp(each), 0));
    const property = fc.property(
      fc.integer({ min: 1, max: 14 }),
      fc.integer({ min: 1, max: 16 }),
      fc.nat(999),
      (steps, count, seed) => {
        const maxima = upTo(steps).map((step) => maximaOf(seed + step));
        const shares = maxima.map(softmax);
        const both = (a, b) =>
          shares[a].reduce((sum, p, at) => sum + (p - shares[b][at]) * Math.log(p / shares[b][at]), 0);
        const runs = upTo(steps).map((step) => [step]);
        while (runs.length > count) {
          const gaps = runs
            .slice(1)
            .map(
              (run, at) =>
                run.flatMap((a) => runs[at].map((b) => both(a, b))).reduce((a, b) => a + b) /
                run.length /
                runs[at].length,
            );
          const at = gaps.indexOf(Math.min(...gaps));
          runs.splice(at, 2, [...runs[at], ...runs[at + 1]]);
        }
        expect(groupSteps(maxima, count)).toEqual(runs);
      },
    );
    fc.assert(property, { seed: 1 });
  });
});

describe('the alignment loss', () => {
  test('has a smooth maximum between the mean and the maximum, which it nears as the values part', () => {
    const magnitudes = normal([40]).data.map(Math.abs);
    const shareAt = (scale) =>
      new SmoothMaxima(
        magnitudes.map((value) => -scale * value),
        1,
      ).values[0] / scale;
    expect(shareAt(2 ** -20)).toBeCloseTo(magnitudes.reduce((a, b) => a + b) / 40, 4);
    expect([shareAt(2 ** -20) < shareAt(2 ** -4), shareAt(2 ** -4) < shareAt(1)]).toEqual([true, true]);
    expect(shareAt(2 ** 10)).toBe(Math.max(...magnitudes));
  });

  test('is 0 for identical steps, and otherwise positive with the gradient of finite differences', async () => {
    const same = Tensor.from(
      [1, 2, 3].flatMap(() => [...normal([4, 6]).data]),
      [12, 6],
    );
    expect(alignmentLoss(same, [4, 4, 4], 1, Tensor.zeros(same.shape))).toBe(0);
    // Small, so that the softmax is smooth at the scale of the differences, and away from the kink at 0.
    const tokens = Tensor.from(
      normal([12, 6]).data.map((value) => 0.05 * (value + 0.3 * Math.sign(value))),
      [12, 6],
    );
    const [counts, gradient] = [[3, 5, 2, 2], Tensor.zeros(tokens.shape)];
    expect(alignmentLoss(tokens, counts, 2, gradient)).toBeGreaterThan(0);
    await expectGradient(
      'tokens',
      tokens.data,
      gradient.data,
      () => 2 * alignmentLoss(tokens, counts, 1, Tensor.zeros(tokens.shape)),
    );
  });
});

describe('the genetic search', () => {
  test('crosses two orders as in its definition', () => {
    expect(crossOver([0, 1, 2, 3, 4, 5], [5, 3, 1, 0, 4, 2], 2, 4)).toEqual([5, 1, 2, 3, 0, 4]);
  });

  test('tries only permutations, and never loses its best', async () => {
    const [width, errors] = [21, []];
    const errorIn = (order) => order.reduce((sum, channel, place) => sum + +((channel * 5) % 3 !== place >> 3), 0);
    const errorOf = async (order) => {
      expect(order.toSorted((a, b) => a - b)).toEqual(upTo(width));
      errors.push(errorIn(order));
      return errors.at(-1);
    };
    const best = await searchOrders({
      starts: [upTo(width)],
      groupSize: 8,
      generations: 20,
      random: new Random(1),
      errorOf,
    });
    expect([errors.length, errors[0], errorIn(best)]).toEqual([
      50 + 20 * 47,
      errorIn(upTo(width)),
      Math.min(...errors),
    ]);
    expect(errorIn(best)).toBeLessThan(Math.min(...errors.slice(0, 50)));
  });
});

describe.each(['dense', 64])('a layer with blockSize %s', (blockSize) => {
  const [weight, calibration, x] = [normal([48, 120]), withOutliers([1000, 120], 2), withOutliers([200, 120], 3)];
  const quantize = (options = {}) =>
    QLinear.quantize(weight, {
      method: 'tca-dit',
      blockSize,
      groupSize: 32,
      calibration,
      transformIterations: 60,
      generations: 0,
      ...options,
    });

  test('beats the Hadamard transform that it starts from, which beats rtn with the same groups', async () => {
    const rtn = await QLinear.quantize(weight, { method: 'rtn', groupSize: 32, symmetric: false });
    const [learned, start] = [
      errorOf(await quantize(), x, weight),
      errorOf(await quantize({ transformIterations: 0 }), x, weight),
    ];
    expect([learned < 0.8 * start, start < errorOf(rtn, x, weight)]).toEqual([true, true]);
  });

  test('with the quantizers all but off gives x W, whatever its rotation, factors and order', async () => {
    const layer = await quantize({
      weightBits: 8,
      activationBits: 16,
      smoothing: 0.8,
      transformIterations: 5,
      generations: 1,
      errorFeedback: true,
    });
    // Uniform noise of one step in 127, over a range of at most three deviations.
    expect(errorOf(layer, x, weight)).toBeLessThan(3 / 127 / 12 ** 0.5);
    expect(relativeError(layer.forwardSync(x).data, product(x, layer.dequantize()))).toBeLessThan(2 ** -19);
  });

  test.each([0, 2 ** -80, 2 ** 50])('stays finite for tokens of size %d', async (size) => {
    const scaled = Tensor.from(
      calibration.data.map((value) => value * size),
      calibration.shape,
    );
    expect(errorOf(await quantize({ calibration: scaled, transformIterations: 3 }), x, weight)).toBeLessThan(0.25);
  });

  test('can be cancelled while it learns', async () => {
    const controller = new AbortController();
    await expectError(
      () => quantize({ transformIterations: 1e9, signal: controller.signal, onProgress: () => controller.abort() }),
      'DQ_ABORTED',
    );
  });
});

test('timesteps come from a Calibration or from the names of recorded inputs, and change the rotation', async () => {
  const [name, weight] = ['blocks.0.attn.to_q', normal([16, 64])];
  const [calibration, inputs] = [new Calibration(64, { gram: false }), {}];
  for (const step of [900, 500, 100]) {
    inputs[`${name}@step=${step}`] = normal([100, 64], step);
    await calibration.add(inputs[`${name}@step=${step}`], { step });
  }
  const quantize = async (options = {}) =>
    stored(await QLinear.quantize(weight, { method: 'tca-dit', calibration, transformIterations: 10, ...options }));
  const cwd = writeFiles(newFolder(), {
    'model.safetensors': encode({ [`${name}.weight`]: weight }),
    inputs: encode(inputs),
  });
  await cliJson(
    'quantize model.safetensors -o out --method tca-dit --calibration inputs --transform-iterations 10'.split(' '),
    { cwd },
  );
  expect(await stored((await loadLayers(join(cwd, 'out')))[name])).toEqual(await quantize());
  for (const options of [{ alignment: 0 }, { stepGroups: 2 }])
    expect(await quantize(options)).not.toEqual(await quantize());
});

test('by default it is far smaller than float, and says when it has no timesteps to align', async () => {
  const script = `
    const { QLinear, Tensor } = require('./dist');
    const wave = (rows) => Tensor.from(Float32Array.from({ length: rows * 256 }, (_, at) => Math.sin(at * at)), [rows, 256]);
    QLinear.quantize(wave(256), { method: 'tca-dit', calibration: wave(300), transformIterations: 1, generations: 0 })
      .then((layer) => console.log(layer.bitsPerWeight));`;
  const { stdout, stderr } = await node(['-e', script]);
  expect(Number(stdout)).toBeLessThan(9);
  expect(stderr).toContain('DQ_NO_TIMESTEPS');
});

test.each([
  [{ calibration: undefined }, 'DQ_INVALID_ARGUMENT', 'calibration'],
  [{ blockSize: 96 }, 'DQ_INVALID_ARGUMENT', 'blockSize'],
  [{ transformIterations: -1 }, 'DQ_INVALID_ARGUMENT', 'transformIterations'],
  [{ stepGroups: 0 }, 'DQ_INVALID_ARGUMENT', 'stepGroups'],
  [{ smoothing: 2 }, 'DQ_INVALID_ARGUMENT', 'smoothing'],
  [{ format: 'nvfp4' }, 'DQ_UNKNOWN_OPTION', 'format'],
])('refuses %j', (options, code, words) =>
  expectError(
    () => QLinear.quantize(normal([4, 8]), { method: 'tca-dit', calibration: normal([4, 8]), ...options }),
    code,
    words,
  ),
);
