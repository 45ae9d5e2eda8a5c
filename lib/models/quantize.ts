/** Reads the options for quantizing a model, and quantizes one that is in memory. */
import { wrongDevice } from '../core/devices.js';
import { DqError, show, translate } from '../core/errors.js';
import { invalid, isRecord, optionalPatterns, wholeNumber } from '../core/options.js';
import { FloatLayer } from '../layers/float-layer.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { configureQuantizer, missingCalibration, type QuantizeOptions } from '../methods/index.js';
import { type Demand, stageOf } from '../methods/method.js';
import { type AttentionCoding, checkAttention } from '../quantize/attention-ranges.js';
import { type ChosenLayer, type LayerInputs, quantizeLayers } from '../quantize/driver.js';
import type { FinishedLayers } from '../quantize/finished-layers.js';
import { optionsFor } from '../quantize/layer-quantizer.js';
import { applySelection, type LayerSetting, parseInclude, type Selection } from '../quantize/selection.js';
import type { CalibrationPlan, Task } from './architecture.js';
import { inputsFromRun } from './calibration-run.js';
import type { LayerRef } from './layout.js';
import { QuantizedAttention } from './quantized-attention.js';
import type { ModelState, NewParts } from './state.js';

const CALIBRATION_TOKENS = 16384;

/** A model's options for quantizing, checked and sorted. */
export interface QuantizeRequest {
  /** The method's, with the signal and the progress callback. */
  layerOptions: QuantizeOptions;
  selection: Selection;
  attention: AttentionCoding | undefined;
  /** What the method and the attention do with calibration data. */
  demand: Demand;
  /** Undefined if the model need not run. */
  calibration: CalibrationPlan | undefined;
}

/** Without a task, the options can ask for no run. */
export function readRequest(task: Task | undefined, options: object): QuantizeRequest {
  if (!isRecord(options)) throw invalid('the options of quantize', 'an object', options);
  const { include, exclude, attentionBits, attentionRanges, calibrationTokens = CALIBRATION_TOKENS, ...rest } = options;
  const layerOptions = Object.fromEntries(
    Object.entries(rest).filter(([name, value]) => value !== undefined && !task?.quantizeOptions.includes(name)),
  );
  const own = ['bias', 'calibration', 'floatCalibration'].find((name) => name in layerOptions);
  if (own)
    throw new DqError(
      'DQ_UNKNOWN_OPTION',
      `a model has its own biases and layer inputs, so it takes no option "${own}"`,
    );

  const attention = checkAttention({ attentionBits, attentionRanges });
  const ofLayers = configureQuantizer(layerOptions).calibration;
  const demand = attention && attention.kind !== 'dynamic' ? 'required' : ofLayers;
  const tokens = wholeNumber('calibrationTokens', calibrationTokens, 0, Number.MAX_SAFE_INTEGER);
  const plan = task?.planCalibration(options, tokens);
  const selection = {
    include: optionalPatterns('include', include as string[] | undefined),
    exclude: optionalPatterns('exclude', exclude as string[] | undefined),
  };
  for (const text of selection.include ?? []) {
    try {
      configureQuantizer(optionsFor({ treatment: 'quantize', ...parseInclude(text).setting }, layerOptions));
    } catch (error) {
      throw translate(error, `include ${show(text)}`);
    }
  }
  return { layerOptions, selection, attention, demand, calibration: demand === 'unused' ? undefined : plan };
}

/** The same for a model in memory, which has no other source of calibration than a run. */
export function readModelRequest(task: Task, options: object): QuantizeRequest {
  const request = readRequest(task, options);
  if (request.demand === 'required' && !request.calibration)
    throw missingCalibration(request.layerOptions, task.calibrationAdvice);
  return request;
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

function chooseLayers(model: ModelState, { selection, layerOptions }: QuantizeRequest): ChosenLayer[] {
  const all = [...model.layout.layers.values()].filter(({ savedShape, window }) => savedShape.length === 2 || window);
  const { settingOf } = applySelection(new Map(all.map(({ name }) => [name, `${name}.weight`])), selection);
  const chosen = all.flatMap((own) => {
    const layer = model.layers.get(own.name);
    const setting = settingOf(own.name, own.treatment);
    return layer instanceof FloatLayer && setting ? [asChosen(own, layer, setting, layerOptions.signal)] : [];
  });
  if (chosen.length > 0) return chosen;
  throw new DqError('DQ_NO_LAYERS', 'every layer of the model is excluded or already quantized');
}

/** Returns what is new. The model stays as it is. */
export async function quantizeChosen(
  model: ModelState,
  chosen: readonly ChosenLayer[],
  request: Pick<QuantizeRequest, 'layerOptions' | 'calibration'> & Partial<QuantizeRequest>,
  finished?: FinishedLayers,
): Promise<NewParts> {
  const { layerOptions, calibration } = request;
  const attention = request.attention && new QuantizedAttention(model.layout, chosen, request.attention);
  const inputs = calibration && (await prepareRun(model, calibration, layerOptions, attention));
  const { signal, onProgress } = stageOf(layerOptions, calibration?.share ?? 0, 1);
  const layers = new Map<string, PackedLayer>();
  await quantizeLayers(chosen, { layerOptions, inputs, finished, signal, onProgress }, async (name, description) => {
    layers.set(name, await PackedLayer.pack(description, signal));
  });
  return { layers, tensors: attention?.tensors };
}

export function quantizeState(model: ModelState, options: object, finished?: FinishedLayers): Promise<NewParts> {
  const request = readModelRequest(model.architecture.task, options);
  checkOnCpu(model);
  return quantizeChosen(model, chooseLayers(model, request), request, finished);
}
