/** A 3x3 convolution against onnxruntime's. Each contender runs a chain of them, in the layout and type that it likes best. */
import { setTimeout as sleep } from 'node:timers/promises';
import { onnx } from 'onnx-proto';
import { InferenceSession, Tensor as OnnxTensor } from 'onnxruntime-node';
import { formatMs, table } from '../../dist/cli/terminal.js';
import { bestAndMedian, timePasses } from '../../dist/cli/workload.js';
import { Random } from '../../dist/core/random.js';
import { type ConvQuantizeOptions, QConv2d, Tensor } from '../../dist/index.js';
import { outputError } from '../../dist/layers/output-error.js';
import { toChannelsFirst, toChannelsLast } from '../../dist/ops/linear/window.js';
import { SPIN_MS } from './onnxruntime.js';

const { FLOAT, INT8, UINT8 } = onnx.TensorProto.DataType;
const [CHANNELS, SIDE, CHAIN] = [256, 32, 8];
const IMAGE = [1, CHANNELS, SIDE, SIDE];
const FILTERS = [CHANNELS, CHANNELS, 3, 3];
/** The images have a deviation of about 1 all along the chain. */
const STATIC_SCALE = 4 / 127;

const SETTINGS: [ConvQuantizeOptions, channelsLast: boolean][] = [
  [{ method: 'rtn', activationBits: 8 }, true],
  [{ method: 'rtn', activationBits: 8 }, false],
  [{ method: 'rtn', activationBits: 8, groupSize: CHANNELS }, true],
  [{ method: 'orbitquant', activationBits: 8 }, true],
  [{ method: 'aquatic-diff', iterations: 0, beamWidth: 2 }, true],
];

interface Entry {
  name: string;
  bitsPerWeight: number;
  /** Returns the last image, with its channels first. */
  run(layers: number): Promise<() => Float32Array>;
}

export interface ConvolutionResult extends Omit<Entry, 'run'> {
  bestMs: number;
  medianMs: number;
  /** Of one layer. */
  error: number;
}

function encodeChain(weights: readonly Float32Array[], inBytes: boolean): Uint8Array {
  const bytesOf = (values: ArrayBufferView): Uint8Array => new Uint8Array(values.buffer);
  const initializer: onnx.ITensorProto[] = [
    { name: 'scale', dataType: FLOAT, floatData: [STATIC_SCALE] },
    { name: 'zero', dataType: UINT8, int32Data: [128] },
    { name: 'none', dataType: INT8, dims: [CHANNELS], rawData: new Uint8Array(CHANNELS) },
  ];
  const attribute = [{ name: 'pads', ints: [1, 1, 1, 1], type: onnx.AttributeProto.AttributeType.INTS }];
  const node = weights.map((weight, index): onnx.INodeProto => {
    const [from, to, name, length] = [`x${index}`, `x${index + 1}`, `w${index}`, weight.length / CHANNELS];
    if (!inBytes) {
      initializer.push({ name, dataType: FLOAT, dims: FILTERS, rawData: bytesOf(weight) });
      return { opType: 'Conv', input: [from, name], output: [to], attribute };
    }
    const scales = Float32Array.from(
      { length: CHANNELS },
      (_, row) => Math.max(...weight.subarray(row * length, (row + 1) * length).map(Math.abs)) / 127,
    );
    const codes = Int8Array.from(weight, (value, at) =>
      Math.round(value / (scales[Math.floor(at / length)] as number)),
    );
    initializer.push({ name, dataType: INT8, dims: FILTERS, rawData: bytesOf(codes) });
    initializer.push({ name: `${name}s`, dataType: FLOAT, dims: [CHANNELS], rawData: bytesOf(scales) });
    return {
      opType: 'QLinearConv',
      input: [from, 'scale', 'zero', name, `${name}s`, 'none', 'scale', 'zero'],
      output: [to],
      attribute,
    };
  });
  const convert = (opType: string, from: string, to: string): onnx.INodeProto =>
    inBytes
      ? { opType, input: [from, 'scale', 'zero'], output: [to] }
      : { opType: 'Identity', input: [from], output: [to] };
  const value = (name: string): onnx.IValueInfoProto[] => [
    { name, type: { tensorType: { elemType: FLOAT, shape: { dim: IMAGE.map((dimValue) => ({ dimValue })) } } } },
  ];
  const all = [convert('QuantizeLinear', 'x', 'x0'), ...node, convert('DequantizeLinear', `x${weights.length}`, 'y')];
  const graph = { name: 'chain', node: all, initializer, input: value('x'), output: value('y') };
  return onnx.ModelProto.encode({ irVersion: 8, opsetImport: [{ domain: '', version: 17 }], graph }).finish();
}

