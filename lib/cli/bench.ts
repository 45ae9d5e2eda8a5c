import { Command } from 'commander';
import type { Device } from '../core/devices.js';
import { info } from '../core/info.js';
import { callNative, type MachineLimits } from '../core/native.js';
import { Tensor } from '../core/tensor.js';
import { outputError } from '../layers/output-error.js';
import type { QLinear } from '../layers/qlinear.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import { UNQUANTIZED } from '../methods/method.js';
import { type LayerSummary, summarizeLayer } from '../quantize/summary.js';
import { benchGpu } from './bench-gpu.js';
import { collect, deviceFlag, jsonFlag } from './flags.js';
import { formatMethod } from './layer-columns.js';
import { addMethodFlags, methodOptions } from './method-flags.js';
import { formatBytes, formatMs, formatShare, type JsonFlag, report, table } from './terminal.js';
import { bestAndMedian, formatLimits, formatShape, parseShape, type Shape, timePasses, Workload } from './workload.js';

const DEFAULT_SHAPES = ['1024x3072x3072', '16x4096x4096', '1x4096x4096'];
const BUDGET_MS = 700;

interface Result extends LayerSummary {
  tokens: number;
  cold: boolean;
  kernel: string;
  quantizeMs: number;
  bestMs: number;
  medianMs: number;
  gigaOpsPerSecond: number;
  shareOfLimit: number;
  outputError: number;
}

async function measure(shape: Shape, options: QuantizeOptions, limits: MachineLimits): Promise<Result> {
  const { tokens, inFeatures, outFeatures } = shape;
  const workload = new Workload(shape);
  const { layers, description, quantizeMs } = await workload.quantize(options);
  const out = Tensor.zeros([tokens, outFeatures]);
  const passes = await timePasses(() => {
    for (const layer of layers) layer.forwardSync(workload.x, { out });
  }, BUDGET_MS);
  const { best, median } = bestAndMedian(passes.map((time) => time / layers.length));
  const kernel = (layers[0] as QLinear).describeKernel(tokens);
  for (const layer of layers) layer.dispose();
  const summary = summarizeLayer(formatShape(shape), description);
  return {
    ...summary,
    tokens,
    cold: layers.length > 1,
    kernel,
    quantizeMs,
    bestMs: best,
    medianMs: median,
    gigaOpsPerSecond: (2 * tokens * inFeatures * outFeatures) / best / 1e6,
    shareOfLimit:
      workload.limitMs(limits, summary.bitsPerWeight, summary.activationBits === UNQUANTIZED ? 'float' : 'int') / best,
    outputError: outputError(out.data, await workload.expected()),
  };
}

async function run(flags: JsonFlag & { shape?: Shape[]; device: Device }): Promise<void> {
  const options = methodOptions(flags);
  configureQuantizer(options);
  if (flags.device !== 'cpu') return benchGpu(flags, options);
  const { isa, threads } = info();
  const limits = callNative((addon) => addon.measureLimits());
  const results: Result[] = [];
  for (const shape of flags.shape ?? DEFAULT_SHAPES.map(parseShape))
    results.push(await measure(shape, options, limits));
  report(flags, { isa, threads, limits, results }, () => [
    `${formatMethod(results[0] as Result)} on ${isa}, threads: ${threads}. Measured limits: ${formatLimits(limits)}.`,
    '',
    ...table(results, [
      ['tokens x in x out', 'left', ({ name, cold }) => (cold ? `${name} cold` : name)],
      ['quantize ms', 'right', ({ quantizeMs }) => formatMs(quantizeMs)],
      ['forward ms', 'right', ({ bestMs }) => formatMs(bestMs)],
      ['GOP/s', 'right', ({ gigaOpsPerSecond }) => gigaOpsPerSecond.toFixed(0)],
      ['of limit', 'right', ({ shareOfLimit }) => formatShare(shareOfLimit)],
      ['error', 'right', (result) => result.outputError.toFixed(4)],
      ['size', 'right', ({ bytes }) => formatBytes(bytes)],
      ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight.toFixed(2)],
      ['kernel', 'left', ({ kernel }) => kernel],
    ]),
    '',
    'Whole layer, f32 in and out, best pass. Error is relative, on Gaussian data. Cold weights come from memory.',
  ]);
}

export function benchCommand(): Command {
  const command = new Command('bench')
    .description('Quantize and time a random layer on this machine')
    .option(
      '--shape <TOKENSxINxOUT>',
      `A layer to time (repeatable; default: ${DEFAULT_SHAPES.join(', ')}; on a GPU, those of large models)`,
      collect(parseShape),
    )
    .addOption(deviceFlag('cpu'))
    .addOption(jsonFlag());
  return addMethodFlags(command)
    .addHelpText('after', '\nExample:\n  dq-kernels bench --shape 256x3072x12288 --weight-bits 2')
    .action(run);
}
