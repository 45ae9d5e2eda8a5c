/** The API on the test device. The kernels' arithmetic is the conformance suite's business. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { autotune, Graph, info, loadLayers, QLinear, saveLayers, Tensor } from '../../lib/index.js';
import { fixture, temporaryFolders } from '../support/files.js';
import { describeOnGpus, GPUS, gpuOf } from '../support/gpus.js';
import { expectError, expectSameBits, normal, relativeError, withOutliers } from '../support/tensors.js';

const newFolder = temporaryFolders();
const weight = normal([70, 200]);
const x = normal([2, 3, 200], 2);
const SVDQUANT = { method: 'svdquant', rank: 8, refinements: 1 };

const onBoth = async (options = {}, device = 'cuda', matrix = weight) => {
  const onCpu = await QLinear.quantize(matrix, options);
  return [onCpu, await onCpu.to(device)];
};
const expectBits = async (actual, expected) => expectSameBits(await actual.to('cpu'), expected);
// A random walk of one rounding per term, over 256 terms, on either side.
const expectClose = (actual, expected) =>
  expect(relativeError(actual.toFloat32Array(), expected.toFloat32Array())).toBeLessThan(32 * 2 ** -24);

describeOnGpus('devices', () => {
  test('info lists each GPU, as simulated', () => {
    const { devices, gpus, unavailable } = info();
    expect([devices, unavailable]).toEqual([['cpu', ...GPUS], {}]);
    expect(gpus.at(-1)).toMatchObject({
      device: 'cuda:4',
      computeCapability: '12.0',
      cudaVersion: '13.0',
      simulated: true,
    });
  });

  test.each([
    ['75', { method: 'svdquant', refinements: 1 }, 's4_group64'],
    ['89', { method: 'rtn', groupSize: 64, unsigned: true }, 'u4_group64'],
    ['90', { method: 'svdquant', refinements: 1 }, 's8_widened_group64'],
    ['120', { method: 'rtn' }, 's8_widened_row'],
    ['120', { method: 'rtn', format: 'nvfp4' }, 'nvfp4'],
    ['86', { method: 'rtn', format: 'nvfp4' }, 's8_table_nvfp4'],
    ['86', {}, 's8_table_row'],
    ['89', { format: 'int' }, 's4_row'],
    ['120', { format: 'nvfp4' }, 'nvfp4'],
    ['86', { method: 'rtn', activationBits: 16, groupSize: 128, symmetric: false }, 'f16_int4'],
  ])('sm_%s runs %j on %s', async (generation, options, scheme) => {
    const [, layer] = await onBoth(options, gpuOf(generation));
    expect([layer.describeKernel(32), layer.describeKernel(33)]).toEqual([
      `sm_${generation} gemv_${scheme}`,
      `sm_${generation} gemm_medium_${scheme}`,
    ]);
  });

  test('mixed devices are refused by name, and nothing moves by itself', async () => {
    const [onCpu, layer] = await onBoth();
    const [here, elsewhere] = [await x.to('cuda:0'), await x.to('cuda:1')];
    const code = 'DQ_DEVICE_MISMATCH';
    await expectError(
      () => layer.forward(x),
      code,
      'the input is on cpu, and must be on cuda. Move it with to("cuda")',
    );
    await expectError(() => layer.forwardSync(elsewhere), code, 'the input is on cuda:1');
    await expectError(() => onCpu.forward(here), code, 'to("cpu")');
    for (const name of ['out', 'gate', 'residual']) {
      await expectError(() => layer.forward(here, { [name]: Tensor.zeros([2, 3, 70]) }), code, `${name} is on cpu`);
    }
    await expectError(() => layer.forward(here, { norm: { weight: normal([200]) } }), code, 'norm.weight');
    await expectError(() => QLinear.forwardShared([layer, onCpu], here), code, 'one of the layers');
    await expectError(() => QLinear.quantize(here), code, 'the weight');
    await expectError(() => QLinear.quantize(weight, { calibration: here }), code, 'calibration');
    await expectError(() => QLinear.quantize(weight, { bias: here }), code, 'bias');
    await expectError(() => layer.attachLora({ down: here, up: here }), code, 'down');
    await expectError(() => here.data, code, 'to("cpu")');
    for (const name of ['cuda:', 'cuda:-1', 'CUDA', 'cuda:1.5', 0])
      await expectError(() => x.to(name), 'DQ_INVALID_ARGUMENT');
    await expectError(() => x.to('cuda:5'), 'DQ_DEVICE_UNAVAILABLE', 'finds 5');
  });
});

describeOnGpus('tensors', () => {
  test.each([
    [[], 'f32'],
    [[0, 5], 'f16'],
    [[3, 7], 'bf16'],
    [[2_300_001], 'f32'],
  ])('shape %j of %s goes there, to another GPU and back', async (shape, dtype) => {
    const tensor = normal(shape, 1, dtype);
    using there = await tensor.to('cuda');
    expect([there.device, there.shape, there.dtype, await there.to('cuda:0')]).toEqual(['cuda', shape, dtype, there]);
    await expectBits(await there.to('cuda:2'), tensor);
    expectSameBits(Tensor.from(there.toFloat32Array(), shape, dtype), tensor);
  });

  test('a copy reads its source before it returns', async () => {
    const source = normal([50]);
    const moving = source.to('cuda');
    source.data.fill(0);
    const there = await moving;
    const returning = there.to('cpu');
    const overwriting = there.copyFrom(Tensor.zeros([50], 'f32', 'cuda'));
    there.dispose();
    expectSameBits(await returning, normal([50]));
    await overwriting;
  });

  test('copyFrom works between any two devices, and refuses another shape or dtype', async () => {
    for (const from of ['cpu', 'cuda', 'cuda:1']) {
      for (const to of ['cpu', 'cuda']) {
        const target = Tensor.zeros(x.shape, 'f32', to);
        await target.copyFrom(await x.to(from));
        await expectBits(target, x);
      }
    }
    await expectError(() => Tensor.zeros([3], 'f16', 'cuda').copyFrom(normal([3])), 'DQ_SHAPE_MISMATCH', 'f16');
    await expectError(() => Tensor.zeros([3]).copyFrom(undefined), 'DQ_INVALID_ARGUMENT', 'source');
  });

  test('a disposed one refuses, twice is harmless, and too large a one is an error', async () => {
    const tensor = await x.to('cuda');
    tensor.dispose();
    tensor.dispose();
    await expectError(() => tensor.to('cpu'), 'DQ_DISPOSED');
    await expectError(() => tensor.toFloat32Array(), 'DQ_DISPOSED');
    await expectError(() => Tensor.zeros([2 ** 40], 'f32', 'cuda'), 'DQ_OUT_OF_MEMORY', 'Dispose');
    await expectError(() => Tensor.zeros([2 ** 40, 2 ** 40], 'f32', 'cuda'), 'DQ_LIMIT_EXCEEDED');
  });
});

describeOnGpus('layers', () => {
  test('a layer gives the bits of the CPU, in any shape, and into its own input', async () => {
    const [onCpu, layer] = await onBoth({ bias: normal([200], 3) }, 'cuda', normal([200, 200]));
    expect([layer.device, layer.bitsPerWeight, await layer.to('cuda')]).toEqual(['cuda', onCpu.bitsPerWeight, layer]);
    for (const input of [x, normal([200]), normal([0, 200]), normal([40, 200], 1, 'bf16')]) {
      const there = await input.to('cuda');
      await expectBits(await layer.forward(there), onCpu.forwardSync(input));
      await expectBits(
        layer.forwardSync(there, { out: there, residual: there }),
        onCpu.forwardSync(input, { residual: input }),
      );
    }
  });

  test('a weight-only layer that reads its input directly may write over it', async () => {
    const [, layer] = await onBoth({ method: 'rtn', activationBits: 16, groupSize: 64 }, 'cuda', normal([200, 200]));
    const there = await normal([3, 200]).to('cuda');
    const apart = await layer.forwardSync(there).to('cpu');
    await expectBits(layer.forwardSync(there, { out: there }), apart);
  });

  test('the layers of a version 1 file run, save and dequantize as on the CPU', async () => {
    const layers = await loadLayers(fixture('format-v1.safetensors'));
    const moved = {};
    for (const [name, onCpu] of Object.entries(layers)) {
      moved[name] = await onCpu.to(gpuOf('120'));
      const input = normal([3, onCpu.inFeatures]);
      expectClose(await moved[name].forward(await input.to(gpuOf('120'))), onCpu.forwardSync(input));
      expectSameBits(moved[name].dequantize(), onCpu.dequantize());
      expectSameBits((await moved[name].to('cpu')).forwardSync(input), onCpu.forwardSync(input));
    }
    const paths = ['gpu', 'cpu'].map((name) => join(newFolder(), name));
    await Promise.all([saveLayers(paths[0], moved), saveLayers(paths[1], layers)]);
    expect(readFileSync(paths[0]).equals(readFileSync(paths[1]))).toBe(true);
  });

  test('layers share an input across weight widths and many branches', async () => {
    const all = [];
    for (const [index, weightBits] of [4, 8, 4, 4, 3, 4].entries()) {
      all.push(
        await onBoth(
          { ...SVDQUANT, weightBits, activationBits: 4, groupSize: 64, rank: 8 + 9 * index },
          'cuda:1',
          normal([200, 200], index),
        ),
      );
    }
    const input = await x.to('cuda:1');
    const outputs = [{ out: input }, {}, {}, {}, {}, {}];
    const results = await QLinear.forwardShared(
      all.map(([, layer]) => layer),
      input,
      { outputs, norm: {} },
    );
    for (const [index, [onCpu]] of all.entries()) expectClose(results[index], onCpu.forwardSync(x, { norm: {} }));
    const [, other] = await onBoth({}, 'cuda:1');
    await expectError(() => QLinear.forwardShared([all[0][1], other], input), 'DQ_INCOMPATIBLE_LAYERS');
  });

  test('shared layers give the bits of separate calls, whatever their dtypes', async () => {
    const [, layer] = await onBoth({ ...SVDQUANT, activationBits: 16, groupSize: 64 });
    const input = await normal([5, 200], 1, 'f16').to('cuda');
    const outputs = [{ dtype: 'f32' }, { dtype: 'f16' }];
    const results = QLinear.forwardSharedSync([layer, layer], input, { outputs, norm: {} });
    for (const [index, output] of outputs.entries()) {
      await expectBits(results[index], await layer.forwardSync(input, { ...output, norm: {} }).to('cpu'));
    }
  });

  test('an adapter attaches, scales and comes off, whatever the sizes of its factors', async () => {
    const [onCpu, layer] = await onBoth(SVDQUANT);
    const input = await x.to('cuda');
    const before = await layer.forwardSync(input).to('cpu');
    const scaled = (tensor, by) =>
      Tensor.from(
        tensor.data.map((value) => value * by),
        tensor.shape,
      );
    const factors = { down: scaled(normal([40, 200], 4), 1e-12), up: scaled(normal([70, 40], 5), 1e11) };
    const adapters = [onCpu, layer].map((each) => each.attachLora(factors));
    for (const adapter of adapters) adapter.setScale(-2);
    expectClose(layer.forwardSync(input), onCpu.forwardSync(x));
    adapters[1].remove();
    await expectBits(layer.forwardSync(input), before);
  });

  test('a folded order stays on its device', async () => {
    const options = { method: 'permuquant', groupSize: 16, threshold: 0 };
    const [, producer] = await onBoth({ method: 'rtn', activationBits: 8 }, 'cuda', normal([96, 200]));
    const [, consumer] = await onBoth({ ...options, calibration: withOutliers([50, 96]) }, 'cuda', normal([9, 96]));
    const [folded, reordered] = await QLinear.foldOrder(consumer, [producer]);
    const input = await x.to('cuda');
    expectClose(folded.forwardSync(reordered.forwardSync(input)), consumer.forwardSync(producer.forwardSync(input)));
  });

  test('calls outlive the disposal of all that they use, and an abort rejects', async () => {
    const [onCpu, layer] = await onBoth();
    const input = await x.to('cuda');
    await expectError(() => layer.forward(input, { signal: AbortSignal.abort() }), 'DQ_ABORTED');
    await expectError(() => onCpu.to('cuda', { signal: AbortSignal.abort() }), 'DQ_ABORTED');
    const controller = new AbortController();
    const aborted = layer.forward(input, { signal: controller.signal });
    const calls = Array.from({ length: 20 }, () => layer.forward(input));
    controller.abort();
    layer.dispose();
    input.dispose();
    await expectError(() => aborted, 'DQ_ABORTED');
    for (const result of await Promise.all(calls)) await expectBits(result, onCpu.forwardSync(x));
    await expectError(() => layer.to('cpu'), 'DQ_DISPOSED');
  });

  test('timers fire while a call is awaited', async () => {
    const [, layer] = await onBoth({}, 'cuda', normal([512, 2048]));
    const input = await normal([256, 2048]).to('cuda');
    let ticks = 0;
    const timer = setInterval(() => ticks++, 1);
    await layer.forward(input);
    clearInterval(timer);
    expect(ticks).toBeGreaterThan(0);
  });
});

describeOnGpus('graphs', () => {
  test('a replay runs on new inputs, after its layers and temporaries are gone', async () => {
    const [[firstOnCpu, first], [secondOnCpu, second]] = [
      await onBoth(),
      await onBoth({ method: 'rtn' }, 'cuda', normal([300, 70])),
    ];
    const input = await x.to('cuda');
    using graph = Graph.capture(() => {
      using hidden = first.forwardSync(input);
      const total = Tensor.zeros([2, 3, 300], 'f32', 'cuda');
      return second.forwardSync(hidden, { out: total, residual: total });
    });
    const expected = (tokens) => secondOnCpu.forwardSync(firstOnCpu.forwardSync(tokens));
    await expectBits(graph.result, expected(x));
    first.dispose();
    second.dispose();
    for (const seed of [7, 8]) {
      await input.copyFrom(normal(x.shape, seed));
      await expectBits(await graph.replay(), expected(normal(x.shape, seed)));
    }
    graph.dispose();
    await expectError(() => graph.replay(), 'DQ_DISPOSED', 'graph');
  });

  test('what cannot be captured is refused, and the next capture works', async () => {
    const [[onCpu, layer], [, other]] = [await onBoth(), await onBoth({}, 'cuda:1')];
    const [input, elsewhere] = [await x.to('cuda'), await x.to('cuda:1')];
    const run = () => layer.forwardSync(input);
    const refuses = (calls, code, words) => expectError(() => Graph.capture(calls), code, words);
    await refuses(async () => run(), 'DQ_INVALID_ARGUMENT', 'forwardSync');
    await refuses(() => layer.forward(input), 'DQ_INVALID_ARGUMENT', 'forwardSync');
    await refuses(() => {}, 'DQ_INVALID_ARGUMENT', 'nothing to capture');
    await refuses(() => [run(), onCpu.forwardSync(x)], 'DQ_DEVICE_MISMATCH', 'CPU');
    await refuses(() => Graph.capture(run), 'DQ_INVALID_ARGUMENT', 'inside another');
    await refuses(() => [run(), other.forwardSync(elsewhere)], 'DQ_DEVICE_MISMATCH', 'one GPU');
    await refuses(() => layer.forwardSync(x), 'DQ_DEVICE_MISMATCH', 'the input');
    await expectError(() => new Graph(), 'DQ_INVALID_ARGUMENT', 'Graph.capture');
    await expectBits(await Graph.capture(run).replay(), onCpu.forwardSync(x));
  });
});

describeOnGpus('autotuning', () => {
  test('it measures each shape once, follows its cache, and changes no bit', async () => {
    const [, layer] = await onBoth(SVDQUANT, gpuOf('89'));
    const input = await normal([70, 200], 1, 'f16').to(layer.device);
    const before = await layer.forwardSync(input).to('cpu');
    const cache = join(newFolder(), 'tiles.json');
    const options = { tokens: [1, 70, 71, 300], cache };
    expect(await autotune({ a: layer, b: layer }, options)).toEqual({ measured: 2, cached: 0 });
    for (const tile of ['large', 'medium']) {
      writeFileSync(cache, readFileSync(cache, 'utf8').replace(/"(large|medium)"/g, `"${tile}"`));
      expect(await autotune([layer], options)).toEqual({ measured: 0, cached: 2 });
      expect(layer.describeKernel(70)).toContain(tile);
      await expectBits(layer.forwardSync(input), before);
    }
  });

  test('a cache of version 1 is read', async () => {
    const [, layer] = await onBoth({}, gpuOf('86'));
    expect(await autotune([layer], { tokens: [64], cache: fixture('tiles-v1.json') })).toEqual({
      measured: 0,
      cached: 1,
    });
    expect(layer.describeKernel(64)).toContain('large');
  });

  test.each([
    ['{"name": "my package"}', 'DQ_WRONG_FORMAT'],
    ['{"format": "dq-kernels tiles", "version": 2}', 'DQ_NEWER_FORMAT'],
    ['{"format": "dq-kernels tiles", "version": 1, "tiles": {"a": "huge"}}', 'DQ_CORRUPT_FILE'],
    ['{"format": "dq-ker', 'DQ_CORRUPT_FILE'],
  ])('the file %s is refused and left alone', async (text, code) => {
    const [onCpu, layer] = await onBoth();
    const cache = join(newFolder(), 'tiles.json');
    writeFileSync(cache, text);
    await expectError(() => autotune([layer], { tokens: [70], cache }), code, 'tiles.json');
    expect(readFileSync(cache, 'utf8')).toBe(text);
    await expectError(() => autotune([onCpu], { tokens: [70] }), 'DQ_DEVICE_MISMATCH');
  });
});
