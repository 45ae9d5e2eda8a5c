import { native } from '../../lib/core/native.js';
import { info, Tensor } from '../../lib/index.js';
import { gridsOf } from '../../lib/ops/attention-site.js';
import { eagerOps } from '../../lib/ops/table.js';
import { measureRanges } from '../../lib/quantize/attention-ranges.js';
import { Tape } from '../../lib/tuning/autodiff/tape.js';
import { GPUS } from '../support/gpus.js';
import { normal, relativeError } from '../support/tensors.js';
import { dot, expectGradient } from '../support/training.js';

const { exp, max, min, round, sqrt } = Math;
const [SEQUENCES, TOKENS, HEADS, SIZE] = [2, 37, 2, 10];
const SHAPE = [SEQUENCES, TOKENS, HEADS * SIZE];
const qkv = [1, 2, 3].map((seed) => normal(SHAPE, seed));
const upTo = (count) => [...Array(count).keys()];

/** Attention in float64. `code` gets each row of each operand, in a fixed order, and returns what stands in for it. */
function simulate(inputs, code) {
  const out = new Float64Array(inputs[0].data.length);
  for (let task = 0; task < SEQUENCES * HEADS; task++) {
    const sequence = Math.floor(task / HEADS);
    const at = (token, channel) => ((sequence * TOKENS + token) * HEADS + (task % HEADS)) * SIZE + channel;
    const [queries, keys] = [0, 1].map((operand) =>
      upTo(TOKENS).map((token) =>
        code(
          upTo(SIZE).map((channel) => inputs[operand].data[at(token, channel)]),
          sequence,
          operand,
        ),
      ),
    );
    const values = upTo(SIZE).map((channel) =>
      code(
        upTo(TOKENS).map((token) => inputs[2].data[at(token, channel)]),
        sequence,
        2,
      ),
    );
    for (const [token, query] of queries.entries()) {
      const powers = keys.map((key) => exp(dot(query, key) / sqrt(SIZE)));
      const total = powers.reduce((a, b) => a + b);
      const probabilities = code(
        powers.map((power) => power / total),
        sequence,
        3,
      );
      for (const [channel, column] of values.entries()) out[at(token, channel)] = dot(probabilities, column);
    }
  }
  return out;
}

function onGrids(bits, grids) {
  return (row, sequence, operand) => {
    const top = 2 ** bits - 1;
    const [scale, offset] = grids?.subarray(8 * sequence + 2 * operand) ?? [
      (max(...row) - min(...row)) / top,
      min(...row),
    ];
    return row.map((value) => offset + scale * min(max(round((value - offset) / scale), 0), top));
  };
}

async function siteFor(kind, bits, inputs = qkv) {
  return kind === 'dynamic' ? {} : measureRanges(inputs, HEADS, [10, 20], bits, kind);
}
const rowsFor = (site) => (site.timesteps ? [0, 1] : [0, 0]);

function attendWith(ops, [queries, keys, values], out, codes) {
  return ops.attention({ queries, keys, values, headWidth: SIZE, codes, out });
}

async function attend(device, inputs, bits, site) {
  const out = Tensor.zeros(SHAPE, 'f32', device);
  const grids = site.ranges && (await Tensor.from(gridsOf(site, rowsFor(site))).to(device));
  await attendWith(eagerOps(), await Promise.all(inputs.map((tensor) => tensor.to(device))), out, {
    bits,
    grids,
  });
  return out.toFloat32Array();
}

