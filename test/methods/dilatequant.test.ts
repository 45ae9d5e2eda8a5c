import fc from 'fast-check';
import { Buffers } from '../../lib/core/buffers.js';
import { Calibration, QLinear, Tensor } from '../../lib/index.js';
import { unwrapLayer } from '../../lib/layers/qlinear.js';
import { dilationOf } from '../../lib/methods/dilatequant.js';
import { LayerGradients } from '../../lib/tuning/autodiff/layer.js';
import { stored } from '../support/files.js';
import { GPUS } from '../support/gpus.js';
import { errorOf, expectError, normal, product, relativeError, transposed, withOutliers } from '../support/tensors.js';

const { abs, max, min, round } = Math;
const dilate = (weight, taps = 1) =>
  dilationOf({ weight, outFeatures: weight.shape[0], inFeatures: weight.shape[1], taps });
const rowsOf = ({ data, shape: [rows, columns] }) =>
  Array.from({ length: rows }, (_, row) => data.subarray(row * columns, (row + 1) * columns));
const times = ({ data, shape }, factors) =>
  Tensor.from(
    data.map((value, at) => value * factors[at % shape[1]]),
    shape,
  );

describe('weight dilation', () => {
  test("keeps every row's range, also where a row has one sign, and leaves no room for a second pass", () => {
    const property = fc.asyncProperty(
      fc.integer({ min: 1, max: 9 }),
      fc.integer({ min: 1, max: 40 }),
      fc.constantFrom(1, 4),
      fc.nat(),
      async (rows, channels, taps, seed) => {
        const weight = normal([rows, channels * taps], seed);
        if (seed % 2) rowsOf(weight)[0].set(rowsOf(weight)[0].map(abs));
        const factors = await dilate(weight, taps);
        const ranges = (matrix) => rowsOf(matrix).map((row) => [min(...row), max(...row)]);
        expect([min(...factors), ranges(times(weight, factors))]).toEqual([1, ranges(weight)]);
        expect(factors.slice(-channels)).toEqual(factors.slice(0, channels));
        const again = (await dilate(times(weight, factors), taps)).filter((_, at) => factors[at] < 2 ** 10);
        expect(max(...again)).toBeLessThan(1 + 2 ** -21);
      },
    );
    return fc.assert(property, { seed: 1 });
  });

  test.each([
    [128, 1152, 0.8],
    [256, 1024, 0.6],
    [512, 512, 0.13],
    [1024, 256, 0],
  ])('of %d x %d independent weights moves a share near %d of the channels', async (rows, columns, share) => {
    const moved = (await dilate(normal([rows, columns]))).filter((factor) => factor > 1).length / columns;
    expect(abs(moved - share)).toBeLessThan(0.03);
  });

  test("leaves a channel of zeros alone, and with min-max ranges the weights' steps", async () => {
    const weight = normal([6, 50]);
    for (const row of rowsOf(weight)) row[3] = 0;
    const quantize = async (weightDilation) =>
      stored(
        await QLinear.quantize(weight, {
          method: 'dilatequant',
          clip: false,
          activationRanges: 'dynamic',
          weightDilation,
        }),
      );
    const [dilated, plain] = [await quantize(true), await quantize(false)];
    expect([dilated.smooth.data[3], dilated.scales, dilated.zeros]).toEqual([1, plain.scales, plain.zeros]);
  });
});

