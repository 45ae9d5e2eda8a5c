/** Quantizes or converts a checkpoint into one of ours, holding one layer at a time. */

import { isOurCheckpoint } from '../checkpoint/containers/checkpoint-reader.js';
import { type CheckpointSink, writeCheckpoint } from '../checkpoint/containers/checkpoint-writer.js';
import { refuseOverwriting } from '../checkpoint/containers/files.js';
import { foreignMetadata, SHARD_KEY } from '../checkpoint/containers/format.js';
import type { ImportOptions } from '../checkpoint/importers/options.js';
import { openQuantized, type QuantizedModel } from '../checkpoint/quantized-model.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { readScheduler } from '../checkpoint/sources/scheduler-files.js';
import { type SourceModel, type SourceTensor, withModel } from '../checkpoint/sources/source-model.js';
import { readTokenizer } from '../checkpoint/sources/tokenizer-files.js';
import { WeightReader } from '../checkpoint/sources/weight-reader.js';
import { DqError, show, translate, within } from '../core/errors.js';
import { callNative } from '../core/native.js';
import type { CalibrationSource } from '../methods/calibration/statistics.js';
import { configureQuantizer, missingCalibration, type QuantizeOptions } from '../methods/index.js';
import { type CalibrationFile, withCalibrationFile } from './calibration-source.js';
import type { FinishedLayers } from './finished-layers.js';
import { type LayerReport, quantizeLayer } from './layer-quantizer.js';
import { type Plan, type PlannedLayer, planModel, type Selection } from './plan.js';
import { manifestOf, type Shard, shareOf } from './shards.js';
import { meanBitsPerWeight, summarizeLayer, sumOf } from './summary.js';

/** Gives the planned layers in order, for a caller that has quantized them by running the model. */
export type LayerProvider = (name: string) => ReturnType<typeof quantizeLayer>;

export interface ModelOptions extends Selection, HubOptions, ImportOptions {
  layerOptions: QuantizeOptions;
  /** The path of layer inputs or saved statistics. */
  calibration?: string;
  /** Quantizes the layers in place of this module. It runs once the input and the output have been checked. */
  prepareLayers?: (inOtherShards: string[]) => Promise<LayerProvider>;
  /** The same if its config shows that the model needs no data to run. One that is only converted does without it. */
  sampleLayers?: (inOtherShards: string[], config?: string) => Promise<LayerProvider | undefined>;
  /** What those two run the model on, which all shards must agree in. */
  calibrationRun?: { calibration?: string; calibrationTokens?: number };
  /** Writes only this share of the layers, for `mergeShards`. */
  shard?: Shard;
  /** Where slow layers wait until the output is whole. */
  finished?: FinishedLayers;
  /** `fraction` counts the source's bytes; `name` is the tensor in hand. */
  onProgress?: (fraction: number, name: string) => void;
}

export interface ModelReport {
  /** The tool whose layers were converted, if they were not quantized here. */
  importedFrom?: string;
  inputBytes: number;
  outputBytes: number;
  /** Over the quantized layers. */
  bitsPerWeight: number;
  layers: LayerReport[];
  /** How many of them an earlier run had finished. */
  resumedLayers: number;
  keptTensors: number;
  keptBytes: number;
  warnings: string[];
}