async function peerEntry(
  weights: readonly Float32Array[],
  x: Float32Array,
  inBytes: boolean,
  threads: number,
): Promise<Entry> {
  const open = (layers: number): Promise<InferenceSession> =>
    InferenceSession.create(encodeChain(weights.slice(0, layers), inBytes), {
      intraOpNumThreads: threads,
      logSeverityLevel: 3,
    });
  const [one, chain, feeds] = [await open(1), await open(CHAIN), { x: new OnnxTensor('float32', x, IMAGE) }];
  return {
    name: `onnxruntime ${inBytes ? 'int8' : 'f32'}`,
    bitsPerWeight: inBytes ? 8 + 32 / (9 * CHANNELS) : 32,
    async run(layers) {
      const { y } = await (layers === 1 ? one : chain).run(feeds);
      return () => y?.data as Float32Array;
    },
  };
}

async function ourEntry(
  weights: readonly Float32Array[],
  x: Float32Array,
  options: ConvQuantizeOptions,
  channelsLast: boolean,
): Promise<Entry> {
  const layers: QConv2d[] = [];
  for (const weight of weights)
    layers.push(await QConv2d.quantize(Tensor.from(weight, FILTERS), { ...options, padding: 1 }));
  const { method, weightBits, activationBits, bitsPerWeight } = layers[0] as QConv2d;
  const input = channelsLast ? toChannelsLast(Tensor.from(x, IMAGE)) : Tensor.from(x, IMAGE);
  const out = Tensor.zeros(input.shape);
  return {
    name: `dq ${method} W${weightBits}A${activationBits}${'groupSize' in options ? ` g${options.groupSize}` : ''}, channels ${channelsLast ? 'last' : 'first'}`,
    bitsPerWeight,
    async run(count) {
      for (const [index, layer] of layers.slice(0, count).entries())
        layer.forwardSync(index === 0 ? input : out, { channelsLast, out });
      return () => (channelsLast ? toChannelsFirst(out, Tensor.zeros(IMAGE)) : out).toFloat32Array();
    },
  };
}

export async function convolutionRace(threads: number, rounds: number): Promise<ConvolutionResult[]> {
  const random = new Random(1);
  const weights = Array.from({ length: CHAIN }, () => random.normals(9 * CHANNELS * CHANNELS, (9 * CHANNELS) ** -0.5));
  const x = random.normals(CHANNELS * SIDE * SIDE);
  const entries = [await peerEntry(weights, x, false, threads), await peerEntry(weights, x, true, threads)];
  for (const [options, channelsLast] of SETTINGS) entries.push(await ourEntry(weights, x, options, channelsLast));
  const times = entries.map((): number[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, { run }] of entries.entries()) {
      times[index]?.push(...(await timePasses(() => run(CHAIN), 100)).map((time) => time / CHAIN));
      await sleep(SPIN_MS);
    }
  }
  const results: ConvolutionResult[] = [];
  const expected = (await (entries[0] as Entry).run(1))();
  for (const [index, { run, ...entry }] of entries.entries()) {
    const { best, median } = bestAndMedian(times[index] as number[]);
    results.push({ ...entry, bestMs: best, medianMs: median, error: outputError((await run(1))(), expected) });
  }
  return results;
}

export function describeConvolution(results: readonly ConvolutionResult[]): string[] {
  const against = (peer: number) => (result: ConvolutionResult) => {
    const { bestMs, medianMs } = results[peer] as ConvolutionResult;
    return `${(bestMs / result.bestMs).toFixed(2)}x (${(medianMs / result.medianMs).toFixed(2)})`;
  };
  return [
    `3x3, ${CHANNELS} to ${CHANNELS} channels at ${SIDE}x${SIDE}`,
    ...table(results, [
      ['kernel', 'left', ({ name }) => name],
      ['best ms', 'right', ({ bestMs }) => formatMs(bestMs)],
      ['against f32', 'right', against(0)],
      ['against int8', 'right', against(1)],
      ['error', 'right', ({ error }) => error.toFixed(4)],
      ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight.toFixed(2)],
    ]),
  ];
}
