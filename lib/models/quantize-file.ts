/** Quantizes or converts a checkpoint into one of ours. It holds one layer at a time, or one block if the model runs. */
import { isOurCheckpoint } from '../checkpoint/containers/checkpoint-reader.js';
import { type CheckpointSink, writeCheckpoint } from '../checkpoint/containers/checkpoint-writer.js';
import { foreignMetadata, type ModelTexts, SHARD_KEY } from '../checkpoint/containers/format.js';
import { openQuantized, type QuantizedModel } from '../checkpoint/quantized-model.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { peekConfig } from '../checkpoint/sources/locate-model.js';
import { readTextBeside, readTexts } from '../checkpoint/sources/model-texts.js';
import { type SourceModel, type SourceTensor, withModel } from '../checkpoint/sources/source-model.js';
import { featuresOf, readFloatTensor, WeightReader } from '../checkpoint/sources/weight-reader.js';
import { weightCount } from '../core/description.js';
import { DqError, show, translate } from '../core/errors.js';
import { callNative } from '../core/native.js';
import { sumOf } from '../core/sum.js';
import { floatsOf, Tensor } from '../core/tensor.js';
import { missingCalibration, type QuantizeOptions } from '../methods/index.js';
import type { AttentionOptions } from '../quantize/attention-options.js';
import { type CalibrationFile, inputsFromFile, withCalibrationFile } from '../quantize/calibration-source.js';
import { type ChosenLayer, quantizeLayers } from '../quantize/driver.js';
import type { FinishedLayers } from '../quantize/finished-layers.js';
import type { LayerReport } from '../quantize/layer-quantizer.js';
import { type Plan, parameterCount, planModel } from '../quantize/plan.js';
import { parseInclude, type Selection } from '../quantize/selection.js';
import { manifestOf, type Shard, shareOf } from '../quantize/shards.js';
import { meanBitsPerWeight, summarizeLayer } from '../quantize/summary.js';
import type { Task } from './architecture.js';
import { LayoutBuilder } from './layout.js';
import { needConfig, readArchitecture, streamState } from './load.js';
import { prepareRun, type QuantizeRequest, readRequest } from './quantize.js';
import { QuantizedAttention } from './quantized-attention.js';
import { architectureOf, findArchitecture } from './registry.js';
import type { Blueprint } from './state.js';

export interface FileOptions extends Selection, AttentionOptions, HubOptions {
  layerOptions: QuantizeOptions;
  /** The path of layer inputs or saved statistics. */
  calibrationFile?: string;
  /** The text to run a language model on. */
  calibrationText?: string;
  calibrationTokens?: number;
  unsignedLayers?: readonly string[];
  /** Writes only this share of the layers, for `mergeShards`. */
  shard?: Shard;
  /** Where slow layers wait until the output is whole. */
  finished?: FinishedLayers;
  /** `name` is the layer or tensor in hand. */
  onProgress?: (fraction: number, name: string) => void;
}

export interface FileReport {
  /** The tool whose layers were converted, if they were not quantized here. */
  importedFrom?: string;
  inputBytes: number;
  outputBytes: number;
  /** Over the quantized layers. */
  bitsPerWeight: number;
  /** The share of the source's parameters that are weights of quantized layers, in all shards. */
  coverage: number;
  layers: LayerReport[];
  /** How many of them an earlier run had finished. */
  resumedLayers: number;
  keptTensors: number;
  keptBytes: number;
  warnings: string[];
}

interface Job extends FileOptions {
  source: SourceModel;
  config: string | undefined;
  texts: ModelTexts;
  calibration: CalibrationFile | undefined;
  warn(warning: string): void;
}

/** What goes into the output. */
interface Work {
  /** Those of other shards too. */
  layerNames: string[];
  /** In the source, of this shard's layers. */
  layerBytes: number;
  kept: readonly SourceTensor[];
  coverage(layers: readonly LayerReport[]): number;
  addLayers(sink: CheckpointSink, onProgress: NonNullable<FileOptions['onProgress']>): Promise<LayerReport[]>;
  /** Tensors that are new, or that stand in for kept ones. They are known once the layers are done. */
  madeTensors?(): Promise<ReadonlyMap<string, Tensor>>;
}

