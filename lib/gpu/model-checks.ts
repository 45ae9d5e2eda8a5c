/** The selftest's checks of the kernels that whole models and samplers need. */
import type { Device } from '../core/devices.js';
import { emptyTensor, sliceRows, Tensor, viewOf } from '../core/tensor.js';
import { FloatLayer } from '../layers/float-layer.js';
import { lookUpRows } from '../layers/linear.js';
import { QLinear, unwrapLayer } from '../layers/qlinear.js';
import { allocateKv } from '../ops/attention.js';
import { forwardPrivately } from '../ops/linear/forward-options.js';
import { logProbabilities } from '../ops/logits.js';
import { indexTensor, indicesOf } from '../ops/lookup.js';
import { attention } from '../ops/public/attention.js';
import { ropeAxis, ropeTable } from '../ops/rope.js';
import { samplerStep } from '../ops/sampler-step.js';
import { eagerOps } from '../ops/table.js';
import { drawWords } from '../ops/token-draw.js';
import { type Comparison, TOLERANCE } from './comparison.js';

export const DRAWS = [{ temperature: 0 }, { topK: 5 }, { topP: 0.5 }, { minP: 0.2 }].map((own) => ({
  ...{ repetitionPenalty: 2, seen: [1, 7], temperature: 4, topK: 0, topP: 1, minP: 0, uniform: 0.6 },
  ...own,
}));
type Three = [Tensor, Tensor, Tensor];

const OPS = eagerOps();
const HEADS = 4;
const HEAD_WIDTH = 80;
const TOKENS = 290;

/** Grouped queries in a sliding window, through a cache: all tokens but the last, and then that one. */
async function attendInTwoParts(qkv: Tensor, place: (tensor: Tensor) => Promise<Tensor>): Promise<Tensor> {
  const width = HEADS * HEAD_WIDTH;
  const mixed = await place(Tensor.zeros([TOKENS, width]));
  const store = allocateKv(
    { sequences: 1, kvHeads: HEADS / 2, headWidth: HEAD_WIDTH, capacity: TOKENS, bits: 32 },
    qkv.device,
  );
  using _ = store.memory;
  for (const [first, count] of [
    [0, TOKENS - 1],
    [TOKENS - 1, 1],
  ] as const) {
    const of = viewOf(qkv, first * 2 * width, [1, count, 2 * width]);
    await OPS.attention({
      queries: { of, first: 0, count: width },
      keys: { of, first: width, count: width / 2 },
      values: { of, first: 1.5 * width, count: width / 2 },
      headWidth: HEAD_WIDTH,
      causal: true,
      window: 200,
      cache: { store, past: await place(indexTensor([first])) },
      out: viewOf(mixed, first * width, [1, count, width]),
    });
  }
  return mixed;
}

