import { QLinear, Tensor } from '../../lib/index.js';
import { expectError, expectSameBits, normal, product, relativeError } from '../support/tensors.js';

const weight = normal([70, 100], 1);
const bias = normal([70], 2);
const x = normal([2, 3, 100], 3);
let layer = null;
beforeAll(async () => {
  layer = await QLinear.quantize(weight, { bias });
});

describe('a layer', () => {
  test('is OrbitQuant W4A4 by default, and counts all that it stores', () => {
    expect(layer).toMatchObject({
      method: 'orbitquant',
      weightBits: 4,
      activationBits: 4,
      inFeatures: 100,
      outFeatures: 70,
    });
    // Codes padded to 128, scales, bias, permutation, signs, two level tables and a step.
    expect(layer.bitsPerWeight).toBe((8 * (70 * 64 + 70 * 4 + 70 * 4 + 128 * 2 + 16 + 2 * 16 + 4)) / 7000);
  });

  test('stores 4.25 bits in groups of 64, and one scale per row without groupSize', async () => {
    expect((await QLinear.quantize(normal([8, 256]), { method: 'rtn', groupSize: 64 })).bitsPerWeight).toBe(4.25);
    expect((await QLinear.quantize(normal([8, 256]), { method: 'rtn' })).bitsPerWeight).toBe(4 + 32 / 256);
  });

  test('dequantizes into the original basis', () => {
    expect(layer.dequantize().shape).toEqual([70, 100]);
    expect(relativeError(layer.dequantize().data, weight.data)).toBeLessThan(0.1);
  });

  test.each([[[]], [[0]], [[1]], [[2, 0, 5]], [[3, 1, 2]], [[257]]])(
    'keeps the leading dimensions %j',
    async (leading) => {
      const input = normal([...leading, 100]);
      const y = await layer.forward(input, { out: Tensor.zeros([...leading, 70]) });
      expectSameBits(y, layer.forwardSync(input));
    },
  );

  test.each([{}, { method: 'rtn', groupSize: 32, symmetric: false }, { activationBits: 16 }, { rotation: 'haar' }])(
    'gives exactly the bias for zero rows and zero tokens with %j',
    async (options) => {
      const holed = Tensor.from(weight.toFloat32Array().fill(0, 0, 100), weight.shape);
      const made = await QLinear.quantize(holed, { ...options, bias });
      expect(made.forwardSync(x).data[0]).toBe(bias.data[0]);
      expect(made.forwardSync(Tensor.zeros([100])).data).toEqual(bias.data);
    },
  );

  test.each([2 ** -100, 2 ** 100])('scales exactly with weights times %d', async (factor) => {
    const scaled = Tensor.from(
      weight.data.map((value) => value * factor),
      weight.shape,
    );
    for (const options of [{}, { method: 'rtn', groupSize: 16 }]) {
      const [plain, made] = await Promise.all([weight, scaled].map((each) => QLinear.quantize(each, options)));
      expect(made.forwardSync(x).data).toEqual(plain.forwardSync(x).data.map((value) => value * factor));
    }
  });

  test('does not overflow on f16 activations near their limit', async () => {
    const large = Tensor.from(
      x.data.map((value) => Math.sign(value) * 60000),
      x.shape,
      'f16',
    );
    const small = Tensor.from(
      weight.data.map((value) => value / 100),
      weight.shape,
      'bf16',
    );
    const y = (await QLinear.quantize(small, { activationBits: 8 })).forwardSync(large);
    expect(y.dtype).toBe('f16');
    expect(relativeError(y.toFloat32Array(), product(large, small))).toBeLessThan(0.1);
  });

  test('differs by seed, and reports progress that ends at 1', async () => {
    const seen = [];
    const other = await QLinear.quantize(weight, { bias, seed: 1, onProgress: (fraction) => seen.push(fraction) });
    expect(other.forwardSync(x).data).not.toEqual(layer.forwardSync(x).data);
    expect(seen.at(-1)).toBe(1);
  });

  test('stays on the CPU, and refuses a device that is not there', async () => {
    expect(await layer.to('cpu')).toBe(layer);
    await expectError(() => layer.to('cuda:99'), 'DQ_DEVICE_UNAVAILABLE', 'driver');
    await expectError(() => layer.to('tpu'), 'DQ_INVALID_ARGUMENT', 'tpu');
  });
});