/** Throws if the options ask for a run that this model cannot make, or for none where the method needs one. */
function requestFor(label: string, config: string | undefined, options: FileOptions): QuantizeRequest {
  const {
    layerOptions,
    include,
    exclude,
    attentionBits,
    attentionRanges,
    calibrationFile,
    calibrationText,
    calibrationTokens,
  } = options;
  const own = { ...layerOptions, include, exclude, attentionBits, attentionRanges, calibrationTokens };
  const mustRun = calibrationText !== undefined || readRequest(undefined, own).attention !== undefined;
  const task: Task | undefined = (mustRun ? architectureOf(needConfig(label, config)) : findArchitecture(config))?.task;
  if (calibrationText !== undefined && !task?.quantizeOptions.includes('calibration'))
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `a ${task?.name} is calibrated on its own runs; leave out --calibration-text`,
    );
  const request = readRequest(task, { ...own, calibration: calibrationText });
  if (calibrationTokens && calibrationText === undefined && (calibrationFile !== undefined || !task?.hasTimesteps))
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      '--calibration-tokens needs --calibration-text, or a model that is calibrated on its own runs',
    );
  if (calibrationFile === undefined) {
    if (request.demand !== 'required' || request.calibration) return request;
    const remedy = task?.hasTimesteps
      ? task.calibrationAdvice
      : 'pass --calibration FILE, or for a language model --calibration-text FILE';
    throw missingCalibration(layerOptions, remedy);
  }
  if (request.attention && request.attention.kind !== 'dynamic')
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      "static attentionRanges come from the model's own runs; leave out --calibration",
    );
  return { ...request, calibration: undefined };
}

/** The layout of a float model. Unless it `isNeeded`, a model that has none is left to the rules by name. */
export function blueprintOf(
  { label, tensors }: SourceModel,
  config: string | undefined,
  isNeeded: boolean,
  warn?: (warning: string) => void,
): Blueprint | undefined {
  const architecture = findArchitecture(config);
  try {
    return architecture && readArchitecture(architecture, config as string)(new LayoutBuilder(tensors));
  } catch (error) {
    if (isNeeded || !(error instanceof DqError)) throw translate(error, show(label));
    // A file that holds only a part of its model is no cause for a warning.
    if (error.code === 'DQ_UNSUPPORTED')
      warn?.(`the layers are quantized, but the model will not run here: ${error.message}`);
    return undefined;
  }
}

function checkPlan(plan: Plan<SourceTensor>, input: string): void {
  if (plan.layers.length === 0) {
    const matrices = plan.kept.filter(({ shape }) => shape.length === 2).map(({ name }) => name);
    throw new DqError(
      'DQ_NO_LAYERS',
      `no layer of ${show(input)} is selected; choose among its matrices ${show(matrices)} with --include, such as --include "*"`,
    );
  }
  for (const layer of plan.layers) WeightReader.check(layer);
}

