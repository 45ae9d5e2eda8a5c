/** Quantizes a whole pipeline into a folder of the same layout, a layer at a time. */
import { copyFile, mkdir, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { withFileErrors } from '../checkpoint/containers/files.js';
import { locateModel, TOKENIZER_FILES } from '../checkpoint/sources/locate-model.js';
import { ifDownloaded } from '../checkpoint/sources/model-folder.js';
import { DqError, unsupported, within } from '../core/errors.js';
import { VERSION } from '../core/info.js';
import { oneOf, wholeNumber } from '../core/options.js';
import { sumOf } from '../core/sum.js';
import { UNQUANTIZED } from '../methods/method.js';
import type { FileOptions, FileReport } from '../models/file-job.js';
import { quantizeFile } from '../models/quantize-file.js';
import { type Assembly, partsOf } from './assembly.js';
import { calibrationOn } from './calibration.js';
import { INDEX_FILE, SCHEDULER_FILE } from './folder.js';
import type { RunSettings } from './options.js';
import { WRITER_KEY, writeFolder } from './output-folder.js';
import type { Part } from './part.js';

/** Not the name that diffusers or transformers look for, which would take it for a model with weights missing. */
const WEIGHTS_FILE = 'dq_model.safetensors';
export const USUAL_TEXT_ENCODER_BITS = 6;

/** The decoder's convolutions, in 8 bits. */
export const DECODER_OPTIONS: FileOptions = {
  layerOptions: { method: 'rtn', weightBits: 8, activationBits: 8 },
  include: ['decoder.*.resnets.*.conv1', 'decoder.*.resnets.*.conv2', 'upsamplers.0.conv'],
  exclude: ['encoder', 'attentions', 'conv_shortcut'],
};

export interface PipelineFileOptions extends FileOptions {
  /** To calibrate on, with the runs' settings. */
  prompts?: readonly string[];
  settings?: RunSettings;
  /** 16 leaves them as they are. */
  textEncoderBits?: number;
  /** 8, or 16 to leave it as it is. */
  vaeBits?: number;
}

export interface PartReport {
  name: string;
  inputBytes: number;
  outputBytes: number;
  /** Absent for a part that was copied. */
  bitsPerWeight?: number;
}

/** The layers are the transformer's, and the sizes the whole pipeline's. */
export interface PipelineReport extends FileReport {
  parts: PartReport[];
}

/** For the transformer, whether it goes to a file of its own or into a folder. */
export function transformerOptions(
  assembly: Assembly,
  { prompts, settings = {}, ...options }: PipelineFileOptions,
): FileOptions {
  const pipelineConfig = assembly.transformer.config;
  if (prompts === undefined) return { ...options, pipelineConfig };
  const { calibrationTokens } = options;
  if (calibrationTokens !== undefined) wholeNumber('calibrationTokens', calibrationTokens, 1, 2 ** 24);
  return {
    ...options,
    pipelineConfig,
    calibrationTokens: undefined,
    run: calibrationOn(assembly, prompts, settings, calibrationTokens),
  };
}

/** OrbitQuant's own recipe, which needs no data, with attention in integers. A model that can be measured keeps the usual defaults. */
function withDefaults({ transformer }: Assembly, options: FileOptions): FileOptions {
  if (transformer.info.format !== undefined || transformer.architecture.task.measures) return options;
  const { layerOptions, bits, maxSize, recipe, attentionBits = 8 } = options;
  const isFree = (bits ?? maxSize ?? recipe) === undefined;
  return {
    ...options,
    attentionBits,
    layerOptions: isFree ? ({ method: 'orbitquant', ...layerOptions } as typeof layerOptions) : layerOptions,
  };
}

/** By part. One that has none is copied. */
function optionsByPart(assembly: Assembly, options: PipelineFileOptions): Map<Part, FileOptions> {
  const {
    textEncoderBits = USUAL_TEXT_ENCODER_BITS,
    vaeBits = UNQUANTIZED,
    signal,
    onDownload,
    layerOptions,
  } = options;
  if (textEncoderBits !== UNQUANTIZED) wholeNumber('textEncoderBits, unless it is 16,', textEncoderBits, 2, 8);
  oneOf('vaeBits', vaeBits, [8, UNQUANTIZED]);
  if (vaeBits === 8 && assembly.decoderSizes.frameScale) throw unsupported('quantizing the decoder of clips');
  const { transformer, encoders, decoder } = assembly;
  const byPart = new Map<Part, FileOptions>([
    [transformer, withDefaults(assembly, transformerOptions(assembly, options))],
  ]);
  const common = { signal, onDownload, skipsQuality: true };
  for (const { part, role } of textEncoderBits === UNQUANTIZED ? [] : encoders) {
    const weightBits = Math.max(textEncoderBits, role.leastBits ?? 0);
    const own = { method: 'orbitquant', weightBits, activationBits: 8, seed: layerOptions.seed } as const;
    byPart.set(part, { ...common, layerOptions: part.info.format === undefined ? own : {} });
  }
  if (vaeBits === 8) byPart.set(decoder, { ...common, ...DECODER_OPTIONS });
  return byPart;
}

export async function quantizePipeline(
  assembly: Assembly,
  output: string,
  options: PipelineFileOptions,
): Promise<PipelineReport> {
  const { folder, transformer, encoders } = assembly;
  const { onProgress, shard } = options;
  if (shard)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      'a shard is a file of the transformer alone; merge the shards, and name the result as the transformer',
    );
  const byPart = optionsByPart(assembly, options);
  const total = sumOf([...byPart.keys()], ({ info }) => info.fileBytes);

  return writeFolder(output, async (root) => {
    const put = (name: string, write: (path: string) => Promise<void>): Promise<void> =>
      withFileErrors('write', join(output, name), async () => {
        await mkdir(dirname(join(root, name)), { recursive: true });
        await write(join(root, name));
      });
    const copy = (from: string, name: string): Promise<void> => put(name, (path) => copyFile(from, path));
    await put(INDEX_FILE, (path) =>
      writeFile(path, JSON.stringify({ ...folder.index, [WRITER_KEY]: VERSION }, null, 2)),
    );
    for (const name of [
      SCHEDULER_FILE,
      ...encoders.flatMap(({ role }) => TOKENIZER_FILES.map((file) => `${role.tokenizer}/${file}`)),
    ]) {
      // Opening the pipeline has read all that it needs, so a file that an offline cache lacks is spare.
      const path = await ifDownloaded(folder.find(name));
      if (path) await copy(path, name);
    }

    const reports = new Map<Part, FileReport>();
    const parts: PartReport[] = [];
    let done = 0;
    // The transformer goes first, since its options are the ones that may be refused.
    for (const part of new Set([transformer, ...partsOf(assembly)])) {
      const { name, path, config, info } = part;
      await put(`${name}/config.json`, (own) => writeFile(own, config));
      const own = byPart.get(part);
      if (own === undefined) {
        const { weights, index } = await locateModel(path, options);
        for (const file of index ? [index, ...weights] : weights) await copy(file, `${name}/${basename(file)}`);
        parts.push({ name, inputBytes: info.fileBytes, outputBytes: info.fileBytes });
        continue;
      }
      const progress = (fraction: number, layer: string): void =>
        onProgress?.((done + fraction * info.fileBytes) / total, `${name}: ${layer}`);
      const report = await within(name, () =>
        quantizeFile(path, join(root, name, WEIGHTS_FILE), { ...own, onProgress: progress }),
      );
      done += info.fileBytes;
      reports.set(part, report);
      parts.push({
        name,
        inputBytes: report.inputBytes,
        outputBytes: report.outputBytes,
        bitsPerWeight: report.bitsPerWeight,
      });
    }
    return {
      ...(reports.get(transformer) as FileReport),
      inputBytes: sumOf(parts, ({ inputBytes }) => inputBytes),
      outputBytes: sumOf(parts, ({ outputBytes }) => outputBytes),
      warnings: [...reports].flatMap(([{ name }, { warnings }]) => warnings.map((warning) => `${name}: ${warning}`)),
      parts,
    };
  });
}
