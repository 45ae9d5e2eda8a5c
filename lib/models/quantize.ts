/** Quantizes a model that is in memory. */
import { RECIPE_KEY } from '../checkpoint/containers/format.js';
import { byName } from '../checkpoint/names.js';
import { weightCount } from '../core/description.js';
import { wrongDevice } from '../core/devices.js';
import { DqError } from '../core/errors.js';
import { sumOf } from '../core/sum.js';
import { FloatLayer } from '../layers/float-layer.js';
import { PackedLayer } from '../layers/packed-layer.js';
import type { Transform } from '../methods/basis.js';
import { missingCalibration, type QuantizeOptions } from '../methods/index.js';
import { stageOf } from '../methods/method.js';
import type { Candidate } from '../quantize/allocation.js';
import { type ChosenLayer, type LayerInputs, quantizeLayers } from '../quantize/driver.js';
import { frameBytes, tensorBytes } from '../quantize/file-size.js';
import type { FinishedLayers } from '../quantize/finished-layers.js';
import { isWorthABudget } from '../quantize/layer-rules.js';
import { settingOf } from '../quantize/recipe.js';
import type { QuantizeReport, Recipe } from '../quantize/reports.js';
import { applySelection, type LayerSetting } from '../quantize/selection.js';
import type { CalibrationPlan } from './architecture.js';
import { inputsFromRun } from './calibration-run.js';
import type { LayerRef } from './layout.js';
import { type Inventory, judge, planLayers, takesAllLayers, withinEffort } from './planning.js';
import { QuantizedAttention } from './quantized-attention.js';
import { type QuantizeRequest, readRequest } from './request.js';
import { disposeState, isQuantized, type ModelState, type NewParts, storedTensorsOf, withParts } from './state.js';

/** A quantized layer's tensors and attributes take less of a header than this. */
const PACKED_HEADER_BYTES = 4096;

export interface QuantizeExtras {
  finished?: FinishedLayers;
  /** For a caller that goes on to measure the result itself. */
  skipsQuality?: boolean;
  /** By layer: those that were trained beforehand. */
  transforms?: ReadonlyMap<string, Transform>;
}

/** Gathers the data for the run that a request asks for. */
export async function prepareRun(
  model: ModelState,
  { share, gather }: CalibrationPlan,
  layerOptions: QuantizeOptions,
  attention?: QuantizedAttention,
): Promise<LayerInputs> {
  const { seed = 0, signal, onProgress } = stageOf(layerOptions, 0, share);
  return inputsFromRun(model, await gather(model, { seed, signal, onProgress }), layerOptions, attention);
}

export function checkOnCpu({ device }: ModelState): void {
  if (device !== 'cpu') throw wrongDevice('a model to be quantized', device, 'cpu');
}

export function asChosen(own: LayerRef, layer: FloatLayer, setting: LayerSetting, signal?: AbortSignal): ChosenLayer {
  return { ...own, ...setting, read: async () => ({ weight: await layer.weight(signal), bias: layer.bias }) };
}

function candidatesOf(model: ModelState, request: QuantizeRequest): Candidate[] {
  const all = [...model.layout.layers.values()].filter(({ savedShape, window }) => savedShape.length === 2 || window);
  const { settingOf: selected, isExcluded } = applySelection(
    new Map(all.map(({ name }) => [name, `${name}.weight`])),
    request.selection,
  );
  const candidates = all.flatMap(({ name, outFeatures, inFeatures, window, treatment, savedShape }) => {
    const layer = model.layers.get(name);
    const usual = selected(name, treatment);
    const isOptional = !usual && takesAllLayers(request) && !isExcluded(name) && isWorthABudget(savedShape);
    const setting = isOptional ? ({ treatment: 'embedding' } as const) : usual;
    if (!(layer instanceof FloatLayer && setting)) return [];
    return [
      { name, outFeatures, inFeatures, window, ...setting, isOptional, floatBytes: floatWeightBytes(name, layer) },
    ];
  });
  if (candidates.some(({ isOptional }) => !isOptional)) return candidates.sort(byName);
  throw new DqError('DQ_NO_LAYERS', 'every layer of the model is excluded or already quantized');
}

