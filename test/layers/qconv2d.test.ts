import { join } from 'node:path';
import { native } from '../../lib/core/native.js';
import { Graph, info, loadLayers, QConv2d, QLinear, saveLayers, Tensor } from '../../lib/index.js';
import { PackedLayer } from '../../lib/layers/packed-layer.js';
import { wrapEither } from '../../lib/layers/qconv2d.js';
import { packedOf } from '../../lib/layers/quantized-layer.js';
import { asTensor, decode, fixture, stored, temporaryFolders } from '../support/files.js';
import { describeOnGpus, GPUS } from '../support/gpus.js';
import { channelsLast, patchesOf, rowsOf } from '../support/images.js';
import {
  correlated,
  expectError,
  expectSameBits,
  normal,
  product,
  relativeError,
  withOutliers,
} from '../support/tensors.js';

const newFolder = temporaryFolders();
const { tensors, metadata } = decode(fixture('diffusion/unet.safetensors'));
const [weight, x] = [normal([20, 18, 3, 3]), normal([2, 18, 5, 7], 2)];
const quantize = (options = {}) =>
  QConv2d.quantize(weight, { method: 'rtn', activationBits: 8, padding: 1, ...options });
const errorOf = (layer, images, filters) =>
  relativeError(channelsLast(layer.forwardSync(images)).data, product(patchesOf(images, layer), rowsOf(filters)));

describe.each(['cpu', ...GPUS.slice(0, 1)])('on %s', (device) => {
  test.each(JSON.parse(metadata.convolutions).map((options, index) => [options, index]))(
    "it gives PyTorch's result with %j",
    async (options, index) => {
      const [filters, expected] = ['weight', 'y'].map((name) => asTensor(tensors[`conv.${index}.${name}`]));
      const layer = await (
        await QConv2d.quantize(filters, { method: 'rtn', weightBits: 8, activationBits: 16, ...options })
      ).to(device);
      const y = await layer.forward(await asTensor(tensors['conv.x']).to(device));
      expect([y.shape, y.toFloat32Array(), layer.dequantize()]).toEqual([expected.shape, expected.data, filters]);
    },
  );

  test.each(['f32', 'f16'])(
    'both layouts give the bits of a linear layer on patches, through the whole epilogue, in %s',
    async (dtype) => {
      const [layer, linear] = [
        await (await quantize()).to(device),
        await (await QLinear.quantize(rowsOf(weight), { method: 'rtn', activationBits: 8 })).to(device),
      ];
      const [images, gate, residual] = [x, normal([2, 20, 1, 1], 3), normal([2, 20, 5, 7], 4)].map(({ data, shape }) =>
        Tensor.from(data, shape, dtype),
      );
      const options = async (layout) => ({
        activation: 'silu',
        gate: await layout(gate).to(device),
        residual: await layout(residual).to(device),
      });
      const patches = Tensor.from(patchesOf(images, layer).data, [2, 5, 7, 162], dtype);
      const expected = (await linear.forward(await patches.to(device), await options(channelsLast))).toFloat32Array();
      const last = await layer.forward(await channelsLast(images).to(device), {
        ...(await options(channelsLast)),
        channelsLast: true,
      });
      expect(last.toFloat32Array()).toEqual(expected);
      for (const call of ['forward', 'forwardSync']) {
        const own = await options(({ data, shape }) => Tensor.from(data.slice(), shape, dtype));
        expect(await layer[call](await images.to(device), { ...own, out: own.residual })).toBe(own.residual);
        expect(channelsLast(own.residual).toFloat32Array()).toEqual(expected);
      }
    },
  );

  test('a NaN reaches only the outputs whose patches hold it, and no images give none', async () => {
    const layer = await (await quantize()).to(device);
    const y = (await layer.forward(await Tensor.from(x.data.with(0, Number.NaN), x.shape).to(device))).toFloat32Array();
    expect([...y.keys()].filter((at) => Number.isNaN(y[at]))).toEqual(
      [...Array(20).keys()].flatMap((filter) => [0, 1, 7, 8].map((pixel) => 35 * filter + pixel)),
    );
    expect((await layer.forward(await Tensor.zeros([0, 18, 5, 7]).to(device))).shape).toEqual([0, 20, 5, 7]);
  });
});

describeOnGpus('on a GPU', () => {
  test('a graph replays it, transpositions included', async () => {
    const [layer, input, out] = [
      await (await quantize()).to('cuda'),
      Tensor.zeros(x.shape, 'f32', 'cuda'),
      Tensor.zeros([2, 20, 5, 7], 'f32', 'cuda'),
    ];
    using graph = Graph.capture(() => layer.forwardSync(input, { out }));
    await input.copyFrom(x);
    await graph.replay();
    expect(out.toFloat32Array()).toEqual(layer.forwardSync(input).toFloat32Array());
  });
});

test('images that take the tiled transposition keep their pixels', async () => {
  const [layer, images] = [await quantize({ stride: 1 }), normal([2, 18, 9, 7], 5)];
  expectSameBits(
    channelsLast(layer.forwardSync(images)),
    layer.forwardSync(channelsLast(images), { channelsLast: true }),
  );
});

