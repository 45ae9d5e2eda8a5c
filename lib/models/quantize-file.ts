/** Quantizes or converts a checkpoint into one of ours. */
import { isOurCheckpoint } from '../checkpoint/containers/checkpoint-reader.js';
import { type CheckpointSink, writeCheckpoint } from '../checkpoint/containers/checkpoint-writer.js';
import { writeAtomically } from '../checkpoint/containers/files.js';
import { foreignMetadata, RECIPE_KEY, SHARD_KEY, SOURCE_KEY } from '../checkpoint/containers/format.js';
import { openQuantized } from '../checkpoint/quantized-model.js';
import { holdsOwnConfig, peekConfig } from '../checkpoint/sources/locate-model.js';
import { readTextBeside, readTexts } from '../checkpoint/sources/model-texts.js';
import { type SourceModel, withGgufInFloat, withModel } from '../checkpoint/sources/source-model.js';
import { respellSource } from '../checkpoint/spellings.js';
import { DqError, show } from '../core/errors.js';
import { sumOf } from '../core/sum.js';
import type { Tensor } from '../core/tensor.js';
import { type CalibrationFile, withCalibrationFile } from '../quantize/calibration-source.js';
import type { QuantizeReport } from '../quantize/reports.js';
import { parseInclude } from '../quantize/selection.js';
import { digestOfJson, manifestOf, type Shard } from '../quantize/shards.js';
import { meanBitsPerWeight } from '../quantize/summary.js';
import { asksForQuantizing, converting } from './file-converting.js';
import type { FileOptions, FileReport, Job, Work } from './file-job.js';
import { quantizing, requestFor } from './file-quantizing.js';
import { findArchitecture, spellingsOf } from './registry.js';
import { readRequest } from './request.js';

async function writeWork(
  sink: CheckpointSink,
  work: Work,
  holdsRest: boolean,
  job: Job,
): Promise<Pick<FileReport, 'layers' | 'keptTensors' | 'keptBytes'>> {
  const { signal } = job;
  const { done: planned = 0 } = work;
  const onProgress = (fraction: number, name: string): void =>
    job.onProgress?.(planned + (1 - planned) * fraction, name);
  const kept = holdsRest ? work.kept : [];
  const total = work.layerBytes + sumOf(kept, ({ bytes }) => bytes);
  const layers = await work.addLayers(sink, (fraction, name) =>
    onProgress((fraction * work.layerBytes) / (total || 1), name),
  );
  const made = (holdsRest && (await work.madeTensors?.())) || new Map<string, Tensor>();
  const copied = kept.filter(({ name }) => !made.has(name));
  let done = total - sumOf(copied, ({ bytes }) => bytes);
  for (const [name, tensor] of made) await sink.addArray(name, tensor);
  for (const tensor of copied) {
    await sink.addTensor(tensor, () => tensor.file.chunks(tensor, signal));
    done += tensor.bytes;
    onProgress(done / total, tensor.name);
  }
  const keptBytes = sumOf(copied, ({ bytes }) => bytes) + sumOf([...made.values()], ({ data }) => data.byteLength);
  return { layers, keptTensors: copied.length + made.size, keptBytes };
}

/** What all shards of one run must agree on. */
async function manifestFor(shard: Shard, job: Job, { layerNames, recipe }: Work): Promise<string> {
  const {
    source,
    config,
    layerOptions,
    unsignedLayers,
    calibration,
    calibrationText,
    calibrationTokens,
    attentionBits,
    attentionRanges,
  } = job;
  const widths = job.include?.filter((text) => parseInclude(text).setting);
  const options = {
    ...layerOptions,
    ...(attentionBits !== 16 && { attentionBits, attentionRanges }),
    ...(widths?.length && { widths }),
    // The plain rules follow from the rest.
    ...((recipe?.measured || (job.bits ?? job.maxSize ?? job.recipe) !== undefined) && {
      recipe: digestOfJson(recipe).slice(0, 12),
    }),
    unsignedLayers,
    calibrationTokens,
    modulationBits: job.modulationBits,
  };
  const calibrationFiles = calibration ? [calibration.file] : [];
  return JSON.stringify(
    await manifestOf(shard, { model: source.files, config, calibrationFiles, calibrationText, options, layerNames }),
  );
}

async function writeModel(
  output: string,
  job: Job,
  work: Work,
  importedFrom: string | undefined,
): Promise<Omit<FileReport, 'warnings'>> {
  const { source, config, texts, shard, signal } = job;
  const { recipe, sensitivities, whyUnmeasured } = work;
  const metadata = foreignMetadata(source.files);
  if (recipe) metadata.set(RECIPE_KEY, JSON.stringify(recipe));
  if (work.sampleSource) metadata.set(SOURCE_KEY, await work.sampleSource());
  if (shard) metadata.set(SHARD_KEY, await manifestFor(shard, job, work));
  // The first shard holds all that is not a layer.
  const holdsRest = (shard?.index ?? 0) === 0;
  const extras = {
    ...(holdsRest && { config, texts }),
    metadata,
    content: shard && ('shard' as const),
    sortsLayers: !importedFrom,
    signal,
  };
  let written!: Awaited<ReturnType<typeof writeWork>>;
  const outputBytes = await writeCheckpoint(output, extras, async (sink) => {
    written = await writeWork(sink, work, holdsRest, job);
  });
  await job.finished?.remove();
  const { quality, warnings = [] } = (!shard && (await work.judge?.(output))) || {};
  warnings.forEach(job.warn);
  return {
    importedFrom,
    inputBytes: sumOf(source.files, ({ size }) => size),
    outputBytes,
    bitsPerWeight: meanBitsPerWeight(written.layers),
    coverage: work.coverage(written.layers),
    ...written,
    resumedLayers: job.finished?.reused ?? 0,
    recipe,
    sensitivities,
    whyUnmeasured,
    quality,
  };
}