describe('the epilogue', () => {
  const plain = () => layer.forwardSync(x).data;

  test.each([
    ['silu', (value) => value / (1 + Math.exp(-value))],
    ['gelu-tanh', (value) => (value / 2) * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (value + 0.044715 * value ** 3)))],
  ])('applies %s after the bias', (activation, definition) => {
    expect(relativeError(layer.forwardSync(x, { activation }).data, [...plain()].map(definition))).toBeLessThan(
      4 * 2 ** -24,
    );
  });

  test('applies the exact GELU', async () => {
    const constant = await QLinear.quantize(Tensor.zeros([2, 100]), { bias: Tensor.from([1, -2]) });
    const y = constant.forwardSync(Tensor.zeros([100]), { activation: 'gelu' }).data;
    expect(relativeError(y, [0.8413447461, -2 * 0.0227501319])).toBeLessThan(1e-6);
  });

  test.each([
    [[70], () => 0],
    [[1, 1, 70], () => 0],
    [[2, 1, 70], (token) => Math.floor(token / 3)],
    [[2, 3, 70], (token) => token],
  ])('adds a residual gated by %j', async (shape, rowOf) => {
    const [gate, residual] = [normal(shape, 4, 'bf16'), normal([2, 3, 70], 5, 'f16')];
    const [gates, residuals] = [gate.toFloat32Array(), residual.toFloat32Array()];
    const expected = plain().map(
      (value, at) => residuals[at] + Math.fround(value * gates[rowOf(Math.floor(at / 70)) * 70 + (at % 70)]),
    );
    expect(layer.forwardSync(x, { gate, residual }).data).toEqual(expected);
    expect((await layer.forward(x, { gate, residual })).data).toEqual(expected);
  });

  test.each(['f16', 'bf16'])('rounds once to %s', (dtype) => {
    expectSameBits(layer.forwardSync(x, { dtype }), Tensor.from(plain(), [2, 3, 70], dtype));
  });

  test.each(['forward', 'forwardSync'])('%s writes over its own input and residual', async (call) => {
    const square = await QLinear.quantize(normal([100, 100]));
    const state = Tensor.from(x.toFloat32Array(), x.shape);
    expect(await square[call](state, { out: state, residual: state })).toBe(state);
    expectSameBits(state, square.forwardSync(x, { residual: x }));
  });
});

describe('layers that share an input', () => {
  test('give the bits of separate calls', async () => {
    const layers = [layer, await QLinear.quantize(normal([5, 100], 6), { weightBits: 2 }), layer];
    const outputs = [undefined, { activation: 'silu' }, { out: Tensor.zeros([2, 3, 70], 'f16') }];
    const expected = [
      layer.forwardSync(x),
      layers[1].forwardSync(x, outputs[1]),
      layer.forwardSync(x, { dtype: 'f16' }),
    ];
    for (const results of [
      await QLinear.forwardShared(layers, x, { outputs }),
      QLinear.forwardSharedSync(layers, x, { outputs }),
    ]) {
      for (const [index, result] of results.entries()) expectSameBits(result, expected[index]);
    }
  });

  test.each([{ seed: 1 }, { activationBits: 8 }, { method: 'rtn' }, { unbiased: true }])(
    'must not differ in %j',
    async (options) => {
      const other = await QLinear.quantize(weight, options);
      await expectError(() => QLinear.forwardShared([layer, other], x), 'DQ_INCOMPATIBLE_LAYERS', 'layer 1');
    },
  );
});