function quantizing(job: Job): Work {
  const { source, config, calibration: file, shard, finished, signal, warn } = job;
  const request = requestFor(source.label, config, job);
  const { layerOptions, calibration } = request;
  const isNeeded = Boolean(calibration ?? request.attention ?? findArchitecture(config)?.needsLayout);
  const blueprint = blueprintOf(source, config, isNeeded, warn);
  const plan = planModel(source.tensors, request.selection, blueprint?.layout.layers);
  checkPlan(plan, source.label);
  plan.warnings.forEach(warn);
  if (request.demand === 'unused' && (file || job.calibrationText !== undefined))
    warn('the method uses no calibration data with these options');

  const reader = new WeightReader(config);
  const all = plan.layers.map((layer): ChosenLayer & { bytes: number } => {
    const [outFeatures, inFeatures] = featuresOf(layer);
    return {
      ...layer,
      outFeatures,
      inFeatures,
      bytes: layer.weight.bytes / (layer.expert === undefined ? 1 : (layer.weight.shape[0] as number)),
      read: () => reader.read(layer),
    };
  });
  const own = shareOf(all, ({ bytes }) => bytes, shard);
  const fromFile =
    file && request.demand !== 'unused'
      ? inputsFromFile(file, all, { seed: layerOptions.seed, signal }, warn)
      : undefined;
  const attention = blueprint && request.attention && new QuantizedAttention(blueprint.layout, all, request.attention);
  if (calibration && own.length > 0 && own.length < all.length)
    warn(
      "this shard was calibrated with the other shards' layers in float, so the merged file will differ from a single run's. With --calibration FILE it does not",
    );

  return {
    layerNames: all.map(({ name }) => name),
    layerBytes: sumOf(own, ({ bytes }) => bytes),
    kept: plan.kept,
    coverage: () => plan.coverage,
    async addLayers(sink, report) {
      const share = calibration?.share ?? 0;
      let inputs = fromFile;
      if (blueprint && calibration && (own.length > 0 || attention?.isWaiting)) {
        const model = await streamState(source, blueprint, job.texts, signal);
        const onProgress = (fraction: number): void => report(fraction, 'calibration data');
        inputs = await prepareRun(model, calibration, { ...layerOptions, signal, onProgress }, attention);
      }
      const onProgress = (fraction: number, name: string): void => report(share + (1 - share) * fraction, name);
      return quantizeLayers(own, { layerOptions, inputs, finished, signal, onProgress }, sink.addLayer);
    },
    async madeTensors() {
      const made = new Map(attention?.tensors);
      // The file holds them as the model runs and tunes them, like one from `save`.
      for (const stored of plan.kept.filter(({ name }) => blueprint?.layout.tensors.get(name)?.isF32))
        made.set(stored.name, Tensor.from(floatsOf(await readFloatTensor(stored)), stored.shape));
      return made;
    },
  };
}

function converting(imported: QuantizedModel, job: Job): Work {
  const { source, layerOptions, include, exclude, calibration, calibrationText, attentionBits = 16, shard } = job;
  if (
    Object.keys(layerOptions).length > 0 ||
    include ||
    exclude ||
    calibration ||
    calibrationText !== undefined ||
    attentionBits !== 16
  ) {
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `${show(source.label)} is already quantized by ${imported.format}, and is converted as it is; leave out the method, calibration and layer options`,
    );
  }
  const own = shareOf(imported.layers, () => 1, shard);
  const allBytes = sumOf(source.files, ({ size }) => size) - sumOf(imported.otherTensors, ({ bytes }) => bytes);
  return {
    layerNames: imported.layers.map(({ name }) => name),
    layerBytes: (allBytes * own.length) / imported.layers.length,
    kept: imported.otherTensors,
    coverage(layers) {
      // A shard has seen only its own layers, which stand for the others.
      const weights = (sumOf(layers, weightCount) * imported.layers.length) / (layers.length || 1);
      return (
        weights / (weights + parameterCount(new Map(imported.otherTensors.map((tensor) => [tensor.name, tensor]))) || 1)
      );
    },
    async addLayers(sink, onProgress) {
      const reports: LayerReport[] = [];
      for (const { name, read } of own) {
        const description = await read((unchecked) => {
          callNative((addon) => addon.checkLayer(unchecked));
          return unchecked;
        });
        await sink.addLayer(name, description);
        onProgress(reports.push(summarizeLayer(name, description)) / own.length, name);
      }
      return reports;
    },
  };
}

async function writeWork(
  sink: CheckpointSink,
  work: Work,
  holdsRest: boolean,
  { signal, onProgress }: Job,
): Promise<Pick<FileReport, 'layers' | 'keptTensors' | 'keptBytes'>> {
  const kept = holdsRest ? work.kept : [];
  const total = work.layerBytes + sumOf(kept, ({ bytes }) => bytes);
  const layers = await work.addLayers(sink, (fraction, name) =>
    onProgress?.((fraction * work.layerBytes) / (total || 1), name),
  );
  const made = (holdsRest && (await work.madeTensors?.())) || new Map<string, Tensor>();
  const copied = kept.filter(({ name }) => !made.has(name));
  let done = total - sumOf(copied, ({ bytes }) => bytes);
  for (const [name, tensor] of made) await sink.addArray(name, tensor);
  for (const tensor of copied) {
    await sink.addTensor(tensor, () => tensor.file.chunks(tensor, signal));
    done += tensor.bytes;
    onProgress?.(done / total, tensor.name);
  }
  const keptBytes = sumOf(copied, ({ bytes }) => bytes) + sumOf([...made.values()], ({ data }) => data.byteLength);
  return { layers, keptTensors: copied.length + made.size, keptBytes };
}

