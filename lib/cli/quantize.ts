import { Command, Option } from 'commander';
import { checkPath } from '../checkpoint/files.js';
import { FinishedLayers } from '../checkpoint/finished-layers.js';
import { parseJsonObject } from '../checkpoint/json.js';
import type { LayerReport } from '../checkpoint/layer-quantizer.js';
import { peekConfig } from '../checkpoint/locate-model.js';
import type { Selection } from '../checkpoint/plan.js';
import {
  type LayerProvider,
  type ModelOptions,
  type ModelReport,
  quantizeModel,
} from '../checkpoint/quantize-model.js';
import { type QLinear, unwrapLayer } from '../layers/qlinear.js';
import { configureQuantizer } from '../methods/index.js';
import { isDitConfig } from '../models/dit/config.js';
import { type DitQuantizeOptions, openDit, quantizeDit } from '../models/dit/index.js';
import { type Gpt2QuantizeOptions, openGpt2, quantizeGpt2 } from '../models/gpt2/index.js';
import {
  addCalibrationTextFlags,
  addMethodFlags,
  type CalibrationTextFlags,
  calibrationOptions,
  collect,
  jsonFlag,
  MODEL_HELP,
  methodOptions,
} from './flags.js';
import { interruptible } from './interrupt.js';
import { LAYER_COLUMNS } from './layer-columns.js';
import { type Column, formatBytes, type JsonFlag, ProgressBar, report, table } from './terminal.js';

interface Flags extends JsonFlag, Selection, CalibrationTextFlags {
  output: string;
  calibration?: string;
  unsignedLayers?: string[];
}

const MORE_HELP = `
Built-in rules select the block projections of FLUX, DiT, PixArt, Wan, GPT-2 and
Llama-style models. A pattern matches whole dot-separated parts of a name, and *
matches anything. All other tensors, the config and the tokenizer are copied to
the output. A Nunchaku, orbitquant, GPTQ or AWQ model is converted as it is.
A DiT is calibrated on its own sampling runs, unless --calibration-tokens is 0.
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

function describe(result: ModelReport, output: string, seconds: number): string[] {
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
    ...result.warnings.map((warning) => `Warning: ${warning}.`),
  ];
}

function providerOf(
  { layers }: { layers: Record<string, QLinear> },
  reports: readonly LayerReport[],
  signal?: AbortSignal,
): LayerProvider {
  return async (name) => ({
    description: await unwrapLayer(name, layers[name]).describe(signal),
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
): Promise<Pick<ModelOptions, 'prepareLayers' | 'sampleLayers'>> {
  const { include, exclude, calibration, calibrationText, calibrationTokens } = flags;
  const onProgress = (fraction: number): void => bar.update('calibrating', fraction, '');
  const options = { ...methodOptions(flags), exclude, signal, onProgress };
  // Any other model is then refused, which should come before its weights are downloaded.
  const needsDit =
    configureQuantizer(methodOptions(flags)).calibration === 'required' || calibrationTokens !== undefined;
  if (
    !include &&
    (calibration ?? calibrationText) === undefined &&
    (!needsDit || isDitConfig((await peekConfig(input, { signal })) ?? {}))
  ) {
    const sampleLayers = async (config = '{}'): Promise<LayerProvider | undefined> => {
      if (!isDitConfig(parseJsonObject(config, 'config.json'))) return undefined;
      const model = await openDit(input, { signal });
      const reports = await quantizeDit(model, { ...options, calibrationTokens } as DitQuantizeOptions, finished);
      return providerOf(model, reports, signal);
    };
    return calibrationTokens === 0 ? {} : { sampleLayers };
  }
  const text = await calibrationOptions(flags);
  const prepareLayers = async (): Promise<LayerProvider> => {
    const model = await openGpt2(input, { signal });
    const reports = await quantizeGpt2(model, { ...options, ...text } as Gpt2QuantizeOptions, finished);
    return providerOf(model, reports, signal);
  };
  return text.calibration === undefined ? {} : { prepareLayers };
}

async function run(input: string, flags: Flags): Promise<void> {
  const { output, include, exclude, calibration, unsignedLayers } = flags;
  const started = performance.now();
  const bar = new ProgressBar();
  const finished = new FinishedLayers(output);
  const result = await interruptible(async (signal) =>
    quantizeModel(checkPath(input), checkPath(output), {
      ...(await byRunning(checkPath(input), flags, finished, bar, signal)),
      layerOptions: methodOptions(flags),
      include,
      exclude,
      calibration,
      unsignedLayers,
      finished,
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
    .description("Quantize or convert a model's linear layers into one safetensors file")
    .argument('<input>', MODEL_HELP)
    .requiredOption('-o, --output <file>', 'where to write; replaced only once the new file is complete')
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
    .addOption(jsonFlag());
  return addMethodFlags(addCalibrationTextFlags(command)).addHelpText('after', MORE_HELP).action(run);
}