describe('bad input', () => {
  const quantize = (options) => () => QLinear.quantize(weight, options);
  const poisoned = (value, dtype) =>
    Tensor.from(weight.toFloat32Array().fill(value, 307, 308).fill(value, 6000), weight.shape, dtype);
  const pool = new Float32Array(1000);
  const view = (offset, shape) => Tensor.from(pool.subarray(offset, offset + shape.reduce((a, b) => a * b)), shape);
  const out = view(0, [2, 3, 70]);

  test.each([
    [() => QLinear.quantize(weight.data), 'DQ_INVALID_ARGUMENT', 'Tensor'],
    [() => QLinear.quantize(x), 'DQ_SHAPE_MISMATCH', '[2, 3, 100]'],
    [() => QLinear.quantize(Tensor.zeros([0, 4])), 'DQ_SHAPE_MISMATCH', '[0, 4]'],
    [() => QLinear.quantize(Tensor.zeros([1, 2 ** 22 + 1])), 'DQ_LIMIT_EXCEEDED', '4194304'],
    [() => QLinear.quantize(Tensor.zeros([1, 20000]), { rotation: 'haar' }), 'DQ_LIMIT_EXCEEDED', '16384'],
    [() => QLinear.quantize(poisoned(Number.NaN)), 'DQ_NON_FINITE', 'weight[3, 7] is NaN'],
    [() => QLinear.quantize(poisoned(Infinity, 'f16'), { method: 'rtn' }), 'DQ_NON_FINITE', 'weight[3, 7] is infinite'],
    [() => QLinear.quantize(poisoned(Infinity), { rotation: 'haar' }), 'DQ_NON_FINITE', 'weight[3, 7]'],
    [() => new QLinear(), 'DQ_INVALID_ARGUMENT', 'QLinear.quantize'],
    [quantize(null), 'DQ_INVALID_ARGUMENT', 'options'],
    [quantize({ weightbits: 4 }), 'DQ_UNKNOWN_OPTION', '"weightbits"'],
    [quantize({ groupSize: 64 }), 'DQ_UNKNOWN_OPTION', 'method "orbitquant" has no option "groupSize"'],
    [quantize({ method: 'constructor' }), 'DQ_INVALID_ARGUMENT', '"orbitquant", "rtn"'],
    [quantize({ weightBits: 9 }), 'DQ_INVALID_ARGUMENT', 'weightBits'],
    [quantize({ activationBits: '4' }), 'DQ_INVALID_ARGUMENT', 'activationBits'],
    [quantize({ method: 'rtn', groupSize: 20 }), 'DQ_INVALID_ARGUMENT', 'multiple of 16'],
    [quantize({ rotation: 'haar', rounds: 2 }), 'DQ_INVALID_ARGUMENT', 'rpbh'],
    [quantize({ seed: -1 }), 'DQ_INVALID_ARGUMENT', 'seed'],
    [quantize({ signal: {} }), 'DQ_INVALID_ARGUMENT', 'AbortSignal'],
    [quantize({ onProgress: 1 }), 'DQ_INVALID_ARGUMENT', 'onProgress'],
    [quantize({ bias: normal([69]) }), 'DQ_SHAPE_MISMATCH', '[70]'],
    [quantize({ bias: Tensor.from(new Float32Array(70).fill(Number.NaN, 9)) }), 'DQ_NON_FINITE', 'bias[9]'],
    [() => QLinear.forwardSharedSync([], x), 'DQ_INVALID_ARGUMENT', 'layers'],
    [() => QLinear.forwardSharedSync([layer, {}], x), 'DQ_INVALID_ARGUMENT', 'layer 1'],
    [() => QLinear.forwardSharedSync([layer], x, { outputs: [] }), 'DQ_INVALID_ARGUMENT', 'outputs'],
    [
      () => QLinear.forwardSharedSync([layer, layer], x, { outputs: [{ out }, { out }] }),
      'DQ_INVALID_ARGUMENT',
      'overlap',
    ],
  ])('is refused by name %#', (action, code, words) => expectError(action, code, words));

  test.each([
    [x.data, {}, 'DQ_INVALID_ARGUMENT', 'Tensor'],
    [normal([100, 3]), {}, 'DQ_SHAPE_MISMATCH', '[..., 100], got [100, 3]'],
    [x, { output: out }, 'DQ_UNKNOWN_OPTION', '"output"'],
    [x, { out: Tensor.zeros([6, 70]) }, 'DQ_SHAPE_MISMATCH', '[2, 3, 70]'],
    [x, { out, dtype: 'f16' }, 'DQ_INVALID_ARGUMENT', 'dtype'],
    [x, { activation: 'relu' }, 'DQ_INVALID_ARGUMENT', 'relu'],
    [x, { residual: bias }, 'DQ_SHAPE_MISMATCH', 'residual'],
    [x, { gate: normal([3, 70]) }, 'DQ_SHAPE_MISMATCH', 'gate'],
    [x, { gate: normal([2, 70]) }, 'DQ_SHAPE_MISMATCH', 'gate'],
    [x, { out, gate: view(400, [70]) }, 'DQ_INVALID_ARGUMENT', 'overlaps a gate'],
    [x, { out, residual: view(1, [2, 3, 70]) }, 'DQ_INVALID_ARGUMENT', 'overlaps a residual'],
  ])('to forward is refused by name %#', async (input, options, code, words) => {
    await expect(layer.forward(input, options)).rejects.toMatchObject({ code });
    await expectError(() => layer.forwardSync(input, options), code, words);
  });

  test('includes any use after dispose', async () => {
    const gone = await QLinear.quantize(weight);
    gone.dispose();
    gone[Symbol.dispose]();
    for (const use of [
      () => gone.forward(x),
      () => gone.forwardSync(x),
      () => gone.dequantize(),
      () => gone.to('cpu'),
    ]) {
      await expectError(use, 'DQ_DISPOSED', 'disposed');
    }
  });

  test('raises real Errors, from native code too', async () => {
    await expect(QLinear.quantize(poisoned(Number.NaN))).rejects.toBeInstanceOf(Error);
  });
});
