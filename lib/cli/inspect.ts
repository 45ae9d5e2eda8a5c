import { Command } from 'commander';
import { readStatistics } from '../checkpoint/calibration-files.js';
import { CheckpointReader, contentOf } from '../checkpoint/containers/checkpoint-reader.js';
import { checkPath } from '../checkpoint/containers/files.js';
import { parseJson } from '../checkpoint/containers/json.js';
import type { TensorInfo } from '../checkpoint/containers/safetensors-header.js';
import type { TensorFile } from '../checkpoint/containers/tensor-file.js';
import { openOurs, openQuantized, type QuantizedModel } from '../checkpoint/quantized-model.js';
import { type SourceModel, withModel } from '../checkpoint/sources/source-model.js';
import { callNative } from '../core/native.js';
import { sumOf } from '../core/sum.js';
import { tokenCount } from '../methods/calibration/statistics.js';
import { blueprintOf } from '../models/file-quantizing.js';
import { planModel } from '../quantize/plan.js';
import { recipeIn } from '../quantize/recipe.js';
import type { Recipe } from '../quantize/reports.js';
import { readManifest, shardName } from '../quantize/shards.js';
import { type LayerSummary, meanBitsPerWeight, summarizeLayer } from '../quantize/summary.js';
import { jsonFlag, MODEL_HELP } from './flags.js';
import { interruptible } from './interrupt.js';
import { LAYER_COLUMNS } from './layer-columns.js';
import { describeRecipe } from './recipe-lines.js';
import { type Column, formatBytes, type JsonFlag, ProgressBar, report, table } from './terminal.js';

const TENSOR_COLUMNS: readonly Column<TensorInfo>[] = [
  ['tensor', 'left', ({ name }) => name],
  ['dtype', 'left', ({ dtype }) => dtype],
  ['shape', 'left', ({ shape }) => `[${shape.join(', ')}]`],
  ['size', 'right', ({ bytes }) => formatBytes(bytes)],
];

function plainInfo({ name, dtype, shape, bytes }: TensorInfo): TensorInfo {
  return { name, dtype, shape, bytes };
}

function parseConfig(text: string | undefined): unknown {
  return text === undefined ? null : parseJson(text, 'the config');
}

async function inspectQuantized(
  model: QuantizedModel,
  bytes: number,
  recipe: Recipe | undefined,
  flags: JsonFlag,
): Promise<void> {
  const layers: LayerSummary[] = [];
  for (const { name, read } of model.layers) {
    await read((description) => {
      callNative((addon) => addon.checkLayer(description));
      layers.push(summarizeLayer(name, description));
    });
  }
  for (const tensor of model.otherTensors) await model.verify(tensor);

  const { format, formatVersion } = model;
  const tensors = model.otherTensors.map(plainInfo);
  const bitsPerWeight = meanBitsPerWeight(layers);
  const config = parseConfig(await model.readConfig());
  report(flags, { format, formatVersion, bytes, bitsPerWeight, layers, tensors, config, recipe }, () => [
    ...table(layers, LAYER_COLUMNS),
    ...(tensors.length > 0 ? ['', ...table(tensors, TENSOR_COLUMNS)] : []),
    '',
    formatVersion === undefined
      ? `${format} checkpoint, ${formatBytes(bytes)}. All layers convert; sizes are those after conversion.`
      : `${format} checkpoint, format version ${formatVersion}, ${formatBytes(bytes)}. All checksums match.`,
    `Layers: ${layers.length}, at ${bitsPerWeight.toFixed(2)} bits per weight. ` +
      `Other tensors: ${tensors.length}. Config: ${config === null ? 'none' : 'included'}.`,
    ...(recipe ? [describeRecipe(recipe)] : []),
  ]);
}

async function inspectCalibration(file: TensorFile, flags: JsonFlag, signal: AbortSignal): Promise<void> {
  const reader = new CheckpointReader(file, 'calibration');
  const entries: { name: string; inFeatures: number; tokens: number; steps: number; gram: boolean }[] = [];
  for (const entry of reader.layers) {
    const statistics = await readStatistics(reader, entry, signal);
    const steps = statistics.steps.filter(({ step }) => step !== undefined).length;
    entries.push({
      name: entry.name,
      inFeatures: statistics.inFeatures,
      tokens: tokenCount(statistics),
      steps,
      gram: statistics.keepsGram,
    });
  }
  const { formatVersion } = reader;
  report(flags, { format: 'dq-kernels calibration', formatVersion, bytes: file.size, entries }, () => [
    ...table(entries, [
      ['layer', 'left', ({ name }) => name],
      ['inputs', 'right', ({ inFeatures }) => String(inFeatures)],
      ['tokens', 'right', ({ tokens }) => String(tokens)],
      ['steps', 'right', ({ steps }) => String(steps)],
      ['Gram matrix', 'left', ({ gram }) => (gram ? 'yes' : 'no')],
    ]),
    '',
    `dq-kernels calibration, format version ${formatVersion}, ${formatBytes(file.size)}. All checksums match.`,
  ]);
}

async function inspectFloat(model: SourceModel, bytes: number, flags: JsonFlag): Promise<void> {
  const text = await model.readConfig();
  const config = parseConfig(text);
  const { layers, kept, coverage, warnings } = planModel(
    model.tensors,
    {},
    blueprintOf(model, text, false)?.layout.layers,
  );
  // Stacked experts share their tensors.
  const rules = new Map(
    layers.flatMap(({ weight, bias, scale, treatment }) =>
      [weight, bias, scale].flatMap((tensor) => (tensor ? [[tensor, treatment] as const] : [])),
    ),
  );
  const tensors = [
    ...Array.from(rules, ([tensor, rule]) => ({ ...plainInfo(tensor), rule })),
    ...kept.map((tensor) => ({ ...plainInfo(tensor), rule: 'keep' })),
  ];

  report(
    flags,
    { format: model.gguf ? 'gguf' : 'safetensors', bytes, layers: [], tensors, config, coverage, warnings },
    () => [
      ...table<(typeof tensors)[number]>(tensors, [...TENSOR_COLUMNS, ['rule', 'left', ({ rule }) => rule]]),
      '',
      `${model.gguf ? 'GGUF in float' : 'Plain safetensors'}, ${formatBytes(bytes)}. Tensors: ${tensors.length}. Layers that the built-in rules select: ${layers.length}, with ${(100 * coverage).toFixed(1)}% of the parameters.`,
      ...warnings.map((warning) => `Warning: ${warning}.`),
    ],
  );
}

export function inspectCommand(): Command {
  return new Command('inspect')
    .description("List and verify a quantized model's layers, or show what quantize would do with a float one")
    .argument('<input>', MODEL_HELP)
    .addOption(jsonFlag())
    .action((input: string, flags: JsonFlag) => {
      const bar = new ProgressBar();
      return interruptible((signal) =>
        withModel(checkPath(input), { signal, onDownload: bar.onDownload }, async (model) => {
          bar.clear();
          const calibration = model.files.find((file) => contentOf(file) === 'calibration');
          if (calibration) return inspectCalibration(calibration, flags, signal);
          const shard = model.files.find((file) => contentOf(file) === 'shard');
          const quantized = shard
            ? {
                ...openOurs(model, shard, signal, 'shard'),
                format: `dq-kernels shard ${shardName(readManifest(shard))}`,
              }
            : await openQuantized(model, { signal });
          const bytes = sumOf(model.files, ({ size }) => size);
          return quantized
            ? inspectQuantized(quantized, bytes, recipeIn(model.files), flags)
            : inspectFloat(model, bytes, flags);
        }),
      );
    });
}
