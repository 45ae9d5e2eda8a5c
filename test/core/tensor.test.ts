import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { narrow, widen } from '../../lib/core/small-floats.js';
import { QLinear, Tensor } from '../../lib/index.js';
import { decode, fixture } from '../support/files.js';
import { expectError, expectSameBits, normal } from '../support/tensors.js';

test('wraps a Float32Array without a copy, and hands out copies', () => {
  const values = Float32Array.of(1, 2, 3, 4, 5, 6);
  const tensor = Tensor.from(values, [2, 3]);
  expect(tensor).toMatchObject({ shape: [2, 3], dtype: 'f32', device: 'cpu' });
  expect(tensor.data).toBe(values);
  tensor.toFloat32Array().fill(0);
  expect(values[0]).toBe(1);
});

test('converts numbers, and reads a Uint16Array as the bits of halves', () => {
  expect([...Tensor.from([1, -2.5], [2], 'f16').data]).toEqual([0x3c00, 0xc100]);
  expect([...Tensor.from(Float64Array.of(1, -2.5), [2], 'bf16').data]).toEqual([0x3f80, 0xc020]);
  expect([...Tensor.from(Uint16Array.of(0x7bff, 1, 0xfc00), [3], 'f16').toFloat32Array()]).toEqual([
    65504,
    2 ** -24,
    -Infinity,
  ]);
  expect(Tensor.zeros([2, 0, 3], 'bf16').data.length).toBe(0);
});

test('takes arrays from another realm, and views into shared or larger buffers', async () => {
  const layer = await QLinear.quantize(normal([5, 8]));
  const x = normal([2, 8]);
  const foreign = runInNewContext('new Float32Array(16)');
  const shared = new Float32Array(new SharedArrayBuffer(100), 4, 16);
  for (const values of [foreign, shared]) {
    values.set(x.data);
    expectSameBits(await layer.forward(Tensor.from(values, [2, 8])), layer.forwardSync(x));
  }
});

test.each([
  [() => Tensor.from(new Float32Array(5), [2, 3]), 'DQ_SHAPE_MISMATCH', 'needs 6 values, got 5'],
  [() => Tensor.from(new Float32Array(1), [-1, -1]), 'DQ_INVALID_ARGUMENT', 'shape'],
  [() => Tensor.from(new Float32Array(3), [1.5, 2]), 'DQ_INVALID_ARGUMENT', 'shape'],
  [() => Tensor.from(new Uint16Array(2), [2]), 'DQ_INVALID_ARGUMENT', '"f16", "bf16"'],
  [() => Tensor.from(new Int32Array(2), [2]), 'DQ_INVALID_ARGUMENT', 'Int32Array'],
  [() => Tensor.from([[1], [2]], [2, 1]), 'DQ_INVALID_ARGUMENT', 'flat array'],
  [() => Tensor.from([1], [1], 'float16'), 'DQ_INVALID_ARGUMENT', 'dtype'],
  [() => Tensor.zeros([2 ** 30, 2 ** 30]), 'DQ_LIMIT_EXCEEDED', 'limit'],
  [() => Tensor.zeros([1]).to('cuda:99'), 'DQ_DEVICE_UNAVAILABLE', 'driver'],
])('refuses bad input %#', (action, code, words) => expectError(action, code, words));

test.each(['e4m3', 'e5m2'])('every %s code has the value that ml-dtypes gives it', (format) => {
  const codes = Uint8Array.from({ length: 256 }, (_, code) => code);
  expect([...widen(format, codes, new Float32Array(256))]).toEqual([
    ...decode(fixture('fp8.safetensors')).tensors[format].data,
  ]);
});

describe.each([
  ['f16', 0x7c00],
  ['bf16', 0x7f80],
])('%s', (format, infinity) => {
  const codes = Uint16Array.from({ length: infinity + 1 }, (_, code) => code);
  const values = widen(format, codes, new Float32Array(codes.length));
  const narrowed = (floats) => narrow(format, Float32Array.from(floats), new Uint16Array(floats.length));

  test('round-trips every value, and sends ties to the even code', () => {
    expect(narrowed(values)).toEqual(codes);
    const lower = codes.subarray(0, infinity - 1);
    expect(narrowed([...lower].map((code) => (values[code] + values[code + 1]) / 2))).toEqual(
      lower.map((code) => code + (code % 2)),
    );
    expect(narrowed([Number.NaN])[0] & 0x7fff).toBeGreaterThan(infinity);
    expect(narrowed([-3.4e38])[0]).toBe(0x8000 | infinity);
  });

  test('rounds to the nearest value', () => {
    const property = fc.property(fc.float({ min: 0, max: values[infinity - 1], noNaN: true }), (value) => {
      const [code] = narrowed([value]);
      const distance = (other) => Math.abs((values[other] ?? Infinity) - value);
      return distance(code) <= Math.min(distance(code - 1), distance(code + 1));
    });
    fc.assert(property, { numRuns: 2000 });
  });
});