async function writeModel(
  source: SourceModel,
  output: string,
  options: FileOptions,
  calibration?: CalibrationFile,
): Promise<FileReport> {
  if (source.files.some(isOurCheckpoint))
    throw new DqError('DQ_WRONG_FORMAT', `${show(source.label)} is already quantized; start from the float checkpoint`);
  const calibrationFiles = calibration ? [calibration.file] : [];
  const {
    layerOptions,
    unsignedLayers,
    calibrationText,
    calibrationTokens,
    attentionBits,
    attentionRanges,
    shard,
    signal,
  } = options;
  // This is the one method option that an importer may take.
  const { activationBits, ...others } = layerOptions;
  const forImporter = Object.keys(others).length === 0 && (activationBits === 8 || activationBits === 16);
  const imported = await openQuantized(source, { unsignedLayers, signal, ...(forImporter && { activationBits }) });

  const warnings: string[] = [];
  const warn = (warning: string): void => void warnings.push(warning);
  const config = await (imported ?? source).readConfig();
  const texts = await readTexts(
    (name) => readTextBeside(source, name),
    warn,
    // Without its scheduler, a model that runs here would be sampled by the wrong one.
    findArchitecture(config)?.task.hasTimesteps ? ['scheduler'] : calibrationText === undefined ? [] : ['tokenizer'],
  );
  const job = { ...options, source, config, texts, calibration, warn };
  const work = imported ? converting(imported, forImporter ? { ...job, layerOptions: {} } : job) : quantizing(job);

  const metadata = foreignMetadata(source.files);
  if (shard) {
    const attention = attentionBits === 16 ? {} : { attentionBits, attentionRanges };
    const widths = options.include?.filter((text) => parseInclude(text).setting);
    const agreed = {
      ...layerOptions,
      ...attention,
      ...(widths?.length && { widths }),
      unsignedLayers,
      calibrationTokens,
    };
    const inputs = {
      model: source.files,
      config,
      calibrationFiles,
      calibrationText,
      options: agreed,
      layerNames: work.layerNames,
    };
    metadata.set(SHARD_KEY, JSON.stringify(await manifestOf(shard, inputs)));
  }
  // The first shard holds all that is not a layer.
  const holdsRest = (shard?.index ?? 0) === 0;
  const extras = {
    ...(holdsRest && { config, texts }),
    metadata,
    content: shard && ('shard' as const),
    sortsLayers: !imported,
    signal,
  };
  let written!: Awaited<ReturnType<typeof writeWork>>;
  const outputBytes = await writeCheckpoint(output, extras, async (sink) => {
    written = await writeWork(sink, work, holdsRest, job);
  });
  await options.finished?.remove();
  return {
    importedFrom: imported?.format,
    inputBytes: sumOf(source.files, ({ size }) => size),
    outputBytes,
    bitsPerWeight: meanBitsPerWeight(written.layers),
    coverage: work.coverage(written.layers),
    ...written,
    resumedLayers: options.finished?.reused ?? 0,
    warnings,
  };
}

export async function quantizeFile(input: string, output: string, options: FileOptions): Promise<FileReport> {
  const { layerOptions, calibrationFile, calibrationText, calibrationTokens } = options;
  // What the options and the config alone show to be wrong is refused before the weights are downloaded.
  const { demand } = readRequest(undefined, layerOptions);
  if (demand === 'required' || (calibrationText ?? calibrationTokens) !== undefined) {
    const config = await peekConfig(input, options);
    if (config || calibrationText === undefined) requestFor(input, config && JSON.stringify(config), options);
  }
  const run = (file?: CalibrationFile): Promise<FileReport> =>
    withModel(input, options, (source) => writeModel(source, output, options, file));
  return calibrationFile === undefined ? run() : withCalibrationFile(calibrationFile, run);
}
