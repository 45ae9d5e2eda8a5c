/** Quantizes a float checkpoint. It holds one layer at a time, one block if the model runs, or all of it to measure it. */
import { foreignMetadata } from '../checkpoint/containers/format.js';
import { openQuantized, type QuantizedModel } from '../checkpoint/quantized-model.js';
import { type SourceModel, type SourceTensor, withModel } from '../checkpoint/sources/source-model.js';
import { featuresOf, readFloatTensor, WeightReader } from '../checkpoint/sources/weight-reader.js';
import { sampleWeights } from '../checkpoint/sources/weight-samples.js';
import type { Description } from '../core/description.js';
import { elementCount } from '../core/dtype.js';
import { DqError, show, translate } from '../core/errors.js';
import { sumOf } from '../core/sum.js';
import { floatsOf, Tensor } from '../core/tensor.js';
import { missingCalibration } from '../methods/index.js';
import { isCalibrated } from '../quantize/attention-ranges.js';
import { inputsFromFile } from '../quantize/calibration-source.js';
import { type ChosenLayer, quantizeLayers } from '../quantize/driver.js';
import { frameBytes, tensorBytes } from '../quantize/file-size.js';
import type { LayerReport } from '../quantize/layer-quantizer.js';
import { isMask, type Plan, parameterCount, planModel, withSettings } from '../quantize/plan.js';
import { settingOf } from '../quantize/recipe.js';
import { shareOf } from '../quantize/shards.js';
import type { Task } from './architecture.js';
import { isWithinEffort } from './effort.js';
import type { FileOptions, Job, Work } from './file-job.js';
import { LayoutBuilder } from './layout.js';
import { loadFloatState, needConfig, readArchitecture, streamQuantized, streamState } from './load.js';
import { type Inventory, judge, type Planned, planLayers, takesAllLayers, withinEffort } from './planning.js';
import { prepareRun } from './quantize.js';
import { QuantizedAttention } from './quantized-attention.js';
import { architectureOf, findArchitecture } from './registry.js';
import { type QuantizeRequest, readRequest } from './request.js';
import { type Blueprint, disposeState, type ModelState, withParts } from './state.js';

/** Throws if the options ask for a run that this model cannot make, or for none where the method needs one. */
export function requestFor(label: string, config: string | undefined, options: FileOptions): QuantizeRequest {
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
  const { bits, maxSize, recipe } = options;
  const own = {
    ...layerOptions,
    bits,
    maxSize,
    recipe,
    include,
    exclude,
    attentionBits,
    attentionRanges,
    calibrationTokens,
  };
  const mustRun = calibrationText !== undefined || readRequest(undefined, own).attention !== undefined;
  const task: Task | undefined = (mustRun ? architectureOf(needConfig(label, config)) : findArchitecture(config))?.task;
  if (calibrationText !== undefined && !task?.quantizeOptions.includes('calibration'))
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `a ${task?.name} is calibrated on its own runs; leave out --calibration-text`,
    );
  const request = readRequest(task, { ...own, calibration: calibrationText });
  if (options.run)
    return request.demand === 'unused' ? request : { ...request, calibration: options.run, mustCalibrate: true };
  if (calibrationTokens && calibrationText === undefined && (calibrationFile !== undefined || !task))
    throw new DqError('DQ_INVALID_ARGUMENT', '--calibration-tokens needs a model that runs here, and no --calibration');
  if (calibrationFile === undefined) {
    if (request.demand !== 'required' || request.calibration) return request;
    const remedy =
      task?.calibrationAdvice ?? 'pass --calibration FILE, or for a language model --calibration-text FILE';
    throw missingCalibration(layerOptions, remedy);
  }
  if (isCalibrated(request.attention))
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
  if (plan.layers.every(({ isOptional }) => isOptional)) {
    const matrices = [...plan.kept, ...plan.layers.map(({ weight }) => weight)]
      .filter(({ shape }) => shape.length === 2)
      .map(({ name }) => name);
    throw new DqError(
      'DQ_NO_LAYERS',
      `no layer of ${show(input)} is selected; choose among its matrices ${show(matrices)} with --include, such as --include "*"`,
    );
  }
  for (const layer of plan.layers) WeightReader.check(layer);
}

