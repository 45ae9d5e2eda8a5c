import { Command } from 'commander';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { weightCount } from '../core/description.js';
import { type Device, openGpu } from '../core/devices.js';
import { DqError, show } from '../core/errors.js';
import { describeGpu } from '../core/info.js';
import { sumOf } from '../core/sum.js';
import { configureQuantizer } from '../methods/index.js';
import { Model } from '../models/model.js';
import { ofTask } from '../models/registry.js';
import { readRequest } from '../models/request.js';
import { isQuantized, type ModelState, packedLayersOf } from '../models/state.js';
import { headOptions, quantizeHead } from '../models/tasks/language/head.js';
import { LANGUAGE } from '../models/tasks/language/index.js';
import type { LanguageNetwork } from '../models/tasks/language/network.js';
import { perplexityOf } from '../models/tasks/language/scoring.js';
import type { AttentionOptions } from '../quantize/attention-options.js';
import type { Selection } from '../quantize/selection.js';
import {
  addAttentionFlags,
  addBudgetFlags,
  addCalibrationTextFlags,
  addSelectionFlags,
  attentionOptions,
  type BudgetFlags,
  budgetOptions,
  type CalibrationTextFlags,
  deviceFlag,
  integer,
  jsonFlag,
  MODEL_HELP,
} from './flags.js';
import { interruptible } from './interrupt.js';
import { formatMethod } from './layer-columns.js';
import { addMethodFlags, methodOptions } from './method-flags.js';
import { type JsonFlag, ProgressBar, report } from './terminal.js';
import { readTextFile } from './text-file.js';

interface Flags extends AttentionOptions, BudgetFlags, JsonFlag, CalibrationTextFlags, Selection {
  text: string;
  device: Device;
  float?: string;
  maxTokens?: number;
  contextLength?: number;
  tokenizer?: string;
  headBits?: number;
}

const MORE_HELP = `
The model may be in float, from "quantize", or from another tool. Any method,
size or calibration flag quantizes a float model first. The KL divergence is from the
float model, which --float names for a file that is already quantized.

Examples:
  dq-kernels eval ./model --text test.txt --max-tokens 16384
  dq-kernels eval small.safetensors --float ./model --text test.txt
  dq-kernels eval ./model --text test.txt --method svdquant --calibration-text valid.txt`;

/** Empty if no flag asks for quantizing. It checks all that can be checked before a download. */
async function quantizeOptions(flags: Flags, hub: HubOptions): Promise<{ calibration?: string }> {
  const { include, exclude, calibrationText, calibrationTokens, headBits } = flags;
  const layerOptions = { ...methodOptions(flags), ...attentionOptions(flags) };
  const budget = await budgetOptions(flags, hub);
  readRequest(undefined, { ...layerOptions, ...budget });
  if (headBits !== undefined) headOptions(headBits, calibrationText !== undefined);
  const calibration = calibrationText === undefined ? undefined : await readTextFile(calibrationText);
  const all = Object.entries({ ...layerOptions, ...budget, include, exclude, calibration, calibrationTokens });
  return Object.fromEntries(all.filter(([, value]) => value !== undefined));
}

function describeLayers(model: ModelState): { method: string; quantizedLayers: number; bitsPerWeight?: number } {
  const layers = packedLayersOf(model).map(([, layer]) => layer);
  if (layers.length === 0) return { method: 'float', quantizedLayers: 0 };
  return {
    method: [...new Set(layers.map(({ attributes }) => formatMethod(attributes)))].join(', '),
    quantizedLayers: layers.length,
    bitsPerWeight:
      (8 * sumOf(layers, ({ storedBytes }) => storedBytes)) /
      sumOf(layers, ({ attributes }) => weightCount(attributes)),
  };
}

