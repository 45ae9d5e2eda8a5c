import { Command } from 'commander';
import { checkPath } from '../checkpoint/files.js';
import type { Selection } from '../checkpoint/plan.js';
import { type LayerReport, type ModelReport, quantizeModel } from '../checkpoint/quantize-model.js';
import { addMethodFlags, collect, jsonFlag, MODEL_HELP, methodOptions } from './flags.js';
import { interruptible } from './interrupt.js';
import { LAYER_COLUMNS } from './layer-columns.js';
import { formatBytes, type JsonFlag, ProgressBar, report, table } from './terminal.js';

interface Flags extends JsonFlag, Selection {
  output: string;
}

const MORE_HELP = `
Built-in rules select the block projections of FLUX, DiT, PixArt, Wan, GPT-2 and
Llama-style models. A pattern matches whole dot-separated parts of a name, and *
matches anything. All other tensors and the config are copied to the output.

Examples:
  dq-kernels quantize hf:openai-community/gpt2 -o gpt2.safetensors
  dq-kernels quantize ./FLUX.1-schnell -o flux.safetensors --activation-bits 8
  dq-kernels quantize model.safetensors -o small.safetensors --include "encoder.*.dense"`;

function describe(result: ModelReport, output: string, seconds: number): string[] {
  return [
    ...table<LayerReport>(result.layers, [
      ...LAYER_COLUMNS,
      ['weight error', 'right', ({ weightError }) => weightError.toFixed(4)],
      ['output error', 'right', ({ outputError }) => outputError.toFixed(4)],
    ]),
    '',
    `Layers quantized: ${result.layers.length}, at ${result.bitsPerWeight.toFixed(2)} bits per weight. ` +
      'Errors are relative; the output error is on Gaussian tokens.',
    `Tensors left alone: ${result.keptTensors} (${formatBytes(result.keptBytes)}).`,
    `Wrote ${output}: ${formatBytes(result.outputBytes)} from ${formatBytes(result.inputBytes)}, in ${seconds.toFixed(1)} s.`,
    ...result.warnings.map((warning) => `Warning: ${warning}.`),
  ];
}

async function run(input: string, flags: Flags): Promise<void> {
  const { output, include, exclude } = flags;
  const started = performance.now();
  const bar = new ProgressBar();
  const result = await interruptible((signal) =>
    quantizeModel(checkPath(input), checkPath(output), {
      layerOptions: methodOptions(flags),
      include,
      exclude,
      signal,
      onDownload: bar.onDownload,
      onProgress: (fraction, name) => bar.update('quantizing', fraction, name),
    }),
  ).finally(() => bar.clear());
  const seconds = (performance.now() - started) / 1000;
  report(flags, { input, output, seconds, ...result }, () => describe(result, output, seconds));
}

export function quantizeCommand(): Command {
  const command = new Command('quantize')
    .description("Quantize a model's linear layers into one safetensors file")
    .argument('<input>', MODEL_HELP)
    .requiredOption('-o, --output <file>', 'where to write; replaced only once the new file is complete')
    .option('--include <pattern>', 'also quantize these layers; repeatable', collect(String))
    .option('--exclude <pattern>', 'leave these layers alone; repeatable', collect(String))
    .addOption(jsonFlag());
  return addMethodFlags(command).addHelpText('after', MORE_HELP).action(run);
}
