import { resolve } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { wholeNumber } from '../core/options.js';
import type { FileOptions, FileReport } from '../models/file-job.js';
import { quantizeFile, writeRecipe } from '../models/quantize-file.js';
import { USUAL_TEXT_ENCODER_BITS } from '../pipelines/quantize.js';
import type { AttentionOptions } from '../quantize/attention-options.js';
import { FinishedLayers } from '../quantize/finished-layers.js';
import type { LayerReport } from '../quantize/layer-quantizer.js';
import type { QuantizeReport } from '../quantize/reports.js';
import type { Selection } from '../quantize/selection.js';
import { MAX_SHARDS, type Shard, shardName } from '../quantize/shards.js';
import {
  addAttentionFlags,
  addBudgetFlags,
  addCalibrationTextFlags,
  addSelectionFlags,
  attentionOptions,
  type BudgetFlags,
  budgetOptions,
  type CalibrationTextFlags,
  collect,
  decimal,
  integer,
  jsonFlag,
  MODEL_HELP,
  outputFlag,
} from './flags.js';
import { interruptible } from './interrupt.js';
import { LAYER_COLUMNS } from './layer-columns.js';
import { addMethodFlags, methodOptions } from './method-flags.js';
import { checkOutputs } from './output-check.js';
import { addPipelineFlags } from './pipeline-flags.js';
import {
  describeParts,
  forFile,
  type PipelineQuantizeFlags,
  quantizeToFolder,
  writesFolder,
} from './quantize-pipeline.js';
import { describeChoice, describeQuality } from './recipe-lines.js';
import { type Column, formatBytes, type JsonFlag, ProgressBar, report, table } from './terminal.js';
import { readTextFile } from './text-file.js';

interface Flags
  extends JsonFlag,
    Selection,
    CalibrationTextFlags,
    AttentionOptions,
    BudgetFlags,
    PipelineQuantizeFlags {
  modulationBits?: number;
  calibration?: string;
  unsignedLayers?: string[];
  shard?: Shard;
}