/** What goes into the output. */
interface Work {
  layers: {
    name: string;
    bytes: number;
    make(onProgress: (fraction: number) => void): ReturnType<typeof quantizeLayer>;
  }[];
  kept: readonly SourceTensor[];
  /** Those of other shards too. */
  layerNames: string[];
  warnings: string[];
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

/** Every layer that can use calibration data must have some, so that none is worse than the rest unnoticed. */
function matchCalibration(
  plan: Plan<SourceTensor>,
  { file, entries, find }: CalibrationFile,
  { layerOptions, signal }: ModelOptions,
): Map<string, CalibrationSource> {
  const layers = plan.layers.filter(({ treatment }) => treatment === 'quantize');
  const missing = layers.filter(({ name }) => !find(name)).map(({ name }) => name);
  if (missing.length > 0) {
    throw new DqError(
      'DQ_UNMATCHED_KEYS',
      `${show(file.path)} has no inputs for ${show(missing)}; it has ${show(entries.map(({ name }) => name))}. Add them, or --exclude those layers`,
    );
  }
  const used = new Set(plan.layers.map(({ name }) => find(name)));
  const spare = entries.filter((entry) => !used.has(entry)).map(({ name }) => name);
  if (spare.length > 0) plan.warnings.push(`no layer uses the calibration data of ${show(spare)}`);
  const sourceOf = ({ name, weight, transposed }: PlannedLayer<SourceTensor>): [string, CalibrationSource] => {
    try {
      const inFeatures = weight.shape[transposed ? 0 : 1] as number;
      return [name, find(name)?.sourceFor(inFeatures, { seed: layerOptions.seed, signal }) as CalibrationSource];
    } catch (error) {
      throw translate(error, `layer ${show(name)}`);
    }
  };
  return new Map(layers.map(sourceOf));
}

async function quantizing(
  model: SourceModel,
  options: ModelOptions,
  calibration: CalibrationFile | undefined,
): Promise<Work> {
  const { layerOptions, signal } = options;
  const plan = planModel(model.tensors, options);
  checkPlan(plan, model.label);
  const unused = configureQuantizer(layerOptions).calibration === 'unused';
  if (unused && (calibration || options.prepareLayers))
    plan.warnings.push('the method uses no calibration data with these options');
  const sources = calibration && !unused ? matchCalibration(plan, calibration, options) : undefined;
  const own = shareOf(plan.layers, ({ weight }) => weight.bytes, options.shard);
  const others = plan.layers.filter((layer) => !own.includes(layer)).map(({ name }) => name);
  const provide =
    unused || own.length === 0
      ? undefined
      : await (options.prepareLayers ?? options.sampleLayers)?.(others, await model.readConfig());
  if (provide && others.length > 0) {
    plan.warnings.push(
      "this shard was calibrated with the other shards' layers in float, so the merged file will differ from a single run's. With --calibration FILE it does not",
    );
  }
  const reader = new WeightReader();
  const layers = own.map((layer): Work['layers'][number] => ({
    name: layer.name,
    bytes: layer.weight.bytes,
    async make(onProgress) {
      if (provide) return provide(layer.name);
      const { weight, bias } = await within(`layer ${show(layer.name)}`, () => reader.read(layer));
      return quantizeLayer(
        { ...layer, weight, bias },
        { ...layerOptions, signal, onProgress },
        sources?.get(layer.name),
        options.finished,
      );
    },
  }));
  return { layers, kept: plan.kept, layerNames: plan.layers.map(({ name }) => name), warnings: plan.warnings };
}

function converting(model: SourceModel, imported: QuantizedModel, options: ModelOptions): Work {
  const { layerOptions, include, exclude, calibration, prepareLayers } = options;
  if (Object.keys(layerOptions).length > 0 || include || exclude || calibration || prepareLayers) {
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `${show(model.label)} is already quantized by ${imported.format}, and is converted as it is; leave out the method, calibration and layer options`,
    );
  }
  const bytes =
    (sumOf(model.files, ({ size }) => size) - sumOf(imported.otherTensors, (tensor) => tensor.bytes)) /
    imported.layers.length;
  const own = shareOf(imported.layers, () => 1, options.shard);
  const layers = own.map(({ name, read }): Work['layers'][number] => ({
    name,
    bytes,
    make: () =>
      read((description) => {
        callNative((addon) => addon.checkLayer(description));
        return { description, report: summarizeLayer(name, description) };
      }),
  }));
  return { layers, kept: imported.otherTensors, layerNames: imported.layers.map(({ name }) => name), warnings: [] };
}

async function writeWork(
  sink: CheckpointSink,
  work: Work,
  { signal, onProgress }: ModelOptions,
): Promise<LayerReport[]> {
  const total = sumOf([...work.layers, ...work.kept], ({ bytes }) => bytes);
  let done = 0;
  const reports: LayerReport[] = [];
  for (const { name, bytes, make } of work.layers) {
    const { description, report } = await make((fraction) => onProgress?.((done + fraction * bytes) / total, name));
    await sink.addLayer(name, description);
    reports.push(report);
    done += bytes;
    onProgress?.(done / total, name);
  }
  for (const tensor of work.kept) {
    await sink.addTensor(tensor, () => tensor.file.chunks(tensor, signal));
    done += tensor.bytes;
    onProgress?.(done / total, tensor.name);
  }
  return reports;
}

