import { Command, InvalidArgumentError, Option } from 'commander';
import { checkPath } from '../checkpoint/containers/files.js';
import { parseJsonObject } from '../checkpoint/containers/json.js';
import { peekConfig } from '../checkpoint/sources/locate-model.js';
import { packedOf, type QuantizedLayer } from '../layers/quantized-layer.js';
import { configureQuantizer } from '../methods/index.js';
import { isDitConfig } from '../models/architectures/dit-config.js';
import { isUnetConfig } from '../models/architectures/unet-config.js';
import { quantizeDiffusion } from '../models/diffusion-models.js';
import { type Gpt2QuantizeOptions, openGpt2, quantizeGpt2 } from '../models/language-models.js';
import type { AttentionOptions, DiffusionQuantizeOptions } from '../models/tasks/diffusion/options.js';
import { FinishedLayers } from '../quantize/finished-layers.js';
import type { LayerReport } from '../quantize/layer-quantizer.js';
import type { Selection } from '../quantize/plan.js';
import {
  type LayerProvider,
  type ModelOptions,
  type ModelReport,
  quantizeModel,
} from '../quantize/quantize-checkpoint.js';
import { MAX_SHARDS, type Shard, shardName } from '../quantize/shards.js';
import { openDiffusion } from './diffusion-models.js';
import {
  addAttentionFlags,
  addCalibrationTextFlags,
  addMethodFlags,
  attentionOptions,
  type CalibrationTextFlags,
  calibrationOptions,
  collect,
  jsonFlag,
  MODEL_HELP,
  methodOptions,
  outputFlag,
} from './flags.js';
import { interruptible } from './interrupt.js';
import { LAYER_COLUMNS } from './layer-columns.js';
import { quantizeInMemory } from './quantize-in-memory.js';
import { type Column, formatBytes, type JsonFlag, ProgressBar, report, table } from './terminal.js';

interface Flags extends JsonFlag, Selection, CalibrationTextFlags, AttentionOptions {
  output: string;
  calibration?: string;
  unsignedLayers?: string[];
  shard?: Shard;
}

const MORE_HELP = `
Built-in rules select the block projections of FLUX, DiT, PixArt, Wan, GPT-2 and
Llama-style models. A pattern matches whole dot-separated parts of a name, and *
matches anything. All other tensors, the config and the tokenizer are copied to
the output. A Nunchaku, orbitquant, GPTQ or AWQ model is converted as it is.
A DiT or UNet is calibrated on its own runs, unless --calibration-tokens is 0.
If a slow run is cut off, the same command goes on from OUTPUT.resume.

Examples:
  dq-kernels quantize hf:openai-community/gpt2 -o gpt2.safetensors
  dq-kernels quantize ./FLUX.1-schnell -o flux.safetensors --activation-bits 8
  dq-kernels quantize ./FLUX.1-schnell -o flux.safetensors --method svdquant --calibration inputs.safetensors
  dq-kernels quantize model.safetensors -o small.safetensors --include "encoder.*.dense"`;

const ERROR_COLUMNS: readonly Column<LayerReport>[] = [
  ['weight error', 'right', ({ weightError }) => weightError?.toFixed(4) ?? ''],
  ['output error', 'right', ({ outputError }) => outputError?.toFixed(4) ?? ''],
];

function parseShard(text: string): Shard {
  const [, number = NaN, count = NaN] = (/^(\d+)\/(\d+)$/.exec(text) ?? []).map(Number);
  if (count >= 1 && count <= MAX_SHARDS && number <= count) return { index: number % count, count };
  throw new InvalidArgumentError(`Expected such as 2/8, with at most ${MAX_SHARDS} shards.`);
}

function describe(result: ModelReport, { output, shard }: Flags, seconds: number): string[] {
  const { layers, importedFrom } = result;
  const count = `${layers.length}, at ${result.bitsPerWeight.toFixed(2)} bits per weight`;
  return [
    ...table<LayerReport>(layers, [...LAYER_COLUMNS, ...(importedFrom ? [] : ERROR_COLUMNS)]),
    '',
    importedFrom
      ? `Layers converted from ${importedFrom}: ${count}.`
      : `Layers quantized: ${count}. Errors are relative; the output error is on calibration tokens, or else Gaussian ones.`,
    ...(result.resumedLayers > 0 ? [`Layers that an earlier run had finished: ${result.resumedLayers}.`] : []),
    `Tensors left alone: ${result.keptTensors} (${formatBytes(result.keptBytes)}).`,
    `Wrote ${output}: ${formatBytes(result.outputBytes)} from ${formatBytes(result.inputBytes)}, in ${seconds.toFixed(1)} s.`,
    ...(shard ? [`That is shard ${shardName(shard)}. "dq-kernels merge" joins them.`] : []),
    ...result.warnings.map((warning) => `Warning: ${warning}.`),
  ];
}