/** The float model, which is read once: whole if anything has asked for that, and else a block at a time. */
class FloatModel implements Disposable {
  readonly #job: Job;
  readonly #blueprint: Blueprint | undefined;
  #state: ModelState | undefined;

  constructor(job: Job, blueprint: Blueprint | undefined) {
    this.#job = job;
    this.#blueprint = blueprint;
  }

  async open(isWhole = false): Promise<ModelState> {
    const { source, texts, signal } = this.#job;
    this.#state ??= await (isWhole ? loadFloatState : streamState)(source, this.#blueprint as Blueprint, texts, signal);
    return this.#state;
  }

  [Symbol.dispose](): void {
    this.#state?.streamed?.release();
    if (this.#state) disposeState(this.#state);
  }
}

function inventoryOf(
  { layers, kept }: Plan<SourceTensor>,
  { source, config, texts }: Job,
  blueprint: Blueprint | undefined,
): Inventory {
  const bytesOf = (tensor: SourceTensor | undefined, isF32 = false): number =>
    tensor ? tensorBytes({ ...tensor, bytes: Math.max(tensor.bytes, isF32 ? 4 * elementCount(tensor.shape) : 0) }) : 0;
  const candidates = layers.map((layer) => {
    const [outFeatures, inFeatures] = featuresOf(layer);
    return {
      ...layer,
      outFeatures,
      inFeatures,
      floatBytes: layer.expert === undefined ? bytesOf(layer.weight) + bytesOf(layer.scale) : undefined,
    };
  });
  const ofBiases = sumOf(candidates, ({ name, bias, outFeatures }) => {
    const size = bias?.dtype.endsWith('F16') ? 2 : bias?.dtype === 'F64' ? 8 : 4;
    return bias ? tensorBytes({ name: `${name}.bias`, shape: [outFeatures], bytes: size * outFeatures }) : 0;
  });
  const ofKept = sumOf(kept, (tensor) => bytesOf(tensor, blueprint?.layout.tensors.get(tensor.name)?.isF32));
  return {
    candidates,
    otherBytes: frameBytes(config, texts, foreignMetadata(source.files)) + ofKept + ofBiases,
    parameters: parameterCount(source.tensors),
  };
}

async function planFile(
  job: Job,
  request: QuantizeRequest,
  blueprint: Blueprint | undefined,
  float: FloatModel,
): Promise<[Plan<SourceTensor>, Planned?]> {
  const { source, signal, onProgress } = job;
  const plan = planModel(source.tensors, request.selection, blueprint?.layout.layers, takesAllLayers(request));
  checkPlan(plan, source.label);
  plan.warnings.forEach(job.warn);
  for (const layer of plan.layers) {
    if (!blueprint?.layout.layers.has(layer.name)) Object.assign(layer, job.formOf?.(layer.name));
    if (layer.treatment === 'weight-only' && job.modulationBits) layer.weightBits ??= job.modulationBits;
  }
  if (request.choosing === undefined) return [plan];
  if (takesAllLayers(request)) plan.kept = plan.kept.filter((tensor) => !isMask(tensor));
  const layerOptions = {
    ...request.layerOptions,
    signal,
    onProgress: (fraction: number) => onProgress?.(fraction, 'measuring'),
  };
  const planned = await planLayers(inventoryOf(plan, job, blueprint), { ...request, layerOptions }, blueprint, () =>
    float.open(true),
  );
  const settings = new Map(planned.recipe.layers.map((entry) => [entry.name, settingOf(entry)]));
  // A recipe that names nothing outside the blocks was made without a budget, and its file has the masks.
  const hadBudget =
    request.choosing.budget || plan.layers.some(({ name, isOptional }) => isOptional && settings.has(name));
  if (!hadBudget)
    plan.kept.push(...[...source.tensors.values()].filter((tensor) => isMask(tensor) && !plan.kept.includes(tensor)));
  return [withSettings(plan, settings), planned];
}

function workFor(
  job: Job,
  request: QuantizeRequest,
  blueprint: Blueprint | undefined,
  float: FloatModel,
  plan: Plan<SourceTensor>,
  planned?: Planned,
): Work {
  const { config, calibration: file, shard, finished, signal, warn } = job;
  const { layerOptions } = request;
  const { calibration = request.calibration, warnings: _warnings, ...chosen } = planned ?? ({} as Partial<Planned>);
  const reader = new WeightReader(config);
  const measures = job.skipsQuality ? undefined : blueprint?.architecture.task.measures;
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
  const attention = blueprint && new QuantizedAttention(blueprint.layout, all, request.attention, planned?.recipe);
  // A layer is calibrated behind the quantized ones before it. A shard of a small model therefore makes them all, and
  // every run writes them by name, so that the merged file is a single run's.
  const makesAll = Boolean(planned && calibration && blueprint && isWithinEffort(blueprint.layout));
  if (calibration && !makesAll && own.length > 0 && own.length < all.length)
    warn(
      "this shard was calibrated with the other shards' layers in float, so the merged file will differ from a single run's. With --calibration FILE it does not",
    );

  return {
    ...chosen,
    layerNames: all.map(({ name }) => name),
    layerBytes: sumOf(own, ({ bytes }) => bytes),
    kept: plan.kept,
    coverage: () => plan.coverage,
    // A budget has no bytes to spare.
    sampleSource:
      request.choosing?.budget || plan.layers.some(({ isOptional }) => isOptional)
        ? undefined
        : () => sampleWeights(plan.layers),
    async addLayers(sink, report) {
      const start = calibration?.share ?? 0;
      const progress = { onProgress: (fraction: number): void => report(fraction, 'calibration data') };
      let inputs = fromFile;
      if (blueprint && calibration && (own.length > 0 || attention?.isWaiting))
        inputs = await prepareRun(
          await float.open(calibration.needsWholeModel),
          calibration,
          { ...layerOptions, signal, ...progress },
          attention,
        );
      const onProgress = (fraction: number, name: string): void => report(start + (1 - start) * fraction, name);
      const options = { layerOptions, inputs, finished, signal, onProgress };
      if (!makesAll || !inputs) return quantizeLayers(own, options, sink.addLayer);
      const made = new Map<string, Description>();
      const reports = await quantizeLayers(all, options, async (name, description) => void made.set(name, description));
      for (const { name } of own) await sink.addLayer(name, made.get(name) as Description);
      return own.map((layer) => reports[all.indexOf(layer)] as LayerReport);
    },
    async madeTensors() {
      const made = new Map(attention?.tensors);
      // The file holds them as the model runs and tunes them, like one from `save`.
      for (const stored of plan.kept.filter(({ name }) => blueprint?.layout.tensors.get(name)?.isF32))
        made.set(stored.name, Tensor.from(floatsOf(await readFloatTensor(stored)), stored.shape));
      return made;
    },
    judge:
      measures &&
      ((output) =>
        judge(request, () =>
          withModel(output, { signal }, async (written) => {
            const exact = await float.open();
            const layers = (await openQuantized(written, { signal })) as QuantizedModel;
            const quantized = withParts(streamQuantized(exact, layers, signal), { tensors: attention?.tensors });
            return measures.qualityOf(quantized, exact, signal).finally(() => quantized.streamed?.release());
          }),
        )),
    [Symbol.dispose]: () => float[Symbol.dispose](),
  };
}

export async function quantizing(job: Job): Promise<Work> {
  const { source, config, warn } = job;
  const asked = requestFor(source.label, config, job);
  const isNeeded = Boolean(
    (asked.mustCalibrate && asked.calibration) || asked.attention || findArchitecture(config)?.needsLayout,
  );
  const blueprint = blueprintOf(source, config, isNeeded, warn);
  const request = withinEffort(asked, blueprint);
  const float = new FloatModel(job, blueprint);
  try {
    const [plan, planned] = await planFile(job, request, blueprint, float);
    if (request.demand === 'unused' && (job.calibration || job.run || job.calibrationText !== undefined))
      warn('the method uses no calibration data with these options');
    return workFor(job, request, blueprint, float, plan, planned);
  } catch (error) {
    float[Symbol.dispose]();
    throw error;
  }
}
