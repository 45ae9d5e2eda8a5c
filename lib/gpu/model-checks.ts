/** The selftest's checks of the kernels that whole models and samplers need. */
import type { Device } from '../core/devices.js';
import { emptyTensor, sliceRows, Tensor } from '../core/tensor.js';
import { FloatLinear } from '../layers/float-layer.js';
import { QLinear, unwrapLayer } from '../layers/qlinear.js';
import { forwardTargets } from '../layers/static-grid.js';
import { forwardPrivately } from '../ops/linear/forward-options.js';
import { embed, KvCache, likeliest, logProbabilities } from '../ops/logits.js';
import { activate, attendFully, groupNorm, rearrange, samplerStep } from '../ops/rearrange.js';
import { type Comparison, TOLERANCE } from './comparison.js';

export async function checkLanguageOps(comparison: Comparison): Promise<void> {
  const [heads, headWidth, tokens, vocabulary] = [2, 80, 290, 700];
  const width = 3 * heads * headWidth;
  const tables = [comparison.normal([vocabulary, width], 'bf16'), comparison.normal([tokens, width])] as const;
  const ids = Array.from({ length: tokens }, (_, index) => (index * 131) % vocabulary);
  const head = await FloatLinear.pack(comparison.normal([vocabulary, width / 3]), undefined);
  const runOn = async (device: Device): Promise<Tensor[]> => {
    const [tokenTable, positionTable] =
      device === 'cpu' ? tables : [await comparison.copy(tables[0]), await comparison.copy(tables[1])];
    const [qkv, mixed] = [emptyTensor([tokens, width], 'f32', device), emptyTensor([tokens, width / 3], 'f32', device)];
    await embed(tokenTable, positionTable, ids, 0, qkv);
    const cache = new KvCache({ heads, headWidth, capacity: tokens }, device);
    for (const [first, count] of [
      [0, tokens - 1],
      [tokens - 1, 1],
    ] as const) {
      await cache.attend(sliceRows(qkv, first, count), first, headWidth ** -0.5, sliceRows(mixed, first, count));
    }
    const layer = await head.to(device);
    const many = await forwardPrivately(layer, sliceRows(mixed, 0, 40), {});
    const one = await forwardPrivately(layer, sliceRows(mixed, tokens - 1, 1), {});
    const scores = Tensor.from(await logProbabilities(many, Uint32Array.from(ids.slice(0, 40))), [1, 40]);
    layer.dispose();
    return [qkv, mixed, many, one, scores, Tensor.from([1 + (await likeliest(one))], [1, 1])];
  };
  const [expected, actual] = [await runOn('cpu'), await runOn(comparison.device)];
  for (const [index, name] of [
    'embedding',
    'attention',
    'float GEMM',
    'float GEMV',
    'log-probabilities',
    'likeliest token',
  ].entries()) {
    await comparison.expect(name, actual[index] as Tensor, expected[index] as Tensor, TOLERANCE.f32);
  }
}

export async function checkDiffusionOps(comparison: Comparison): Promise<void> {
  const [samples, tokens, heads, width] = [2, 37, 3, 3 * 72];
  const shape = [samples, tokens, width];
  const inputs = [
    comparison.normal(shape),
    comparison.normal(shape),
    comparison.normal(shape),
    comparison.normal([tokens]),
  ];
  using onCpu = await QLinear.quantize(comparison.normal([width, width]), {
    method: 'rtn',
    activationBits: 8,
    symmetric: false,
  });
  using onGpu = await onCpu.to(comparison.device);
  const runOn = async (layer: QLinear, tensors: Tensor[]): Promise<Record<string, Tensor>> => {
    const [x, output, unconditional, bias] = tensors as [Tensor, Tensor, Tensor, Tensor];
    const blank = (): Promise<Tensor> =>
      layer === onCpu ? Promise.resolve(Tensor.zeros(shape)) : comparison.copy(Tensor.zeros(shape));
    const results = {
      attention: await blank(),
      'coded attention': await blank(),
      'group norm': await blank(),
      rearrangement: await blank(),
      step: await blank(),
      'static range': await blank(),
    };
    await attendFully([x, output, unconditional], heads, results.attention);
    // Its own queries would give shares near a boundary between codes, where the devices' exponentials may differ.
    await attendFully([await blank(), output, unconditional], heads, results['coded attention'], undefined, {
      bits: 8,
    });
    await groupNorm(x, { groups: heads, epsilon: 1e-5, activation: 'silu' }, results['group norm']);
    await rearrange(
      x,
      [
        [samples, 0],
        [width, 1],
        [tokens, width],
      ],
      results.rearrangement,
    );
    await activate(results.rearrangement, 'silu');
    const weights = {
      guidance: 3,
      gain: 0.9,
      dither: 0.2,
      cleanBySample: 1,
      cleanByOutput: -0.3,
      clip: 1,
      bySample: 0.5,
      byOutput: 0.1,
      byClean: 0.4,
      byHistory: -0.2,
      noise: 0.7,
    };
    await samplerStep(
      results.step,
      weights,
      { seed: 7, firstSample: 3, step: 5 },
      { x, output, unconditional, bias, history: output },
    );
    await forwardTargets(
      [{ layer: unwrapLayer('layer', layer), out: results['static range'] }],
      x,
      {},
      { range: [-2, 3], bits: 10 },
    );
    return results;
  };
  const expected = await runOn(onCpu, inputs);
  const actual = await runOn(onGpu, await Promise.all(inputs.map((tensor) => comparison.copy(tensor))));
  for (const [name, tensor] of Object.entries(expected))
    await comparison.expect(name, actual[name] as Tensor, tensor, name === 'step' ? 0 : TOLERANCE.f32);
}
