/** The public operations against their formulas in float64. */
import { join } from 'node:path';
import fc from 'fast-check';
import { FloatLinear, loadTensors, ops, QLinear, Tensor } from '../../lib/index.js';
import { decode, encode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { GPUS } from '../support/gpus.js';
import { correlated, expectError, expectSameBits, normal, product, relativeError } from '../support/tensors.js';

const { abs, cos, exp, floor, max, sin, sqrt } = Math;
const newFolder = temporaryFolders();
const upTo = (count) => [...Array(count).keys()];
// A few roundings in a score, which the exponential passes on as relative errors.
const ROUNDING = 32 * 2 ** -24;

function expectClose(actual, expected, tolerance = ROUNDING) {
  const values = actual.toFloat32Array();
  if (expected.every((value) => value === 0)) expect([...values].every((value) => value === 0)).toBe(true);
  else expect(relativeError(values, expected)).toBeLessThan(tolerance);
}

function attentionOf(q, k, v, { causal, window = Infinity, mask, keyMask, scale = q.shape[3] ** -0.5 }) {
  const [batch, queries, heads, width] = q.shape;
  const [, keys, kvHeads] = k.shape;
  const [a, b, c] = [q, k, v].map((tensor) => tensor.toFloat32Array());
  const out = new Float64Array(a.length);
  for (let row = 0; row < batch * queries * heads; row++) {
    const [sequence, query, head] = [floor(row / heads / queries), floor(row / heads) % queries, row % heads];
    const at = (key) => ((sequence * keys + key) * kvHeads + floor(head / (heads / kvHeads))) * width;
    const maskRow =
      mask &&
      [sequence, head, query].reduce((place, index, axis) => place * mask.shape[axis] + (index % mask.shape[axis]), 0);
    const scores = upTo(keys).map((key) => {
      const behind = query + keys - queries - key;
      if ((causal && behind < 0) || abs(behind) >= window || keyMask?.data[sequence * keys + key] === 0)
        return -Infinity;
      return (
        scale * upTo(width).reduce((sum, i) => sum + a[row * width + i] * b[at(key) + i], 0) +
        (mask?.data[maskRow * keys + key] ?? 0)
      );
    });
    const top = max(...scores);
    const powers = scores.map((score) => (top === -Infinity ? 0 : exp(score - top)));
    const total = powers.reduce((sum, power) => sum + power, 0) || 1;
    for (const [key, power] of powers.entries())
      for (let i = 0; i < width; i++) out[row * width + i] += (power / total) * c[at(key) + i];
  }
  return out;
}

function tokensOf(tensor, first, count) {
  const [batch, tokens, ...rest] = tensor.shape;
  const each = rest[0] * rest[1];
  const rows = upTo(batch).flatMap((sequence) => [
    ...tensor.data.subarray((sequence * tokens + first) * each, (sequence * tokens + first + count) * each),
  ]);
  return Tensor.from(rows, [batch, count, ...rest]);
}

describe.each(['cpu', ...GPUS.slice(0, 1)])('on %s', (device) => {
  const place = (...tensors) => Promise.all(tensors.map((tensor) => tensor?.to(device)));

  test('attention takes any shapes and masks', async () => {
    const size = (most) => fc.integer({ min: 1, max: most });
    const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });
    const cases = fc.record({
      sizes: fc.tuple(size(2), size(70), size(150), size(2), size(3), size(40)),
      causal: fc.boolean(),
      window: maybe(size(80)),
      scale: maybe(fc.constantFrom(0, 0.05, -0.3)),
      repeats: maybe(fc.tuple(fc.boolean(), fc.boolean(), fc.boolean())),
      padded: fc.boolean(),
    });
    const property = fc.asyncProperty(cases, async ({ sizes, repeats, padded, ...settings }) => {
      const [batch, queries, keys, kvHeads, group, width] = sizes;
      const inputs = [
        normal([batch, queries, group * kvHeads, width]),
        ...[2, 3].map((seed) => normal([batch, keys, kvHeads, width], seed)),
      ];
      const mask =
        repeats &&
        normal([...[batch, group * kvHeads, queries].map((extent, axis) => (repeats[axis] ? 1 : extent)), keys], 4);
      mask?.data.set(mask.data.map((value) => (value < -1 ? -Infinity : value)));
      const keyMask = padded
        ? Tensor.from(
            normal([batch, keys], 5).data.map((value) => Number(value > 0)),
            [batch, keys],
          )
        : undefined;
      const [q, k, v, placedMask] = await place(...inputs, mask);
      expectClose(
        await ops.attention(q, k, v, { ...settings, keyMask, mask: placedMask }),
        attentionOf(...inputs, { ...settings, mask, keyMask }),
      );
    });
    await fc.assert(property, { seed: 1, numRuns: device === 'cpu' ? 80 : 20 });
  });

  test.each([undefined, 5])('attention through a cache equals one pass, with the window %s', async (window) => {
    const inputs = [normal([2, 45, 4, 12]), normal([2, 45, 2, 12], 2), normal([2, 45, 2, 12], 3)];
    const whole = Tensor.from(attentionOf(...inputs, { causal: true, window }), inputs[0].shape);
    using cache = new ops.KvCache(45);
    for (const count of [33, 1, 10, 1]) {
      const first = cache.length;
      const parts = await place(...inputs.map((tensor) => tokensOf(tensor, first, count)));
      expectClose(await ops.attention(...parts, { causal: true, window, cache }), tokensOf(whole, first, count).data);
    }
    await expectError(
      async () => ops.attention(...(await place(...inputs)), { cache }),
      'DQ_LIMIT_EXCEEDED',
      '45 of 45',
    );
  });

  // Queries, keys, probabilities and values each lose about 0.7% to 8 bits, and these add in squares.
  test.each([
    [{ bits: 8 }, undefined, 0.025],
    [{ bits: 8 }, {}, 0.025],
    [{}, { bits: 8 }, 0.025],
    [{}, { bits: 16 }, 2 ** -10],
  ])('attention with %j and the cache %j loses what its bits do', async (options, cacheOptions, tolerance) => {
    const inputs = [normal([2, 45, 4, 40]), normal([2, 45, 2, 40], 2), normal([2, 45, 2, 40], 3)];
    using cache = cacheOptions && new ops.KvCache(45, cacheOptions);
    const out = await ops.attention(...(await place(...inputs)), { ...options, causal: true, cache });
    const error = relativeError(out.toFloat32Array(), attentionOf(...inputs, { causal: true }));
    expect(error).toBeLessThan(tolerance);
    expect(error).toBeGreaterThan(tolerance / 10);
  });

  test('halves go in and come out, and no tokens give no result', async () => {
    const inputs = [1, 2, 3].map((seed) => normal([1, 9, 2, 8], seed, 'bf16'));
    const [q, k, v, none] = await place(...inputs, Tensor.zeros([1, 0, 2, 8]));
    const out = await ops.attention(q, k, v);
    expect([out.dtype, out.device]).toEqual(['bf16', device]);
    expectClose(out, attentionOf(...inputs, {}), 2 ** -8);
    expectClose(await ops.attention(q, none, none), [0]);
    for (const result of [ops.attention(none, k, v), ops.rope(none), ops.rmsNorm(none), ops.silu(none)])
      expect((await result).shape).toEqual(none.shape);
  });

  test.each([
    [{}, (token) => [token % 5]],
    [{ positions: 100_000, theta: 5e5, interleaved: true }, (token) => [100_000 + (token % 5)]],
    [{ axes: [4], scaling: { type: 'linear', factor: 2 } }, (token) => [(token % 5) / 2]],
    [
      { axes: [2, 4, 6], interleaved: true, positions: upTo(10).map((token) => [token, -1.5, token % 3]) },
      (token) => [token, -1.5, token % 3],
    ],
  ])('RoPE turns pairs, case %#', async (options, positionOf) => {
    const x = normal([2, 5, 3, 12]);
    const { axes = [12], theta = 10000, interleaved } = options;
    const expected = Float64Array.from(x.data);
    for (let row = 0; row < 30; row++) {
      const angles = axes.flatMap((width, axis) =>
        upTo(width / 2).map((pair) => positionOf(floor(row / 3))[axis] * theta ** ((-2 * pair) / width)),
      );
      for (const [pair, angle] of angles.entries()) {
        const [i, j] = (interleaved ? [2 * pair, 2 * pair + 1] : [pair, pair + angles.length]).map(
          (channel) => 12 * row + channel,
        );
        expected[i] = x.data[i] * cos(angle) - x.data[j] * sin(angle);
        expected[j] = x.data[j] * cos(angle) + x.data[i] * sin(angle);
      }
    }
    const [placed] = await place(x);
    expectClose(await ops.rope(placed, options), expected, 4 * 2 ** -24);
    expectSameBits(await placed.to('cpu'), normal(x.shape));
  });

  test('norms, activations and arithmetic follow their formulas', async () => {
    const inputs = [normal([2, 3, 33]), normal([2, 3, 33], 2), normal([33], 3, 'f16'), normal([33], 4)];
    const [x, y, weight, bias] = await place(...inputs);
    const [a, b, gains, shifts] = inputs.map((tensor) => Float64Array.from(tensor.toFloat32Array()));
    const normed = (isCentred) =>
      a.map((value, at) => {
        const row = a.subarray(at - (at % 33), at - (at % 33) + 33);
        const mean = isCentred ? row.reduce((sum, each) => sum + each) / 33 : 0;
        return (
          ((value - mean) / sqrt(row.reduce((sum, each) => sum + (each - mean) ** 2, 0) / 33 + 0.1)) * gains[at % 33]
        );
      });
    expectClose(await ops.rmsNorm(x, { weight, epsilon: 0.1 }), normed(false));
    expectClose(
      await ops.layerNorm(x, { weight, bias, epsilon: 0.1 }),
      normed(true).map((value, at) => value + shifts[at % 33]),
    );
    expectClose(
      await ops.silu(x),
      a.map((value) => value / (1 + exp(-value))),
    );
    expectClose(
      await ops.gelu(x, { approximate: 'tanh' }),
      a.map((value) => (value / 2) * (1 + Math.tanh(sqrt(2 / Math.PI) * (value + 0.044715 * value ** 3)))),
    );
    // The normal distribution function at 1 and at -2.
    expectClose(await ops.gelu(await Tensor.from([1, -2]).to(device)), [0.841344746069, -2 * 0.022750131948]);
    expectClose(
      await ops.add(x, y),
      a.map((value, at) => value + b[at]),
    );
    expectClose(
      await ops.multiply(x, y),
      a.map((value, at) => value * b[at]),
    );
  });

  test.each([
    { method: 'rtn', groupSize: 32, symmetric: false },
    { method: 'rtn', format: 'nvfp4' },
    { method: 'orbitquant', weightBits: 3 },
    { method: 'svdquant', rank: 2, groupSize: 32, calibration: correlated([40, 96]) },
    { method: 'permuquant', groupSize: 32, calibration: correlated([40, 96]) },
    { method: 'robuq' },
    { method: 'aqlm', iterations: 0 },
    { method: 'vptq', codeBits: 6 },
    { method: 'glvq', iterations: 0, groupSize: 64 },
    { method: 'liftuq' },
  ])('an embedding gives the rows of a packed table: $method', async (options) => {
    using table = await QLinear.quantize(normal([50, 96]), options);
    const ids = [49, 0, 17, 17];
    const { data } = table.dequantize();
    expectClose(
      await ops.embedding(await table.to(device), ids),
      ids.flatMap((id) => [...data.subarray(96 * id, 96 * id + 96)]),
    );
  });

  test('a float layer multiplies, and is a table too', async () => {
    const [weight, bias, x] = [normal([19, 33], 1, 'bf16'), normal([19], 2), normal([5, 33], 3)];
    using layer = await (await FloatLinear.from(weight, { bias })).to(device);
    const [placed] = await place(x);
    for (const y of [await layer.forward(placed), layer.forwardSync(placed)]) expectClose(y, product(x, weight, bias));
    expect((await ops.embedding(layer, Uint32Array.of(18))).toFloat32Array()).toEqual(
      weight.toFloat32Array().slice(-33),
    );
    layer.dispose();
    await expectError(() => layer.forward(placed), 'DQ_DISPOSED');
  });

  test('a bf16 layer multiplies bf16 tokens exactly, and a NaN stays in its token', async () => {
    const [weight, x] = [normal([70, 201], 1, 'bf16'), normal([13, 201], 3, 'bf16')];
    const expected = product(x, weight).subarray(70);
    x.data[200] = 0x7f80;
    using layer = await (await FloatLinear.from(weight)).to(device);
    const out = await layer.forward(...(await place(x)), { out: Tensor.zeros([13, 70], 'f32', device) });
    expect(relativeError(out.toFloat32Array().subarray(70), expected)).toBeLessThan(ROUNDING);
    expect(out.toFloat32Array().subarray(0, 70).every(Number.isNaN)).toBe(true);
  });
});