export async function checkLanguageOps(comparison: Comparison): Promise<void> {
  const vocabulary = 700;
  const width = HEADS * HEAD_WIDTH;
  const ids = Array.from({ length: TOKENS }, (_, index) => (index * 131) % vocabulary);
  const weight = comparison.normal([vocabulary, 2 * width], 'bf16');
  using packed = await QLinear.quantize(weight, { method: 'rtn', groupSize: 64, activationBits: 16 });
  const layers = [
    await FloatLayer.pack(weight, undefined),
    unwrapLayer('table', packed),
    await FloatLayer.pack(comparison.normal([vocabulary, width]), undefined),
  ];
  const gains = comparison.normal([HEAD_WIDTH]);
  const angles = await ropeTable([ropeAxis(HEAD_WIDTH, 10000)], [...ids.keys()]);

  const runOn = async (device: Device): Promise<Record<string, Tensor>> => {
    const place = async (tensor: Tensor): Promise<Tensor> => (device === 'cpu' ? tensor : comparison.copy(tensor));
    const copies = await Promise.all(layers.map((layer) => layer.to(device)));
    const [floatTable, packedTable, head] = copies as [FloatLayer, FloatLayer, FloatLayer];
    const embedding = await place(emptyTensor([TOKENS, 2 * width], 'f32'));
    await lookUpRows(floatTable, ids, embedding);
    await lookUpRows(packedTable, ids.toReversed(), embedding, { adds: true });
    const qkv = await place(emptyTensor([TOKENS, 2 * width], 'f32'));
    const byHead = (tensor: Tensor): Tensor => viewOf(tensor, 0, [2 * TOKENS * HEADS, HEAD_WIDTH]);
    await OPS.rowNorm({
      input: byHead(embedding),
      norm: { kind: 'rms', weight: await place(gains) },
      out: byHead(qkv),
    });
    await OPS.rope({ values: qkv, headWidth: HEAD_WIDTH, table: await place(angles) });
    const mixed = await attendInTwoParts(qkv, place);
    const many = await forwardPrivately(head, sliceRows(mixed, 0, 40), {});
    const one = await forwardPrivately(head, sliceRows(mixed, TOKENS - 1, 1), {});
    const scores = await logProbabilities(many, Uint32Array.from(ids.slice(0, 40)));
    const drawn = await place(emptyTensor([DRAWS.length], 'f32'));
    const logits = await forwardPrivately(head, sliceRows(mixed, 0, DRAWS.length), {});
    await OPS.tokenDraw({ logits, words: await place(drawWords(DRAWS)), out: drawn });
    for (const copy of copies) copy.dispose();
    return {
      embedding,
      'head norm and RoPE': qkv,
      attention: mixed,
      'float GEMM': many,
      'float GEMV': one,
      'log-probabilities': Tensor.from(scores, [1, 40]),
      'next tokens': Tensor.from(Float32Array.from(indicesOf(await drawn.to('cpu'))), [1, DRAWS.length]),
    };
  };
  const expected = await runOn('cpu');
  const actual = await runOn(comparison.device);
  for (const [name, tensor] of Object.entries(expected))
    await comparison.expect(name, actual[name] as Tensor, tensor, TOLERANCE.f32);
}

/** Rounding four operands to 8 bits costs about 1.5%, on each device in its own way, and single rows have up to twice that. */
export const INTEGER_TOLERANCE = 0.05;

/** Every kernel of flash attention that the checks above leave, against the CPU's in f32. */
export async function checkFlashAttention(comparison: Comparison): Promise<void> {
  for (const [width, causal] of [
    [40, true],
    [128, false],
  ] as const) {
    const operands = [4, 2, 2].map((heads) => comparison.normal([1, 70, heads, width], 'f16'));
    const [q, k, v] = (await Promise.all(operands.map((operand) => comparison.copy(operand)))) as Three;
    const expected = await attention(...(operands as Three), { causal });
    for (const bits of [16, 8] as const) {
      using actual = await attention(q, k, v, { causal, bits });
      const [own, theirs] = [actual, expected].map((all) => viewOf(all, 0, [70, 4 * width])) as Three;
      const tolerance = bits === 8 ? INTEGER_TOLERANCE : TOLERANCE.f16;
      await comparison.expect(`heads of ${width} in ${bits} bits`, own, theirs, tolerance);
    }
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
    const operands = { keys: output, values: unconditional, headWidth: width / heads };
    await OPS.attention({ ...operands, queries: x, out: results.attention });
    // Its own queries would give probabilities near a boundary between codes, where the devices' exponentials may differ.
    const codes = { bits: 8, site: { bits: Tensor.from([8]) }, rows: [] };
    await OPS.attention({ ...operands, queries: await blank(), codes, out: results['coded attention'] });
    await OPS.groupNorm({ input: x, groups: heads, epsilon: 1e-5, activation: 'silu', out: results['group norm'] });
    const out = results.rearrangement;
    await OPS.rearrange({
      source: x,
      axes: [
        [samples, 0],
        [width, 1],
        [tokens, width],
      ],
      out,
    });
    await OPS.elementwise({ input: out, activation: 'silu', factor: output, addend: x, out });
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
    const targets = [{ layer: unwrapLayer('layer', layer), out: results['static range'] }];
    await OPS.linear({ targets, input: x, grid: { range: [-2, 3], bits: 10 } });
    return results;
  };
  const expected = await runOn(onCpu, inputs);
  const actual = await runOn(onGpu, await Promise.all(inputs.map((tensor) => comparison.copy(tensor))));
  for (const [name, tensor] of Object.entries(expected))
    await comparison.expect(name, actual[name] as Tensor, tensor, name === 'step' ? 0 : TOLERANCE.f32);
}
