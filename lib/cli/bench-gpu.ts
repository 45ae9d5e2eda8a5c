/** `bench --device cuda`. On the test device it does all the same work on small shapes, and reports no time. */

import { type Device, gpuHandle, openGpu } from '../core/devices.js';
import { codeOf, messageOf } from '../core/errors.js';
import { describeGpu } from '../core/info.js';
import { runJob } from '../core/jobs.js';
import type { MmaKind } from '../core/native-cuda.js';
import { emptyTensor, sliceRows, Tensor } from '../core/tensor.js';
import { Graph, timeGraph } from '../gpu/graph.js';
import { type Peaks, ratedPeaksOf } from '../gpu/rated-peaks.js';
import { outputError } from '../layers/output-error.js';
import type { QLinear } from '../layers/qlinear.js';
import type { QuantizeOptions } from '../methods/index.js';
import { floatProduct } from '../ops/matrices.js';
import { type LayerSummary, summarizeLayer } from '../quantize/summary.js';
import { formatGpu } from './info.js';
import { formatMethod } from './layer-columns.js';
import { formatMs, formatShare, type JsonFlag, report, table } from './terminal.js';
import { formatShape, parseShape, type Shape, Workload } from './workload.js';

const FLUX_SHAPES = ['4608x3072x3072', '4096x3072x12288', '4096x12288x3072', '4608x15360x3072'];
const LLAMA_SHAPES = ['1x4096x4096', '1x4096x14336', '1x14336x4096', '16x4096x14336', '2048x4096x14336'];
const GPU_SHAPES = [...FLUX_SHAPES, ...LLAMA_SHAPES];
const MMA_KINDS: readonly MmaKind[] = ['s4', 'fp4', 's8', 'f16'];
const CUBLAS_NAMES =
  process.platform === 'win32' ? ['cublas64_13.dll', 'cublas64_12.dll'] : ['libcublas.so.13', 'libcublas.so.12'];
/** The error is measured on so many tokens. */
const CHECKED_TOKENS = 64;

interface Effort {
  passes: number;
  /** The fewest calls in a pass. */
  calls: number;
  maxCopies: number;
  peakRounds: number;
  /** What default shapes are divided by. */
  shrink: number;
}

const REAL: Effort = { passes: 10, calls: 10, maxCopies: 256, peakRounds: 20_000, shrink: 1 };
const SIMULATED: Effort = { passes: 1, calls: 1, maxCopies: 2, peakRounds: 2, shrink: 32 };

interface Card {
  device: Device;
  effort: Effort;
  opsPerSecond: Peaks;
  rated: Peaks | undefined;
  bytesPerSecond: number;
  /** The libraries that may still be cuBLAS, and why the last one was not. */
  cublas: { candidates: string[]; problem?: string };
}

interface Times {
  bestMs: number;
  teraOpsPerSecond: number;
  shareOfPeak: number;
  /** Present for the cards whose rates are known. */
  shareOfRatedPeak?: number;
  cublasMs?: number;
  /** Of the product alone, without quantizing or scaling. */
  cublasInt8Ms?: number;
}

interface Result extends LayerSummary, Partial<Times> {
  tokens: number;
  cold: boolean;
  kernel: string;
  outputError: number;
}

async function timeCublas(
  { device, effort, cublas }: Card,
  shape: Shape,
  copies: number,
  isInt8: boolean,
): Promise<number | undefined> {
  for (const library of [...cublas.candidates]) {
    const problem = { ...shape, library, copies, calls: Math.max(copies, effort.calls), passes: effort.passes, isInt8 };
    try {
      const time = await runJob(({ cuda }) => cuda.cublasJob(gpuHandle(device), problem));
      cublas.problem = undefined;
      return time;
    } catch (error) {
      if (codeOf(error) !== 'DQ_NOT_FOUND') throw error;
      // Its int8 product refuses some shapes that its f16 one takes.
      if (isInt8) return undefined;
      cublas.problem = messageOf(error);
      cublas.candidates.shift();
    }
  }
  return undefined;
}

/** A kernel's name starts with its MMA, after its tile. */
function mmaOf(kernel: string): MmaKind {
  const name = /gem[mv]_(?:medium_|large_)?([a-z\d]+)/.exec(kernel)?.[1] ?? '';
  return name.endsWith('fp4') ? 'fp4' : name === 'u4' ? 's4' : (name as MmaKind);
}

