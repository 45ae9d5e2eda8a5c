/** The fixtures come from ml-dtypes and torchao; see make_peer_fixtures.py. */
import { native } from '../../lib/core/native.js';
import { info, QLinear, Tensor } from '../../lib/index.js';
import { asTensor, decode, fixture, stored } from '../support/files.js';
import { codeAt } from '../support/reference.js';

const peer = decode(fixture('fp4.safetensors')).tensors;
const E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6];
const { isa: usualIsa, supportedIsas } = info();
afterEach(() => native().selectIsa(usualIsa));

const quantize = (weight, format) => QLinear.quantize(weight, { method: 'rtn', format });
const identity = (side) =>
  Tensor.from(
    Float32Array.from({ length: side * side }, (_, at) => Number(at % (side + 1) === 0)),
    [side, side],
  );

/** A row for each value and its negative, beside a 6 that makes the scale 1. */
const e2m1Rows = Tensor.from(
  [...peer['e2m1.values'].data].flatMap((value) => [value, -value, 6, ...Array(29).fill(0)]),
  [peer['e2m1.values'].data.length, 32],
);

function expectClose(actual, expected, roundings) {
  const far = [...expected].filter(
    (value, index) => !(Math.abs(actual[index] - value) <= roundings * 2 ** -24 * Math.abs(value)),
  );
  expect(far).toEqual([]);
}

test('weights round to E2M1 as in ml-dtypes, at every code and tie', async () => {
  const { codes } = await stored(await quantize(e2m1Rows, 'mxfp4'));
  for (const [row, code] of peer['e2m1.codes'].data.entries()) {
    expect([0, 1].map((index) => codeAt(codes.data, 32 * row + index, 4))).toEqual([code, code + 8]);
  }
});

test('scales round to E4M3 as in ml-dtypes, at every normal code and tie', async () => {
  // The largest is 448, so the tensor's scale is 1.
  const values = [...peer['e4m3.values'].data];
  const { scales, row_scales: outer } = await stored(
    await quantize(
      Tensor.from(
        values.map((value) => 6 * value),
        [values.length, 1],
      ),
      'nvfp4',
    ),
  );
  expect([...outer.data]).toEqual([1]);
  expect(scales.data).toEqual(peer['e4m3.codes'].data);
});

test.each(['nvfp4', 'mxfp4'])("%s weights are torchao's", async (format) => {
  const layer = await quantize(asTensor(peer.weight), format);
  // The two scales and the value are multiplied in another order.
  expectClose(layer.dequantize().data, peer[`weight.${format}`].data, format === 'nvfp4' ? 4 : 0);
  expect(layer.bitsPerWeight).toBeCloseTo(format === 'nvfp4' ? 4.5 + 32 / (24 * 96) : 4.25, 12);
});

describe.each(supportedIsas)('on %s', (isa) => {
  beforeEach(() => native().selectIsa(isa));

  test.each(['nvfp4', 'mxfp4'])('%s tokens round to E2M1 as in ml-dtypes, at every code and tie', async (format) => {
    const y = (await quantize(identity(32), format)).forwardSync(e2m1Rows).data;
    const expected = [...peer['e2m1.codes'].data].flatMap((code) => [E2M1[code], -E2M1[code], 6, ...Array(29).fill(0)]);
    expectClose(y, expected, 4);
  });

  test("tokens' scales round to E4M3 as in ml-dtypes, at every normal code and tie", async () => {
    const values = [...peer['e4m3.values'].data];
    const y = (await quantize(identity(1), 'nvfp4')).forwardSync(
      Tensor.from(
        values.map((value) => 6 * value),
        [values.length, 1],
      ),
    ).data;
    const e4m3 = decode(fixture('fp8.safetensors')).tensors.e4m3.data;
    expectClose(
      y,
      [...peer['e4m3.codes'].data].map((code) => 6 * e4m3[code]),
      4,
    );
  });

  test.each(['nvfp4', 'mxfp4'])("%s tokens are torchao's", async (format) => {
    expectClose(
      (await quantize(identity(96), format)).forwardSync(asTensor(peer.tokens)).data,
      peer[`tokens.${format}`].data,
      4,
    );
  });
});
