import { Command } from 'commander';
import { CheckpointReader, isOurCheckpoint } from '../checkpoint/checkpoint-reader.js';
import { checkPath } from '../checkpoint/files.js';
import { parseJson } from '../checkpoint/json.js';
import { planModel } from '../checkpoint/plan.js';
import type { TensorInfo } from '../checkpoint/safetensors-header.js';
import type { SafetensorsReader } from '../checkpoint/safetensors-reader.js';
import { type SourceModel, withModel } from '../checkpoint/source-model.js';
import { type LayerSummary, meanBitsPerWeight, summarizeLayer, sumOf } from '../checkpoint/summary.js';
import { callNative } from '../core/native.js';
import { jsonFlag, MODEL_HELP } from './flags.js';
import { interruptible } from './interrupt.js';
import { LAYER_COLUMNS } from './layer-columns.js';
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

async function inspectOurs(file: SafetensorsReader, flags: JsonFlag, signal: AbortSignal): Promise<void> {
  const checkpoint = new CheckpointReader(file);
  const layers: LayerSummary[] = [];
  for (const layer of checkpoint.layers) {
    await checkpoint.withDescription(layer, signal, (description) => {
      callNative((addon) => addon.checkLayer(description));
      layers.push(summarizeLayer(layer.name, description));
    });
  }
  for (const tensor of checkpoint.otherTensors) await checkpoint.verify(tensor, signal);

  const { formatVersion } = checkpoint;
  const tensors = checkpoint.otherTensors.map(plainInfo);
  const bitsPerWeight = meanBitsPerWeight(layers);
  const config = parseConfig(checkpoint.config);
  report(
    flags,
    { format: 'dq-kernels', formatVersion, bytes: file.size, bitsPerWeight, layers, tensors, config },
    () => [
      ...table(layers, LAYER_COLUMNS),
      ...(tensors.length > 0 ? ['', ...table(tensors, TENSOR_COLUMNS)] : []),
      '',
      `dq-kernels checkpoint, format version ${formatVersion}, ${formatBytes(file.size)}. All checksums match.`,
      `Layers: ${layers.length}, at ${bitsPerWeight.toFixed(2)} bits per weight. ` +
        `Other tensors: ${tensors.length}. Config: ${config === null ? 'none' : 'included'}.`,
    ],
  );
}

function inspectFloat(model: SourceModel, flags: JsonFlag): void {
  const { layers, kept } = planModel(model.tensors, {});
  const tensors = [
    ...layers.flatMap(({ weight, bias, scale, treatment }) =>
      [weight, bias, scale].flatMap((tensor) => (tensor ? [{ ...plainInfo(tensor), rule: treatment }] : [])),
    ),
    ...kept.map((tensor) => ({ ...plainInfo(tensor), rule: 'keep' })),
  ];
  const bytes = sumOf(model.files, ({ size }) => size);
  report(flags, { format: 'safetensors', bytes, layers: [], tensors, config: parseConfig(model.config) }, () => [
    ...table<(typeof tensors)[number]>(tensors, [...TENSOR_COLUMNS, ['rule', 'left', ({ rule }) => rule]]),
    '',
    `Plain safetensors, ${formatBytes(bytes)}. Tensors: ${tensors.length}. Layers that the built-in rules select: ${layers.length}.`,
  ]);
}

export function inspectCommand(): Command {
  return new Command('inspect')
    .description("List and verify a quantized file's layers, or show what quantize would do with a model")
    .argument('<input>', MODEL_HELP)
    .addOption(jsonFlag())
    .action((input: string, flags: JsonFlag) => {
      const bar = new ProgressBar();
      return interruptible((signal) =>
        withModel(checkPath(input), { signal, onDownload: bar.onDownload }, async (model) => {
          bar.clear();
          const ours = model.files.find(isOurCheckpoint);
          return ours ? inspectOurs(ours, flags, signal) : inspectFloat(model, flags);
        }),
      );
    });
}