test('inputs are read before a call returns', async () => {
  const x = normal([1, 30, 2, 8]);
  const calls = (own) => [ops.attention(own, own, own), ops.rope(own), ops.rmsNorm(own), ops.multiply(own, own)];
  const running = calls(x);
  x.data.fill(Number.NaN);
  for (const [index, expected] of calls(normal(x.shape)).entries())
    expectSameBits(await running[index], await expected);
});

test('large calls share their temporary memory, and never a result', async () => {
  const [a, b] = [normal([2 ** 20]), normal([2 ** 20], 2)];
  const results = [
    await ops.add(a, b),
    await ops.multiply(a, b),
    ...(await Promise.all([ops.add(b, b), ops.add(a, a)])),
  ];
  const formulas = [(x, y) => x + y, (x, y) => x * y, (_, y) => y + y, (x) => x + x];
  for (const [index, formula] of formulas.entries())
    expectSameBits(results[index], Tensor.from(a.data.map((value, at) => formula(value, b.data[at]))));
});

describe('bad calls are named', () => {
  const x = normal([1, 2, 4, 6]);
  test.each([
    [() => ops.attention(normal([2, 6]), x, x), 'DQ_SHAPE_MISMATCH', 'q must'],
    [() => ops.attention(x, normal([1, 2, 3, 6]), x), 'DQ_SHAPE_MISMATCH', 'a divisor of 4'],
    [() => ops.attention(x, x, normal([1, 3, 4, 6])), 'DQ_SHAPE_MISMATCH', 'v must'],
    [() => ops.attention(x, x, x, { mask: normal([3, 2]) }), 'DQ_SHAPE_MISMATCH', '[1, 4, 2, 2]'],
    [() => ops.attention(x, x, x, { mask: Tensor.from([1, 0]) }), 'DQ_INVALID_ARGUMENT', '-Infinity'],
    [() => ops.attention(x, x, x, { keyMask: Tensor.from([1, 2], [1, 2]) }), 'DQ_INVALID_ARGUMENT', '0 or 1'],
    [() => ops.attention(x, x, x, { scale: Number.NaN }), 'DQ_INVALID_ARGUMENT', 'scale'],
    [() => ops.attention(x, x, x, { bits: 4 }), 'DQ_INVALID_ARGUMENT', 'bits'],
    [() => new ops.KvCache(9, { bits: 4 }), 'DQ_INVALID_ARGUMENT', 'bits'],
    [
      () => ops.attention(x, x, x, { bits: 8, cache: new ops.KvCache(9, { bits: 16 }) }),
      'DQ_INVALID_ARGUMENT',
      'has 16',
    ],
    [() => ops.attention(x, x, x, { casual: true }), 'DQ_UNKNOWN_OPTION', 'casual'],
    [() => ops.attention(x, x, x, { signal: AbortSignal.abort() }), 'DQ_ABORTED', ''],
    [
      () =>
        Promise.all(
          Array(2)
            .fill(new ops.KvCache(9))
            .map((cache) => ops.attention(x, x, x, { cache })),
        ),
      'DQ_INVALID_ARGUMENT',
      'in use',
    ],
    [() => ops.rope(x, { axes: [4, 4] }), 'DQ_INVALID_ARGUMENT', 'at most 6'],
    [() => ops.rope(x, { axes: [2, 4] }), 'DQ_INVALID_ARGUMENT', 'positions'],
    [() => ops.rope(x, { scaling: { type: 'yarn', factor: 2 } }), 'DQ_INVALID_ARGUMENT', 'originalContextLength'],
    [() => ops.rmsNorm(x, { weight: normal([4]) }), 'DQ_SHAPE_MISMATCH', 'weight'],
    [() => ops.add(x, normal([6])), 'DQ_SHAPE_MISMATCH', 'b must'],
    [() => ops.silu([1]), 'DQ_INVALID_ARGUMENT', 'a Tensor'],
    [async () => ops.embedding(await FloatLinear.from(normal([3, 4])), [3]), 'DQ_INVALID_ARGUMENT', 'ids[0]'],
    [() => FloatLinear.from(Tensor.from([Infinity], [1, 1])), 'DQ_NON_FINITE', 'weight'],
    [() => loadTensors(fixture('gpt2'), { include: ['absent'] }), 'DQ_NOT_FOUND', 'absent'],
  ])('case %#', (call, code, words) => expectError(call, code, words));
});

test('loadTensors reads what is no layer, and scales FP8', async () => {
  const stored = decode(fixture('dit-v1.safetensors')).tensors;
  const tensors = await loadTensors(fixture('dit-v1.safetensors'));
  expect(Object.keys(tensors).filter((name) => /transformer_blocks.*(codes|scales)|^dq/.test(name))).toEqual([]);
  expectSameBits(tensors['proj_out_1.weight'], stored['proj_out_1.weight']);
  // 0x38 and 0x40 are 1 and 2 in E4M3.
  const file = encode({
    'a.weight': { dtype: 'F8_E4M3', shape: [1, 2], data: Uint8Array.of(0x38, 0x40) },
    'a.weight_scale': Tensor.from([3]),
    b: Tensor.from([1]),
  });
  const found = await loadTensors(join(writeFiles(newFolder(), { file }), 'file'), { include: ['a'] });
  expect(Object.entries(found).map(([name, { data }]) => [name, [...data]])).toEqual([['a.weight', [3, 6]]]);
});
