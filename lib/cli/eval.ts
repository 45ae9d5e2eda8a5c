import { Command } from 'commander';
import { checkPath } from '../checkpoint/containers/files.js';
import { weightCount } from '../core/description.js';
import { type Device, openGpu } from '../core/devices.js';
import { describeGpu } from '../core/info.js';
import { unwrapNamed } from '../layers/quantized-layer.js';
import { configureQuantizer, missingCalibration } from '../methods/index.js';
import { type Gpt2QuantizeOptions, openGpt2 } from '../models/language-models.js';
import { headOptions } from '../models/tasks/language/head.js';
import { sumOf } from '../quantize/summary.js';
import {
  addCalibrationTextFlags,
  addMethodFlags,
  type CalibrationTextFlags,
  calibrationOptions,
  collect,
  deviceFlag,
  integer,
  jsonFlag,
  MODEL_HELP,
  methodOptions,
} from './flags.js';
import { interruptible } from './interrupt.js';
import { formatMethod } from './layer-columns.js';
import { type JsonFlag, ProgressBar, report } from './terminal.js';
import { readTextFile } from './text-file.js';

interface Flags extends JsonFlag, CalibrationTextFlags {
  text: string;
  device: Device;
  maxTokens?: number;
  contextLength?: number;
  tokenizer?: string;
  headBits?: number;
  exclude?: string[];
}

const MORE_HELP = `
The model is GPT-2 or a relative in its format: in float, from "quantize", or in
GPTQ or AWQ. Any method or calibration option quantizes a float model first.

Examples:
  dq-kernels eval hf:openai-community/gpt2 --text test.txt --max-tokens 16384
  dq-kernels eval gpt2.safetensors --text test.txt
  dq-kernels eval hf:openai-community/gpt2 --text test.txt --method svdquant --calibration-text valid.txt`;

async function evaluate(input: string, flags: Flags, bar: ProgressBar, signal: AbortSignal): Promise<void> {
  const { maxTokens, contextLength, tokenizer, exclude, device } = flags;
  const layerOptions = methodOptions(flags);
  // All that can be checked before a download.
  const demand = configureQuantizer(layerOptions).calibration;
  if (demand === 'required' && !flags.calibrationText)
    throw missingCalibration(layerOptions, 'pass --calibration-text FILE');
  if (flags.headBits !== undefined) headOptions(flags.headBits, flags.calibrationText !== undefined);
  if (device !== 'cpu') await openGpu(device, signal);
  const simulated = device !== 'cpu' && describeGpu(device).gpu.simulated;
  const text = await readTextFile(flags.text);
  const options = {
    ...layerOptions,
    ...(await calibrationOptions(flags)),
    ...(exclude && { exclude }),
  } as Gpt2QuantizeOptions;

  using model = await openGpt2(checkPath(input), { tokenizer, signal, onDownload: bar.onDownload });
  // Two tokens cost nothing, and show a bad text or option before a long quantization.
  await model.perplexity(text, { maxTokens: Math.min(maxTokens ?? 2, 2), contextLength, signal });
  let quantizeSeconds: number | undefined;
  if (Object.keys(options).length > 0) {
    const started = performance.now();
    await model.quantize({ ...options, signal, onProgress: (fraction) => bar.update('quantizing', fraction, '') });
    quantizeSeconds = (performance.now() - started) / 1000;
  }
  if (flags.headBits !== undefined)
    await model.quantizeHead({ weightBits: flags.headBits, calibration: options.calibration, signal });
  using placed = await model.to(device, { signal });
  const { tokensPerSecond: rate, ...score } = await placed.perplexity(text, {
    maxTokens,
    contextLength,
    signal,
    onProgress: (fraction) => bar.update('scoring', fraction, ''),
  });
  bar.clear();

  const layers = unwrapNamed(model.layers).map(([, layer]) => layer);
  const method = [...new Set(layers.map(({ attributes }) => formatMethod(attributes)))].join(', ') || 'float';
  const weights = sumOf(layers, ({ attributes }) => weightCount(attributes));
  const bitsPerWeight =
    layers.length === 0 ? undefined : (8 * sumOf(layers, ({ storedBytes }) => storedBytes)) / weights;
  const tokensPerSecond = simulated ? undefined : rate;
  const warnings =
    demand === 'unused' && flags.calibrationText && !flags.headBits
      ? ['the method uses no calibration data with these options']
      : [];
  report(
    flags,
    {
      ...score,
      tokensPerSecond,
      device,
      method,
      quantizedLayers: layers.length,
      bitsPerWeight,
      quantizeSeconds,
      warnings,
    },
    () => [
      `perplexity  ${score.perplexity.toFixed(2)} over ${score.tokens} tokens, in windows of ${score.contextLength}`,
      `speed       ${tokensPerSecond === undefined ? 'not measured: the GPU is simulated' : `${tokensPerSecond.toFixed(0)} tokens/s`}`,
      `layers      ${method}${bitsPerWeight ? `, ${bitsPerWeight.toFixed(2)} bits per weight` : ''}`,
      ...(quantizeSeconds === undefined ? [] : [`quantized   in ${quantizeSeconds.toFixed(1)} s`]),
      ...warnings.map((warning) => `Warning: ${warning}.`),
    ],
  );
}

export function evalCommand(): Command {
  const command = new Command('eval')
    .description("Measure a language model's perplexity and speed on a text")
    .argument('<model>', MODEL_HELP)
    .requiredOption('--text <file>', 'the text to score, in UTF-8 or UTF-16')
    .option('--max-tokens <n>', 'score only the first so many tokens', integer)
    .option('--context-length <n>', "tokens in a window (default: the model's)", integer)
    .option('--tokenizer <file>', "a tokenizer.json, in place of the model's own")
    .option('--exclude <pattern>', 'leave these layers in float; repeatable', collect(String))
    .option('--head-bits <n>', 'also round the output head, to 2 to 8 bits', integer)
    .addOption(deviceFlag('cpu'))
    .addOption(jsonFlag());
  return addMethodFlags(addCalibrationTextFlags(command))
    .addHelpText('after', MORE_HELP)
    .action((input: string, flags: Flags) => {
      const bar = new ProgressBar();
      return interruptible((signal) => evaluate(input, flags, bar, signal)).finally(() => bar.clear());
    });
}