async function writeModel(
  model: SourceModel,
  output: string,
  options: ModelOptions,
  calibration?: CalibrationFile,
): Promise<ModelReport> {
  if (model.files.some(isOurCheckpoint)) {
    throw new DqError('DQ_WRONG_FORMAT', `${show(model.label)} is already quantized; start from the float checkpoint`);
  }
  await refuseOverwriting(
    output,
    [...model.files, ...(calibration ? [calibration.file] : [])].map(({ path }) => path),
  );
  // The one method option that an importer may take.
  const { activationBits, ...others } = options.layerOptions;
  const forImporter = Object.keys(others).length === 0 && (activationBits === 8 || activationBits === 16);
  const imported = await openQuantized(model, forImporter ? { ...options, activationBits } : options);
  const warnings: string[] = [];
  // The layers do not depend on these.
  const leaveOut =
    (what: string) =>
    (error: unknown): undefined => {
      if (!(error instanceof DqError) || error.code === 'DQ_ABORTED') throw error;
      warnings.push(`the ${what} is left out: ${error.message}`);
    };
  const { shard, calibrationRun, signal } = options;
  // The first shard holds all that is not a layer.
  const holdsRest = (shard?.index ?? 0) === 0;
  const config = await (imported ?? model).readConfig();
  const metadata = foreignMetadata(model.files);
  const texts = holdsRest && {
    config,
    tokenizer: await readTokenizer(model).catch(leaveOut('tokenizer')),
    scheduler: await readScheduler(model).catch(leaveOut('scheduler')),
  };
  const extras = { ...texts, metadata, content: shard && ('shard' as const), signal };
  let work!: Work;
  let layers!: LayerReport[];
  // Planned in here, so that an output that cannot be written is known before a long calibration.
  const outputBytes = await writeCheckpoint(output, extras, async (sink) => {
    work = imported
      ? converting(model, imported, forImporter ? { ...options, layerOptions: {} } : options)
      : await quantizing(model, options, calibration);
    if (!holdsRest) work.kept = [];
    if (shard) {
      const { layerOptions, unsignedLayers } = options;
      const manifest = await manifestOf(shard, {
        model: model.files,
        config,
        calibrationFiles: calibration ? [calibration.file] : [],
        calibrationText: calibrationRun?.calibration,
        options: { ...layerOptions, unsignedLayers, calibrationTokens: calibrationRun?.calibrationTokens },
        layerNames: work.layerNames,
      });
      metadata.set(SHARD_KEY, JSON.stringify(manifest));
    }
    layers = await writeWork(sink, work, options);
  });
  await options.finished?.remove();
  return {
    importedFrom: imported?.format,
    inputBytes: sumOf(model.files, ({ size }) => size),
    outputBytes,
    bitsPerWeight: meanBitsPerWeight(layers),
    layers,
    resumedLayers: options.finished?.reused ?? 0,
    keptTensors: work.kept.length,
    keptBytes: sumOf(work.kept, ({ bytes }) => bytes),
    warnings: [...work.warnings, ...warnings],
  };
}

export async function quantizeModel(input: string, output: string, options: ModelOptions): Promise<ModelReport> {
  const { layerOptions, calibration, prepareLayers, sampleLayers } = options;
  // Before any download.
  if (configureQuantizer(layerOptions).calibration === 'required' && !calibration && !prepareLayers && !sampleLayers) {
    throw missingCalibration(layerOptions, 'pass --calibration FILE, or for GPT-2 --calibration-text FILE');
  }
  const run = (file?: CalibrationFile): Promise<ModelReport> =>
    withModel(input, options, (model) => writeModel(model, output, options, file));
  return calibration === undefined ? run() : withCalibrationFile(calibration, run);
}