async function evaluate(input: string, flags: Flags, bar: ProgressBar, signal: AbortSignal): Promise<void> {
  const { maxTokens, contextLength, tokenizer, device, headBits } = flags;
  const options = await quantizeOptions(flags, { signal, onDownload: bar.onDownload });
  if (device !== 'cpu') await openGpu(device, signal);
  const simulated = device !== 'cpu' && describeGpu(device).gpu.simulated;
  const text = await readTextFile(flags.text);

  const open = (source: string): Promise<Model<LanguageNetwork>> =>
    Model.load(source, { wanted: ofTask(LANGUAGE), tokenizer, signal, onDownload: bar.onDownload });
  using model = await open(input);
  const original = flags.float === undefined ? model.fork() : await open(flags.float);
  if (flags.float !== undefined && isQuantized(original.state))
    throw new DqError('DQ_INVALID_ARGUMENT', `--float must be a float model, and ${show(flags.float)} is quantized`);
  // Two tokens cost nothing, and show a bad text or option before a long quantization.
  await perplexityOf(model.state, text, {
    maxTokens: Math.min(maxTokens ?? 2, 2),
    contextLength,
    float: original.state,
    signal,
  });

  let quantizeSeconds: number | undefined;
  if (Object.keys(options).length > 0) {
    const started = performance.now();
    await model.quantize(
      {
        ...options,
        signal,
        onProgress: (fraction: number) => bar.update('quantizing', fraction, ''),
      },
      { skipsQuality: true },
    );
    quantizeSeconds = (performance.now() - started) / 1000;
  }
  if (headBits !== undefined)
    await model.change({ signal }, async (state) => ({
      parts: await quantizeHead(state, headBits, options.calibration, signal),
    }));
  const layers = describeLayers(model.state);
  const isCompared = !isQuantized(original.state) && (flags.float !== undefined || layers.quantizedLayers > 0);
  using float = isCompared ? await original.to(device, signal) : undefined;
  using placed = await model.to(device, signal);
  const score = await perplexityOf(placed.state, text, {
    maxTokens,
    contextLength,
    float: float?.state,
    signal,
    onProgress: (fraction) => bar.update('scoring', fraction, ''),
  });
  bar.clear();

  const { method, bitsPerWeight } = layers;
  const tokensPerSecond = simulated ? undefined : score.tokensPerSecond;
  const isUnused =
    configureQuantizer(methodOptions(flags)).calibration === 'unused' && flags.calibrationText && !headBits;
  const warnings = isUnused ? ['the method uses no calibration data with these options'] : [];
  const divergence =
    score.klDivergence === undefined
      ? 'not measured: name the float model with --float'
      : `${score.klDivergence.toFixed(4)} from the float model`;
  report(flags, { ...score, tokensPerSecond, device, ...layers, quantizeSeconds, warnings }, () => [
    `perplexity  ${score.perplexity.toFixed(2)} over ${score.tokens} tokens, in windows of ${score.contextLength}`,
    `speed       ${tokensPerSecond === undefined ? 'not measured: the GPU is simulated' : `${tokensPerSecond.toFixed(0)} tokens/s`}`,
    `layers      ${method}${bitsPerWeight ? `, ${bitsPerWeight.toFixed(2)} bits per weight` : ''}`,
    ...(isCompared || bitsPerWeight ? [`KL          ${divergence}`] : []),
    ...(quantizeSeconds === undefined ? [] : [`quantized   in ${quantizeSeconds.toFixed(1)} s`]),
    ...warnings.map((warning) => `Warning: ${warning}.`),
  ]);
}

export function evalCommand(): Command {
  const command = new Command('eval')
    .description("Measure a language model's perplexity, KL divergence and speed on a text")
    .argument('<model>', MODEL_HELP)
    .requiredOption('--text <file>', 'The text to score, in UTF-8 or UTF-16')
    .option('--float <model>', 'The float model, to measure the KL divergence from')
    .option('--max-tokens <n>', 'Score only the first so many tokens', integer)
    .option(
      '--context-length <n>',
      'Tokens in a window (default: 1024, or the context if that is shorter or its positions are learned)',
      integer,
    )
    .option('--tokenizer <file>', "A tokenizer.json, in place of the model's own")
    .option('--head-bits <n>', 'Also round the output head, to 2 to 8 bits', integer)
    .addOption(deviceFlag('cpu'))
    .addOption(jsonFlag());
  return addAttentionFlags(addMethodFlags(addBudgetFlags(addCalibrationTextFlags(addSelectionFlags(command)))))
    .addHelpText('after', MORE_HELP)
    .action((input: string, flags: Flags) => {
      const bar = new ProgressBar();
      return interruptible((signal) => evaluate(input, flags, bar, signal)).finally(() => bar.clear());
    });
}