describe('ranges for each timestep', () => {
  const [STEPS, WIDTH, weight] = [[100, 500.5, 900], 40, normal([9, 40])];
  const tokensAt = (step, seed = 1) =>
    normal([200, WIDTH], seed + round(step)).data.map((value) => ((value + 1) * step) / 300);
  const calibration = new Calibration(WIDTH, { gram: false });
  beforeAll(async () => {
    for (const step of STEPS.toReversed()) await calibration.add(Tensor.from(tokensAt(step), [200, WIDTH]), { step });
  });
  const quantize = (options = {}) => QLinear.quantize(weight, { method: 'dilatequant', calibration, ...options });
  const timestep = [900, 100, 900];
  const x = Tensor.from(
    timestep.flatMap((step) => [...tokensAt(step, 2).subarray(0, 5 * WIDTH)]),
    [3, 5, WIDTH],
  );

  /** Each value's place on its sample's grid, in float64. */
  function placesOf({ smooth, step_scales, step_zeros, timesteps, activationBits }) {
    return Array.from(x.data, (value, at) => {
      const row = timesteps?.data.indexOf(timestep[Math.floor(at / (5 * WIDTH))]) ?? 0;
      const [factor, scale, zero] = [
        smooth?.data[at % WIDTH] ?? 1,
        step_scales.data[row],
        step_zeros?.data[row] ?? 2 ** (activationBits - 1),
      ];
      const place = value / factor / scale + zero;
      const code = min(max(round(place), 0), 2 ** activationBits - 1);
      return { row, factor, scale, zero, place, code, isInside: place >= 0 && place <= 2 ** activationBits - 1 };
    });
  }

  describe.each(['cpu', ...GPUS])('on %s', (device) => {
    test.each([
      {},
      { activationBits: 8, clip: false },
      { method: 'rtn', activationRanges: 'static', activationBits: 3 },
    ])('with %j, each sample of a mixed batch is rounded on its own grid', async (options) => {
      const layer = await quantize(options);
      const rounded = Tensor.from(
        placesOf(await stored(layer)).map(({ code, zero, scale, factor }) => (code - zero) * scale * factor),
        x.shape,
      );
      const y = await (await layer.to(device)).forward(await x.to(device), { timestep });
      expect(relativeError(y.toFloat32Array(), product(rounded, layer.dequantize()))).toBeLessThan(2 ** -20);
    });
  });

  test('beat one range for all, and least error beats min-max', async () => {
    const errorWith = async (options) => {
      const [layer, own] = [await quantize({ weightBits: 8, ...options }), Tensor.from(tokensAt(100, 2), [200, WIDTH])];
      return relativeError(layer.forwardSync(own, { timestep: 100 }).data, product(own, weight));
    };
    expect(await errorWith({})).toBeLessThan(await errorWith({ clip: false }));
    expect(await errorWith({ clip: false })).toBeLessThan(
      0.5 * (await errorWith({ clip: false, activationRanges: 'static' })),
    );
  });

  test('are one range if the calibration has no steps', async () => {
    const layer = await quantize({ calibration: withOutliers([50, WIDTH]), activationBits: 8, weightBits: 8 });
    expect([layer.timesteps, errorOf(layer, withOutliers([50, WIDTH]), weight) < 0.05]).toEqual([undefined, true]);
  });

  test('refuse a missing timestep, unless the caller asks for the nearest', async () => {
    const layer = await quantize();
    expect(layer.timesteps).toEqual(STEPS);
    await expectError(() => layer.forward(x), 'DQ_INVALID_ARGUMENT', 'timestep');
    await expectError(() => layer.forward(x, { timestep: [100, 100] }), 'DQ_INVALID_ARGUMENT', 'array of 3');
    await expectError(() => layer.forward(x, { timestep: 500 }), 'DQ_SCHEDULE_MISMATCH', '500.5');
    expect(layer.forwardSync(x, { timestep: [1e4, -5, 701], nearestTimestep: true })).toEqual(
      layer.forwardSync(x, { timestep }),
    );
    await expectError(
      async () => QLinear.forwardShared([layer, await quantize({ clip: false })], x, { timestep }),
      'DQ_INCOMPATIBLE_LAYERS',
    );
    await expectError(
      () => quantize({ activationBits: 16, activationRanges: 'per-step' }),
      'DQ_INVALID_ARGUMENT',
      'activationRanges',
    );
    await expectError(() => quantize({ calibration: undefined }), 'DQ_INVALID_ARGUMENT', 'calibration');
  });

  test("have LSQ's gradients, and none for a step that the batch lacks", async () => {
    const layer = await quantize({ activationBits: 3 });
    const [packed, slope, ofInput] = [unwrapLayer('', layer), normal([3, 5, 9], 7), Tensor.zeros(x.shape)];
    const gradients = new LayerGradients(await packed.describe(), new Buffers('cpu'), '');
    await gradients.add(packed, x, slope, ofInput, { timestep });
    const { step_scales, step_zeros, smooth } = await gradients.finish();
    const [through, places] = [product(slope, transposed(layer.dequantize())), placesOf(await stored(layer))];
    const [ofScales, ofZeros] = [
      [0, 0, 0],
      [0, 0, 0],
    ];
    for (const [at, { row, factor, scale, zero, place, code, isInside }] of places.entries()) {
      ofScales[row] += through[at] * factor * (code - (isInside ? place : zero));
      ofZeros[row] -= isInside ? 0 : through[at] * factor * scale;
    }
    expect([step_scales[1], step_zeros[1], smooth]).toEqual([0, 0, undefined]);
    expect(max(relativeError(step_scales, ofScales), relativeError(step_zeros, ofZeros))).toBeLessThan(2 ** -16);
    expect(
      relativeError(
        ofInput.data,
        through.map((value, at) => (places[at].isInside ? value : 0)),
      ),
    ).toBeLessThan(2 ** -20);
  });
});