type Finish<Result> = (job: Job, work: Work, importedFrom: string | undefined) => Promise<Result>;

async function withSource<Result>(
  given: SourceModel,
  options: FileOptions,
  calibration: CalibrationFile | undefined,
  finish: Finish<Result>,
): Promise<Result & { warnings: string[] }> {
  if (given.files.some(isOurCheckpoint))
    throw new DqError('DQ_WRONG_FORMAT', `${show(given.label)} is already quantized; start from the float checkpoint`);
  const { layerOptions, unsignedLayers, calibrationText, signal } = options;
  // This is the one method option that an importer may take.
  const { activationBits, ...others } = layerOptions;
  const forImporter = Object.keys(others).length === 0 && (activationBits === 8 || activationBits === 16);
  const forLayers = forImporter ? { layerOptions: {} } : {};
  const source = asksForQuantizing({ ...options, ...forLayers }) ? withGgufInFloat(given) : given;
  const imported = await openQuantized(source, { unsignedLayers, signal, ...(forImporter && { activationBits }) });

  const warnings: string[] = [];
  const warn = (warning: string): void => void warnings.push(warning);
  const { pipelineConfig } = options;
  const config = pipelineConfig ?? (await (imported ?? source).readConfig());
  const texts = await readTexts(
    (name) => readTextBeside(source, name),
    warn,
    // Without its scheduler or its pooling, a model that runs here would get the wrong one.
    findArchitecture(config)?.task.hasTimesteps
      ? ['scheduler']
      : ['sentenceConfig', ...(calibrationText === undefined ? [] : (['tokenizer'] as const))],
  );
  const named = pipelineConfig && !imported ? respellSource(source, spellingsOf(pipelineConfig)) : source;
  const job = { ...options, source: named, config, texts, calibration, warn };
  const work = imported ? converting(imported, { ...job, ...forLayers }) : await quantizing(job);
  try {
    return { ...(await finish(job, work, imported?.format)), warnings };
  } finally {
    work[Symbol.dispose]?.();
  }
}

function withCalibration<Result>(
  { calibrationFile }: FileOptions,
  use: (file?: CalibrationFile) => Promise<Result>,
): Promise<Result> {
  return calibrationFile === undefined ? use() : withCalibrationFile(calibrationFile, use);
}

async function withWork<Result>(
  input: string,
  options: FileOptions,
  finish: Finish<Result>,
): Promise<Result & { warnings: string[] }> {
  const { layerOptions, bits, maxSize, recipe, calibrationText, calibrationTokens } = options;
  // What the options and the config alone show to be wrong is refused before the weights are downloaded.
  const { demand } = readRequest(undefined, { ...layerOptions, bits, maxSize, recipe });
  if (demand === 'required' || (calibrationText ?? calibrationTokens) !== undefined) {
    const config = options.pipelineConfig ? JSON.parse(options.pipelineConfig) : await peekConfig(input, options);
    const isKnown = config || (calibrationText === undefined && !holdsOwnConfig(input));
    if (isKnown) requestFor(input, config && JSON.stringify(config), options);
  }
  return withCalibration(options, (file) =>
    withModel(input, options, (source) => withSource(source, options, file, finish)),
  );
}

export function quantizeFile(input: string, output: string, options: FileOptions): Promise<FileReport> {
  return withWork(input, options, (job, work, importedFrom) => writeModel(output, job, work, importedFrom));
}

/** For a model that another program holds. Its layers go to `addLayer`, and nothing is written. */
export function quantizeHeld(
  model: SourceModel,
  options: FileOptions,
  addLayer: CheckpointSink['addLayer'],
): Promise<{ warnings: string[] }> {
  return withCalibration(options, (file) =>
    withSource(model, options, file, async (_, work) => {
      await work.addLayers({ addLayer }, () => {});
      return {};
    }),
  );
}

/** Writes only the recipe, as JSON. With a method, a width or another tool's model there is none, and it writes nothing. */
export function writeRecipe(input: string, output: string, options: FileOptions): Promise<QuantizeReport> {
  return withWork(input, options, async (_, { recipe, sensitivities, whyUnmeasured }) => {
    if (recipe) await writeAtomically(output, (file) => file.writeFile(`${JSON.stringify(recipe, null, 1)}\n`));
    return { recipe, sensitivities, whyUnmeasured };
  });
}