async function measure(card: Card, shape: Shape, options: QuantizeOptions): Promise<[Result, Times]> {
  const { device, effort } = card;
  const { tokens, inFeatures, outFeatures } = shape;
  const workload = new Workload(shape, effort.maxCopies);
  const { layers, description } = await workload.quantize(options, device);
  const halves = Tensor.from(workload.x.data, workload.x.shape, 'f16');
  using x = await halves.to(device);
  using out = emptyTensor([tokens, outFeatures], 'f16', device);
  const calls = Math.max(layers.length, effort.calls);
  // As a graph, so that the time is the GPU's and not that of the calls from JavaScript.
  using graph = Graph.capture(() => {
    for (let call = 0; call < calls; call++) layers[call % layers.length]?.forwardSync(x, { out });
  });
  const bestMs = (await timeGraph(graph, effort.passes)) / calls;
  const kernel = (layers[0] as QLinear).describeKernel(tokens);
  for (const layer of layers) layer.dispose();

  const summary = summarizeLayer(formatShape(shape), description);
  const cold = layers.length > 1;
  const operations = 2 * tokens * inFeatures * outFeatures;
  const shareOf = (opsPerSecond: number | undefined): number | undefined =>
    opsPerSecond &&
    (1000 * Math.max(operations / opsPerSecond, cold ? summary.bytes / card.bytesPerSecond : 0)) / bestMs;
  const expected = await floatProduct(sliceRows(halves, 0, CHECKED_TOKENS), workload.weight);
  return [
    {
      ...summary,
      tokens,
      cold,
      kernel,
      outputError: outputError(sliceRows(out, 0, CHECKED_TOKENS).toFloat32Array(), expected),
    },
    {
      bestMs,
      teraOpsPerSecond: operations / bestMs / 1e9,
      shareOfPeak: shareOf(card.opsPerSecond[mmaOf(kernel)]) as number,
      shareOfRatedPeak: shareOf(card.rated?.[mmaOf(kernel)]),
      // Its weights are four times the size, so a quarter as many fill the cache as well.
      cublasMs: await timeCublas(card, shape, Math.ceil(layers.length / 4), false),
      cublasInt8Ms: await timeCublas(card, shape, Math.ceil(layers.length / 2), true),
    },
  ];
}

function shrunk({ tokens, inFeatures, outFeatures }: Shape, by: number): Shape {
  return { tokens: Math.ceil(tokens / by), inFeatures: inFeatures / by, outFeatures: outFeatures / by };
}

export async function benchGpu(
  flags: JsonFlag & { shape?: Shape[]; device: Device },
  options: QuantizeOptions,
): Promise<void> {
  const { device } = flags;
  const handle = await openGpu(device);
  const { gpu, bytesPerSecond } = describeGpu(device);
  const { simulated } = gpu;
  const effort = simulated ? SIMULATED : REAL;
  const candidates = process.env.DQ_CUBLAS ? [process.env.DQ_CUBLAS] : simulated ? [] : [...CUBLAS_NAMES];
  const card: Card = {
    device,
    effort,
    opsPerSecond: {},
    rated: ratedPeaksOf(gpu.name),
    bytesPerSecond,
    cublas: { candidates, problem: 'it cannot run on the test device' },
  };
  for (const mma of MMA_KINDS)
    card.opsPerSecond[mma] = await runJob(({ cuda }) => cuda.peakJob(handle, mma, effort.peakRounds));

  const results: Result[] = [];
  for (const shape of flags.shape ?? GPU_SHAPES.map((text) => shrunk(parseShape(text), effort.shrink))) {
    const [result, times] = await measure(card, shape, options);
    results.push(simulated ? result : { ...result, ...times });
  }
  const peaks = simulated ? undefined : { opsPerSecond: card.opsPerSecond, bytesPerSecond };
  const rates = Object.entries(card.opsPerSecond).flatMap(([mma, rate]) =>
    rate ? [`${mma} ${(rate / 1e12).toFixed(0)} TOP/s`] : [],
  );
  const shown = (value: number | undefined, format: (value: number) => string): string =>
    value === undefined ? '-' : format(value);
  report(flags, { gpu, simulated, peaks, cublasProblem: card.cublas.problem, results }, () => [
    `${formatMethod(results[0] as Result)} on ${formatGpu(gpu)}`,
    simulated
      ? 'Simulated on the CPU: the kernels ran, and nothing was timed.'
      : `Measured peaks: ${rates.join(', ')}. Rated memory: ${(bytesPerSecond / 1e9).toFixed(0)} GB/s.`,
    '',
    ...table(results, [
      ['tokens x in x out', 'left', ({ name, cold }) => (cold ? `${name} cold` : name)],
      ['forward ms', 'right', ({ bestMs }) => shown(bestMs, formatMs)],
      ['TOP/s', 'right', ({ teraOpsPerSecond }) => shown(teraOpsPerSecond, (rate) => rate.toFixed(1))],
      ['of peak', 'right', ({ shareOfPeak }) => shown(shareOfPeak, formatShare)],
      ['of rated', 'right', ({ shareOfRatedPeak }) => shown(shareOfRatedPeak, formatShare)],
      ['cuBLAS f16 ms', 'right', ({ cublasMs }) => shown(cublasMs, formatMs)],
      [
        'speed-up',
        'right',
        ({ bestMs, cublasMs }) => shown(bestMs && cublasMs && cublasMs / bestMs, (ratio) => `${ratio.toFixed(2)}x`),
      ],
      ['cuBLAS int8 ms', 'right', ({ cublasInt8Ms }) => shown(cublasInt8Ms, formatMs)],
      ['error', 'right', (result) => result.outputError.toFixed(4)],
      ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight.toFixed(2)],
      ['kernel', 'left', ({ kernel }) => kernel],
    ]),
    '',
    'Whole layer, f16 in and out. Error is relative, on Gaussian data. Cold weights come from memory, not from L2.',
    "The speed-up is over f16. cuBLAS's int8 time is of the product alone, without quantizing or scaling.",
    ...(card.cublas.problem ? [`No cuBLAS: ${card.cublas.problem}. DQ_CUBLAS can name its library.`] : []),
  ]);
}