describe.each(info().supportedIsas)('on %s', (isa) => {
  beforeAll(() => native().selectIsa(isa));
  afterAll(() => native().selectIsa(''));

  test.each([
    [64, { groupSize: 64, activationBits: 4 }],
    [192, { groupSize: 96, activationBits: 8, symmetric: false }],
    [256, { groupSize: 256, activationBits: 8 }],
    [320, { groupSize: 32, activationBits: 6 }],
  ])(
    '%d channels with %j, whose pixels are each coded once, give the bits of coding every patch',
    async (channels, options) => {
      const [filters, images] = [normal([9, channels, 3, 2]), withOutliers([2, channels, 4, 3], 2)];
      const layer = await QConv2d.quantize(filters, { method: 'rtn', padding: 1, ...options });
      const linear = await QLinear.quantize(rowsOf(filters), { method: 'rtn', ...options });
      expectSameBits(channelsLast(layer.forwardSync(images)), linear.forwardSync(patchesOf(images, layer)));
    },
  );

  test.each([
    [64, { activationBits: 8 }, 1],
    [192, { activationBits: 8, stride: 2, dilation: [1, 2] }, 1e36],
    [128, { activationBits: 4 }, 1e-41],
    [320, { activationBits: 2 }, 1],
  ])('%d channels with %j and one scale for a patch give those bits too, at size %d', async (channels, all, size) => {
    const { stride, dilation, ...options } = all;
    const [filters, images] = [normal([130, channels, 3, 2]), normal([2, channels, 6, 5], 2)];
    images.data.set(images.data.map((value, index) => (index % 30 < 10 ? 0 : value * size)));
    images.data[29] = NaN;
    const layer = await QConv2d.quantize(filters, { method: 'rtn', padding: 1, stride, dilation, ...options });
    const linear = await QLinear.quantize(rowsOf(filters), { method: 'rtn', ...options });
    expectSameBits(channelsLast(layer.forwardSync(images)), linear.forwardSync(patchesOf(images, layer)));
  });
});

test('the input is read before forward returns', async () => {
  const [layer, own] = [await quantize(), Tensor.from(x.data.slice(), x.shape)];
  const pending = layer.forward(own);
  own.data.fill(0);
  expectSameBits(await pending, layer.forwardSync(x));
});

test('a static range codes padding with its zero point, so padding adds nothing', async () => {
  const positive = Tensor.from(
    x.data.map((value) => value + 1),
    x.shape,
  );
  const layer = await quantize({
    activationBits: 4,
    symmetric: false,
    activationRanges: 'static',
    calibration: positive,
  });
  expect((await stored(layer)).step_zeros.data[0]).toBeGreaterThan(0);
  expect(new Set(layer.forwardSync(Tensor.zeros(x.shape)).data.map(Math.abs))).toEqual(new Set([0]));
});

test('calibration images give error feedback the statistics of their patches', async () => {
  const [calibration, heldOut] = [correlated([40, 18, 5, 7], 6), correlated([4, 18, 5, 7], 7)];
  const layer = await quantize({ method: 'gptq', calibration });
  expect(errorOf(layer, heldOut, weight)).toBeLessThan(0.9 * errorOf(await quantize(), heldOut, weight));
});

test('it takes a LoRA, and comes back from a file as what it was', async () => {
  const layer = await quantize({ activationBits: 16, stride: [2, 1], dilation: [1, 2], padding: [0, 1, 2, 3] });
  const [before, down, up] = [layer.dequantize(), normal([2, 18, 3, 3], 8), normal([20, 2, 1, 1], 9)];
  layer.attachLora({ down, up, scale: 0.5 });
  const merged = before.data.map(
    (value, at) =>
      value +
      0.5 *
        [0, 1].reduce(
          (sum, rank) => sum + up.data[2 * Math.floor(at / 162) + rank] * down.data[162 * rank + (at % 162)],
          0,
        ),
  );
  expect(errorOf(layer, x, Tensor.from(merged, weight.shape))).toBeLessThan(2 ** -20);
  const path = join(newFolder(), 'layers');
  await saveLayers(path, { layer });
  const loaded = (await loadLayers(path)).layer;
  expect(loaded).toBeInstanceOf(QConv2d);
  expect(loaded).toMatchObject({
    inChannels: 18,
    outChannels: 20,
    kernelSize: [3, 3],
    stride: [2, 1],
    dilation: [1, 2],
    padding: [0, 1, 2, 3],
    rank: 2,
  });
  expectSameBits(loaded.forwardSync(x), layer.forwardSync(x));
});