const MORE_HELP = `
With no method or width, the model is calibrated on its own output, and each
layer of its blocks gets the widths that it needs, at about 4 bits on average. A
size option takes in embeddings and the head too. A pattern matches whole
dot-separated parts of a name, and * matches anything. All other tensors, the
config and the tokenizer are copied. A model that another tool has quantized is
converted as it is, and so is a GGUF file, unless it is given a method or a size.
If a slow run is cut off, the same command goes on from
OUTPUT.resume.

A pipeline goes whole into a folder, by default with OrbitQuant's W4A4, which
needs no data. An output such as NAME.safetensors gets its transformer alone.

Examples:
  dq-kernels quantize hf:owner/pipeline -o small/
  dq-kernels quantize hf:owner/pipeline -o small/ --method svdquant --prompts prompts.txt
  dq-kernels quantize hf:owner/name -o small.safetensors
  dq-kernels quantize hf:owner/name -o small.safetensors --max-size 90MB
  dq-kernels quantize ./model -o small.safetensors --calibration-text text.txt
  dq-kernels quantize ./model -o small.safetensors --method svdquant --calibration inputs.safetensors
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

function describe(result: FileReport, { output, shard }: Flags, seconds: number): string[] {
  const { layers, importedFrom } = result;
  const count = `${layers.length}, at ${result.bitsPerWeight.toFixed(2)} bits per weight`;
  return [
    ...table<LayerReport>(layers, [...LAYER_COLUMNS, ...(importedFrom ? [] : ERROR_COLUMNS)]),
    '',
    ...describeChoice(result),
    importedFrom
      ? `Layers converted from ${importedFrom}: ${count}.`
      : `Layers quantized: ${count}. Errors are relative; the output error is on calibration tokens, or else Gaussian ones.`,
    ...(result.resumedLayers > 0 ? [`Layers that an earlier run had finished: ${result.resumedLayers}.`] : []),
    `They hold ${(100 * result.coverage).toFixed(1)}% of the parameters. Tensors left alone: ${result.keptTensors} (${formatBytes(result.keptBytes)}).`,
    ...describeParts(result),
    `Wrote ${output}: ${formatBytes(result.outputBytes)} from ${formatBytes(result.inputBytes)}, in ${seconds.toFixed(1)} s.`,
    ...describeQuality(result),
    ...(shard ? [`That is shard ${shardName(shard)}. "dq-kernels merge" joins them.`] : []),
    ...result.warnings.map((warning) => `Warning: ${warning}.`),
  ];
}

function describeRecipeRun(result: QuantizeReport, { output }: Flags): string[] {
  return [
    ...describeChoice(result),
    result.recipe
      ? `Wrote ${output}.`
      : 'There is no recipe to write: the flags or the model fix the method and the widths.',
    ...result.warnings.map((warning) => `Warning: ${warning}.`),
  ];
}

async function fileOptions(flags: Flags, bar: ProgressBar, signal: AbortSignal): Promise<FileOptions> {
  const {
    output,
    include,
    exclude,
    calibration,
    calibrationText,
    calibrationTokens,
    unsignedLayers,
    shard,
    modulationBits,
  } = flags;
  const hub = { signal, onDownload: bar.onDownload };
  return {
    layerOptions: methodOptions(flags),
    ...attentionOptions(flags),
    ...(await budgetOptions(flags, hub)),
    include,
    exclude,
    calibrationFile: calibration,
    calibrationText: calibrationText === undefined ? undefined : await readTextFile(calibrationText),
    calibrationTokens,
    unsignedLayers,
    shard,
    modulationBits: modulationBits === undefined ? undefined : wholeNumber('--modulation-bits', modulationBits, 2, 8),
    finished: new FinishedLayers(`${/[/\\.]$/.test(output) ? resolve(output) : output}.resume`),
    ...hub,
    onProgress: (fraction, name) => bar.update('quantizing', fraction, name),
  };
}

async function run(input: string, flags: Flags): Promise<void> {
  const { output } = flags;
  const started = performance.now();
  const bar = new ProgressBar();
  const write = async (signal: AbortSignal): Promise<QuantizeReport> => {
    const { transformer, recipe, calibration, calibrationText, prompts } = flags;
    const isFolder = await writesFolder(input, flags, { signal });
    if (!isFolder)
      await checkOutputs([output], {
        models: [input, transformer, recipe],
        files: [calibration, calibrationText, prompts],
      });
    const options = await fileOptions(flags, bar, signal);
    if (isFolder) return quantizeToFolder(input, flags, options);
    const [model, own] = await forFile(input, flags, options);
    return (flags.recipeOnly ? writeRecipe : quantizeFile)(model, output, own);
  };
  const result = await interruptible(write).finally(() => bar.clear());
  const seconds = (performance.now() - started) / 1000;
  report(flags, { input, output, seconds, ...result }, () =>
    flags.recipeOnly ? describeRecipeRun(result, flags) : describe(result as FileReport, flags, seconds),
  );
}

export function quantizeCommand(): Command {
  const command = new Command('quantize')
    .description("Quantize or convert a model's layers into one safetensors file, or a pipeline into a folder")
    .argument('<input>', MODEL_HELP)
    .addOption(outputFlag());
  addCalibrationTextFlags(addSelectionFlags(command))
    .addOption(
      new Option(
        '--calibration <file>',
        "Calibrate on a safetensors file of each layer's inputs, or of saved statistics",
      ).conflicts('calibrationText'),
    )
    .option(
      '--unsigned-layers <pattern>',
      'In a Nunchaku file, the INT4 layers that follow a GELU (repeatable)',
      collect(String),
    )
    .option('--shard <i/n>', 'Do one of n shares of the layers, for "merge". Count from 0 or from 1', parseShard)
    .addOption(jsonFlag());
  const forPipelines = [
    new Option('--modulation-bits <n>', 'Weight bits for the layers that modulate by the time (default: 4)')
      .argParser(integer)
      .conflicts('recipe'),
    new Option(
      '--text-encoder-bits <n>',
      `Their weight bits, or 16 to copy them (default: ${USUAL_TEXT_ENCODER_BITS})`,
    ).argParser(integer),
    new Option('--vae-bits <n>', '8 for a faster decoder, or 16 to copy it (default: 16)').argParser(integer),
    new Option('--prompts <file>', "Calibrate on the pipeline's own runs, with a prompt on each line").conflicts([
      'calibration',
      'calibrationText',
    ]),
    new Option('--steps <n>', "The steps of those runs (default: the pipeline's)").argParser(integer),
    new Option('--guidance <scale>', "Their guidance (default: the pipeline's)").argParser(decimal),
  ];
  addPipelineFlags(command, forPipelines, "half of the pipeline's");
  const recipeOnly = new Option('--recipe-only', 'Measure, and write the recipe as JSON in place of a model');
  addBudgetFlags(command).addOption(recipeOnly.conflicts('shard').helpGroup('Size options:'));
  return addAttentionFlags(addMethodFlags(command)).addHelpText('after', MORE_HELP).action(run);
}