function providerOf(
  { layers }: { layers: Record<string, QuantizedLayer> },
  reports: readonly LayerReport[],
  signal?: AbortSignal,
): LayerProvider {
  return async (name) => ({
    description: await packedOf(name, layers[name]).describe(signal),
    report: reports.find((layer) => layer.name === name) as LayerReport,
  });
}

/** For the models that run here: GPT-2 is calibrated on a text, and a DiT on its own samples. */
async function byRunning(
  input: string,
  flags: Flags,
  finished: FinishedLayers,
  bar: ProgressBar,
  signal: AbortSignal,
): Promise<Pick<ModelOptions, 'prepareLayers' | 'sampleLayers' | 'calibrationRun'>> {
  const { include, exclude = [], calibration, calibrationText, calibrationTokens } = flags;
  const onProgress = (fraction: number): void => bar.update('calibrating', fraction, '');
  const without = (others: string[]): object => ({
    ...methodOptions(flags),
    exclude: [...exclude, ...others],
    signal,
    onProgress,
  });
  // Any other model is then refused, which should come before its weights are downloaded.
  const needsDit =
    configureQuantizer(methodOptions(flags)).calibration === 'required' || calibrationTokens !== undefined;
  if (
    !include &&
    (calibration ?? calibrationText) === undefined &&
    (!needsDit || isDitConfig((await peekConfig(input, { signal })) ?? {}))
  ) {
    const sampleLayers = async (others: string[], config = '{}'): Promise<LayerProvider | undefined> => {
      if (!isDitConfig(parseJsonObject(config, 'config.json'))) return undefined;
      const model = await openDiffusion(input, { signal });
      const reports = await quantizeDiffusion(
        model,
        { ...without(others), calibrationTokens } as DiffusionQuantizeOptions,
        finished,
      );
      return providerOf(model, reports, signal);
    };
    return { sampleLayers: calibrationTokens === 0 ? undefined : sampleLayers, calibrationRun: { calibrationTokens } };
  }
  const text = await calibrationOptions(flags);
  const prepareLayers = async (others: string[]): Promise<LayerProvider> => {
    const model = await openGpt2(input, { signal });
    const reports = await quantizeGpt2(model, { ...without(others), ...text } as Gpt2QuantizeOptions, finished);
    return providerOf(model, reports, signal);
  };
  return text.calibration === undefined ? {} : { prepareLayers, calibrationRun: text };
}

async function run(input: string, flags: Flags): Promise<void> {
  const { output, include, exclude, calibration, unsignedLayers, shard } = flags;
  const started = performance.now();
  const bar = new ProgressBar();
  const finished = new FinishedLayers(`${output}.resume`);
  const result = await interruptible(async (signal) => {
    const hub = { signal, onDownload: bar.onDownload };
    configureQuantizer(methodOptions(flags));
    if (
      Object.keys(attentionOptions(flags)).length > 0 ||
      isUnetConfig((await peekConfig(checkPath(input), hub)) ?? {})
    )
      return quantizeInMemory(checkPath(input), flags, finished, hub, (fraction) =>
        bar.update('quantizing', fraction, ''),
      );
    return quantizeModel(checkPath(input), checkPath(output), {
      ...(await byRunning(checkPath(input), flags, finished, bar, signal)),
      layerOptions: methodOptions(flags),
      include,
      exclude,
      calibration,
      unsignedLayers,
      shard,
      finished,
      signal,
      onDownload: bar.onDownload,
      onProgress: (fraction, name) => bar.update('quantizing', fraction, name),
    });
  }).finally(() => bar.clear());
  const seconds = (performance.now() - started) / 1000;
  report(flags, { input, output, seconds, ...result }, () => describe(result, flags, seconds));
}

export function quantizeCommand(): Command {
  const command = new Command('quantize')
    .description("Quantize or convert a model's layers into one safetensors file")
    .argument('<input>', MODEL_HELP)
    .addOption(outputFlag())
    .addOption(
      new Option('--include <pattern>', 'also quantize these layers; repeatable')
        .argParser(collect(String))
        .conflicts('calibrationText'),
    )
    .option('--exclude <pattern>', 'leave these layers alone; repeatable', collect(String))
    .addOption(
      new Option('--calibration <file>', "a safetensors file of each layer's inputs, or saved statistics").conflicts(
        'calibrationText',
      ),
    )
    .option('--unsigned-layers <pattern>', 'Nunchaku: the INT4 layers that follow a GELU; repeatable', collect(String))
    .option('--shard <i/n>', 'do one of n shares of the layers, for "merge"; count from 0 or from 1', parseShard)
    .addOption(jsonFlag());
  return addAttentionFlags(addMethodFlags(addCalibrationTextFlags(command)))
    .addHelpText('after', MORE_HELP)
    .action(run);
}