describe('AQUATIC-Diff', () => {
  const filters = normal([1600, 6, 3, 3]);
  const aquatic = (own, options) =>
    QConv2d.quantize(own, { method: 'aquatic-diff', iterations: 0, beamWidth: 1, padding: 1, ...options });

  test('has one vector for each 3x3 filter, and at 1.5 bits a second codebook for other layers', async () => {
    const layer = await aquatic(filters, { weightBits: 1.5 });
    expect(await stored(layer)).toMatchObject({ codebooks: { shape: [1, 256, 9] }, activationBits: 8 });
    expect(await stored(await aquatic(normal([200, 64, 1, 1]), { weightBits: 1.5 }))).toMatchObject({
      codebooks: { shape: [2, 256, 8] },
    });
    const description = await packedOf('', layer).describe();
    description.tensors.codes.data[6 * 5 + 2] ^= 1;
    const [before, after] = [
      layer.dequantize().data,
      wrapEither(await PackedLayer.pack(description)).dequantize().data,
    ];
    expect([
      ...new Set([...before.keys()].filter((at) => before[at] !== after[at]).map((at) => Math.floor(at / 9))),
    ]).toEqual([6 * 5 + 2]);
  });

  describe.each(info().supportedIsas)('on %s', (isa) => {
    beforeAll(() => native().selectIsa(isa));
    afterAll(() => native().selectIsa(''));

    test.each([
      [1.5, 1, 1600, 'lookup GEMM'],
      [2, 2, 3000, 'lookup GEMM'],
      [1.5, 1, 100, 'float GEMM'],
    ])(
      'at %d bits and stride %d, with %d filters, its %s is the direct convolution',
      async (weightBits, stride, count, kernel) => {
        const layer = await aquatic(normal([count, 6, 3, 3]), { weightBits, stride, activationBits: 16 });
        expect(layer.describeKernel(70)).toContain(kernel);
        expect(errorOf(layer, normal([2, 6, 5 * stride, 7 * stride], 2), layer.dequantize())).toBeLessThan(2 ** -21);
      },
    );
  });
});

test.each([
  [() => quantize({ groups: 2 }), 'DQ_UNKNOWN_OPTION', 'groups'],
  [() => quantize({ paddingMode: 'reflect' }), 'DQ_UNKNOWN_OPTION', 'paddingMode'],
  [() => quantize({ stride: 0 }), 'DQ_INVALID_ARGUMENT', 'stride'],
  [() => quantize({ padding: [1, 2, 3] }), 'DQ_INVALID_ARGUMENT', 'padding'],
  [() => quantize({ padding: 'same', stride: 2 }), 'DQ_INVALID_ARGUMENT', 'stride'],
  [() => quantize({ calibration: normal([9, 162]) }), 'DQ_SHAPE_MISMATCH', 'calibration'],
  [() => quantize({ calibration: normal([2, 17, 4, 4]) }), 'DQ_SHAPE_MISMATCH', 'calibration'],
  [() => QConv2d.quantize(normal([4, 4])), 'DQ_SHAPE_MISMATCH', 'outChannels'],
  [async () => (await quantize()).forward(channelsLast(x)), 'DQ_SHAPE_MISMATCH', '[count, 18, height, width]'],
  [
    async () => (await quantize({ padding: 0 })).forward(normal([1, 18, 2, 9])),
    'DQ_SHAPE_MISMATCH',
    'smaller than the kernel',
  ],
  [async () => (await quantize()).forward(x, { out: x }), 'DQ_SHAPE_MISMATCH', '[2, 20, 5, 7]'],
  [async () => (await quantize()).forward(x, { gate: normal([20]) }), 'DQ_SHAPE_MISMATCH', 'gate'],
  [async () => (await quantize()).forward(x, { norm: {} }), 'DQ_UNKNOWN_OPTION', 'norm'],
  [async () => QLinear.forwardShared([await quantize()], x), 'DQ_INVALID_ARGUMENT', 'a QLinear'],
])('refuses bad input, case %#', (action, code, words) => expectError(action, code, words));

function testBands(device, options) {
  // Patches of 4,032 values make bands of 2,112, so 48 by 48 outputs take two, and half of the image one.
  test(`an image of several bands gives the bits of its halves, with ${JSON.stringify(options)}`, async () => {
    const quantize = async (padding) =>
      (await QConv2d.quantize(normal([4, 448, 3, 3]), { ...options, padding })).to(device);
    const run = async (layer, x) =>
      (await (await layer.forward(await x.to(device), { channelsLast: true })).to('cpu')).data;
    const x = normal([1, 48, 48, 448], 2);
    const lines = (first) => Tensor.from(x.data.subarray(first * 48 * 448, (first + 25) * 48 * 448), [1, 25, 48, 448]);
    const whole = await run(await quantize(1), x);
    expect(whole.subarray(0, whole.length / 2)).toEqual(await run(await quantize([1, 0, 1, 1]), lines(0)));
    expect(whole.subarray(whole.length / 2)).toEqual(await run(await quantize([0, 1, 1, 1]), lines(23)));
  }, 300_000);
}

testBands('cpu', { method: 'rtn' });
testBands('cpu', { method: 'rtn', groupSize: 64 });
describeOnGpus('in bands on a GPU', () => testBands('cuda', { method: 'rtn' }));