function floatWeightBytes(name: string, { attributes, dtype }: FloatLayer): number {
  const { outFeatures, inFeatures } = attributes;
  return tensorBytes({
    name: `${name}.weight`,
    shape: [outFeatures, inFeatures, 10, 10],
    bytes: weightCount(attributes) * (dtype === 'f32' ? 4 : 2),
  });
}

/** Of the file that `save` writes. */
function inventoryOf(model: ModelState, candidates: readonly Candidate[]): Inventory {
  const names = new Set(candidates.map(({ name }) => name));
  const tensors = storedTensorsOf(model);
  let otherBytes = frameBytes(model.config, model.texts, model.metadata);
  for (const [name, layer] of model.layers) {
    if (layer instanceof PackedLayer) otherBytes += layer.storedBytes + PACKED_HEADER_BYTES;
    else if (!names.has(name)) otherBytes += floatWeightBytes(name, layer);
    if (layer instanceof FloatLayer && layer.bias) tensors.push([`${name}.bias`, layer.bias]);
  }
  return {
    candidates,
    otherBytes:
      otherBytes + sumOf(tensors, ([name, { shape, data }]) => tensorBytes({ name, shape, bytes: data.byteLength })),
    parameters:
      sumOf([...model.layers.values()], ({ attributes }) => weightCount(attributes)) +
      sumOf(tensors, ([, { data }]) => data.length),
  };
}

/** Returns what is new. The model stays as it is. */
export async function quantizeChosen(
  model: ModelState,
  chosen: readonly ChosenLayer[],
  request: Pick<QuantizeRequest, 'layerOptions' | 'calibration'> & Partial<QuantizeRequest> & { recipe?: Recipe },
  finished?: FinishedLayers,
): Promise<NewParts> {
  const { layerOptions, calibration } = request;
  const attention = new QuantizedAttention(model.layout, chosen, request.attention, request.recipe);
  const inputs = calibration && (await prepareRun(model, calibration, layerOptions, attention));
  const { signal, onProgress } = stageOf(layerOptions, calibration?.share ?? 0, 1);
  const layers = new Map<string, PackedLayer>();
  await quantizeLayers(chosen, { layerOptions, inputs, finished, signal, onProgress }, async (name, description) => {
    layers.set(name, await PackedLayer.pack(description, signal));
  });
  return { layers, tensors: attention.tensors };
}

export async function quantizeState(
  model: ModelState,
  options: object,
  { finished, skipsQuality, transforms }: QuantizeExtras = {},
): Promise<{ parts: NewParts; report: QuantizeReport }> {
  const { task } = model.architecture;
  const request = withinEffort(readRequest(task, options), model);
  const { layerOptions } = request;
  if (request.demand === 'required' && !request.calibration)
    throw missingCalibration(layerOptions, task.calibrationAdvice);
  checkOnCpu(model);
  const candidates = candidatesOf(model, request);
  const planned =
    request.choosing && (await planLayers(inventoryOf(model, candidates), request, model, async () => model));
  const { calibration = request.calibration, done = 0, ...report } = planned ?? { warnings: [] };

  const settings =
    planned?.recipe.layers.map((entry) => [entry.name, settingOf(entry)] as const) ??
    candidates.map((each) => [each.name, each] as const);
  const chosen = settings.flatMap(([name, setting]) => {
    if (!setting) return [];
    const own = model.layout.layers.get(name) as LayerRef;
    const layer = asChosen(own, model.layers.get(name) as FloatLayer, setting, layerOptions.signal);
    return [{ ...layer, transform: transforms?.get(name) }];
  });
  const parts = await quantizeChosen(
    model,
    chosen,
    { ...request, recipe: planned?.recipe, calibration, layerOptions: stageOf(layerOptions, done, 1) },
    finished,
  );
  // What was quantized before is in no recipe, and has no float model here to compare with.
  if (isQuantized(model)) return { parts, report };
  if (planned) parts.metadata = [[RECIPE_KEY, JSON.stringify(planned.recipe)]];
  const { measures } = task;
  if (skipsQuality || !measures) return { parts, report };
  try {
    return {
      parts,
      report: {
        ...report,
        ...(await judge(request, () => measures.qualityOf(withParts(model, parts), model, layerOptions.signal))),
      },
    };
  } catch (error) {
    disposeState({ layers: new Map(parts.layers) });
    throw error;
  }
}
