/** The V step and the paper's toy problems. test/tuning/tune.test.ts has whole models. */

import { Buffers } from '../../lib/core/buffers.js';
import { Tensor } from '../../lib/index.js';
import { PackedLayer } from '../../lib/layers/packed-layer.js';
import { run } from '../../lib/optim/kernels.js';
import { LayerTuner } from '../../lib/tuning/pv-tuning.js';
import { normal, relativeError } from '../support/tensors.js';
import { denseWeights, describeLayer, dot, FORMATS } from '../support/training.js';

const CODED = Object.keys(FORMATS).filter((format) => format !== 'lattices');
const minus = (a, b) => a.map((value, index) => value - b[index]);
const norm = (values) => Math.sqrt(dot(values, values));

/** Pulls the weights by `given`, or by noise of their own size, and returns them before and after. */
async function recode(description, settings = {}, given = undefined) {
  const weights = await denseWeights(description);
  const { width } = description.attributes;
  const size = norm(weights.data) / Math.sqrt(weights.data.length);
  const inside = (index) => index % weights.shape[1] < width;
  const noise = normal(weights.shape, 5).data;
  const pull = Tensor.from(
    weights.data.map((weight, index) => (inside(index) ? (given?.(weight, index) ?? size * noise[index]) : 0)),
    weights.shape,
  );
  const pulled = pull.data.slice();
  const all = { subspace: 1, trustRatio: Infinity, temperature: 0, seed: 0, step: 0, ...settings };
  const changes = await run(0, (addon) => addon.recodeJob(description, weights, pull, all));
  const [before, after, first, rest] = [weights.data, (await denseWeights(description)).data, pulled, pull.data].map(
    (values) => values.filter((_, index) => inside(index)),
  );
  return { changes, before, after, first, rest, moves: minus(after, before) };
}

/** One row of scalars, coded by a codebook. */
function scalars(values, codes) {
  const attributes = {
    method: '',
    inFeatures: codes.length,
    outFeatures: 1,
    width: codes.length,
    rotation: 'none',
    groupSize: 0,
  };
  const format = {
    weightFormat: 'columns',
    weightBits: 8,
    vectorLength: 1,
    codeBits: 8,
    activationFormat: 'float',
    activationBits: 16,
  };
  const codebooks = Tensor.from(
    Float32Array.from({ length: 256 }, (_, index) => values[index] ?? 1e4),
    [1, 256, 1],
  );
  const tensors = {
    codes: { dtype: 'u8', shape: [1, codes.length], data: Uint8Array.from(codes) },
    scales: Tensor.from([1], [1, 1]),
    codebooks,
  };
  return { attributes: { ...attributes, ...format }, tensors };
}

describe.each(CODED)('the V step on %s', (format) => {
  test('moves the weights towards their targets, and keeps the targets where they are', async () => {
    const { changes, first, rest, moves } = await recode(await describeLayer(FORMATS[format]));
    expect(changes).toBeGreaterThan(100);
    expect(relativeError(minus(first, rest), moves)).toBeLessThan(2 ** -20);
    expect(norm(rest)).toBeLessThan(0.8 * norm(first));
  });

  test('changes nothing for a small pull, and keeps to its subspace and its trust ratio', async () => {
    const description = await describeLayer(FORMATS[format]);
    expect((await recode(description, {}, () => 1e-6)).changes).toBe(0);
    const few = await recode(description, { subspace: 0.02 });
    const length = description.attributes.vectorLength ?? 1;
    expect(few.changes).toBeGreaterThan(0);
    expect(few.moves.filter(Boolean).length).toBeLessThanOrEqual(0.025 * few.moves.length + 2 * length);
    const near = await recode(description, { trustRatio: 0.4 });
    expect(norm(near.moves) / norm(near.before)).toBeLessThanOrEqual(0.4);
    expect(norm(near.moves) / norm(near.before)).toBeGreaterThan(0.3);
    // One in each part of the layer is always allowed.
    expect((await recode(description, { trustRatio: 0 })).changes).toBe(format === 'columns' ? 2 : 1);
  });
});