describe.each([...info().supportedIsas, ...GPUS.slice(0, 1)])('on %s', (where) => {
  const device = where.startsWith('cuda') ? where : 'cpu';
  beforeAll(() => native().selectIsa(device === 'cpu' ? where : ''));
  afterAll(() => native().selectIsa(''));

  test.each([
    ['dynamic', 8],
    ['dynamic', 3],
    ['static', 4],
    ['per-step', 8],
    ['standardised', 4],
  ])('the integer products with %s ranges at %d bits equal the simulated ones', async (kind, bits) => {
    const site = await siteFor(kind, bits);
    const [actual, expected] = [
      await attend(device, qkv, bits, site),
      simulate(qkv, onGrids(bits, site.ranges && gridsOf(site, rowsFor(site)))),
    ];
    // A share within f32's error of a boundary may take the other code, and then its query's outputs differ.
    const misses = upTo(actual.length).filter((at) => !(Math.abs(actual[at] - expected[at]) < 2 ** -16));
    expect(misses.length).toBeLessThanOrEqual(2 * SIZE);
  });

  test('a NaN in one query stays in its row', async () => {
    const out = await attend(
      device,
      qkv.with(0, Tensor.from(qkv[0].data.with(3, Number.NaN), SHAPE)),
      4,
      await siteFor('static', 4),
    );
    expect(upTo(out.length).filter((at) => Number.isNaN(out[at]))).toEqual(upTo(SIZE));
  });
});

test('with more bits it tends to attention in float', async () => {
  const [exact, errors] = [simulate(qkv, (row) => row), []];
  for (const bits of [2, 4, 6, 8])
    errors.push(relativeError(await attend('cpu', qkv, bits, await siteFor('standardised', bits)), exact));
  expect([errors, errors[3] < 0.04]).toEqual([errors.toSorted((a, b) => b - a), true]);
});

test("standardised codes do not depend on a timestep's mean or size, and beat one static range when those vary", async () => {
  const half = qkv[2].data.length / 2;
  const inputs = qkv.with(
    2,
    Tensor.from(
      qkv[2].data.map((value, at) => (at < half ? value : 30 + 8 * qkv[2].data[at - half])),
      SHAPE,
    ),
  );
  const site = await siteFor('standardised', 4, inputs);
  const [first, second] = [0, 1].map((row) => gridsOf(site, [row]).subarray(4, 6));
  expect(relativeError(second, [8 * first[0], 30 + 8 * first[1]])).toBeLessThan(1e-4);
  const errorWith = async (own) =>
    relativeError(
      (await attend('cpu', inputs, 4, own)).subarray(0, half),
      simulate(inputs, (row) => row).subarray(0, half),
    );
  expect(await errorWith(site)).toBeLessThan(0.5 * (await errorWith(await siteFor('static', 4, inputs))));
});

test.each(['per-step', 'standardised'])(
  'with %s ranges, the gradients of its inputs and its steps are those of straight-through rounding',
  async (kind) => {
    const [bits, inputs] = [4, qkv.map(({ data }) => Tensor.from(data.slice(), SHAPE))];
    const site = await siteFor(kind, bits);
    const [tape, out, slope, rows] = [new Tape(() => {}), Tensor.zeros(SHAPE), normal(SHAPE, 9).data, rowsFor(site)];
    await attendWith(tape, inputs, out, {
      site,
      rows,
      bits,
      grids: Tensor.from(gridsOf(site, rows)),
    });
    tape.gradientOf(out).data.set(slope);
    await tape.backward();

    // Each value keeps its rounding error, in steps, or its code if it was clipped.
    const frozen = [];
    const surrogate = () => {
      const grids = gridsOf(site, rows);
      let count = 0;
      const code = (row, sequence, operand) =>
        row.map((value) => {
          const [scale, offset] = grids.subarray(8 * sequence + 2 * operand);
          const place = (value - offset) / scale;
          frozen[count] ??= place < 0 || place > 15 ? { code: place < 0 ? 0 : 15 } : { error: round(place) - place };
          const { code, error } = frozen[count++];
          return offset + scale * (code ?? place + error);
        });
      return dot(slope, simulate(inputs, code));
    };
    surrogate();
    for (const [name, tensor] of Object.entries({ ...inputs, factors: site.factors }))
      await expectGradient(name, tensor.data, tape.gradientOf(tensor).data, surrogate);
  },
);