test('the V step takes the weights that are pulled hardest, to their nearest values', async () => {
  const pulls = [0.7, -0.9, 2.2, 0.6, -3.4, 0.8];
  const { after } = await recode(
    scalars([0, 1, 2, 3, 4, 5], [2, 2, 2, 2, 5, 2]),
    { subspace: 0.5 },
    (_, index) => pulls[index],
  );
  expect([...after]).toEqual([2, 1, 4, 2, 2, 2]);
});

test('stochastic rounding is unbiased at a temperature of 1, and nearly never strays at 0.2', async () => {
  const share = async (temperature) => {
    const { changes } = await recode(scalars([0, 1, -5], Array(8000).fill(0)), { temperature }, () => 0.25);
    return changes / 8000;
  };
  // Four deviations.
  expect(Math.abs((await share(1)) - 0.25)).toBeLessThan(4 * Math.sqrt((0.25 * 0.75) / 8000));
  expect(Math.abs((await share(0.2)) - 1 / (1 + 3 ** 5))).toBeLessThan(4 * Math.sqrt(1 / 244 / 8000));
});

describe("on the paper's toy loss, the sum of a (x - z)^2,", () => {
  const SETTINGS = {
    optimizer: 'adam',
    betas: [0.9, 0.95],
    weightDecay: 0,
    absoluteRates: true,
    learningRate: 0.1,
    codeRate: 0,
    subspace: 1,
    trustRatio: Infinity,
    bufferDecay: 0,
    temperature: 0,
    seed: 0,
  };

  /** P steps until they have settled. The tokens are the unit vectors, so the outputs are the weights. */
  async function settle(description, z, a) {
    const count = z.length;
    const tokens = Tensor.from(
      Float32Array.from({ length: count * count }, (_, index) => Number(index % (count + 1) === 0)),
      [count, count],
    );
    const tuner = await LayerTuner.open(
      description,
      await PackedLayer.pack(description),
      SETTINGS,
      new Buffers('cpu'),
      '',
    );
    for (let step = 1; step <= 300; step++) {
      const { data } = await denseWeights(description);
      const slope = Tensor.from(
        z.map((target, index) => 2 * a[index] * (data[index] - target)),
        [count, 1],
      );
      await tuner.gradients.add(await PackedLayer.pack(description), tokens, slope, Tensor.zeros(tokens.shape));
      await tuner.step({ count: step, rateShare: 0.98 ** step });
    }
    return [...(await denseWeights(description)).data.subarray(0, count)];
  }

  const near = (values) => values.map((value) => expect.closeTo(value, 2));

  test('the P step gives each class its weighted mean, and the V step then the nearest values', async () => {
    expect(await settle(scalars([0.5, 2], [0, 0, 1]), [0, 2, 1], [1, 1, 1])).toEqual(near([1, 1, 1]));
    expect(await settle(scalars([1], [0, 0, 0]), [0, 2, 4], [1, 2, 5])).toEqual(near([3, 3, 3]));
    const [description, z] = [scalars([3, 6, 10], [0, 1, 1, 2]), [2, 10, 0, 11]];
    expect(await settle(description, z, [1, 1, 1, 1])).toEqual(near([2, 5, 5, 11]));
    expect([...(await recode(description, {}, (weight, index) => z[index] - weight)).after]).toEqual(
      near([2, 11, 2, 11]),
    );
  });

  test('a linearised V step of 1 / L never raises it', async () => {
    const z = normal([100]).data;
    const description = scalars(
      [-1.5, -0.5, 0.5, 1.5],
      Array.from(z, (_, index) => index % 4),
    );
    const a = (index) => (index + 1) / 100;
    const loss = (x) => x.reduce((sum, value, index) => sum + a(index) * (value - z[index]) ** 2, 0);
    const losses = [];
    for (let step = 0; step < 8; step++) {
      const { before, after } = await recode(
        description,
        { subspace: 0.2 },
        (weight, index) => -a(index) * (weight - z[index]),
      );
      expect(loss(after)).toBeLessThanOrEqual(loss(before));
      losses.push(loss(before));
    }
    expect(losses.at(-1)).toBeLessThan(losses[0] / 3);
  });
});
