/** Reads the options for quantizing a model. */
import { DqError, show, translate } from '../core/errors.js';
import { invalid, isRecord, optionalPatterns, wholeNumber } from '../core/options.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import type { Demand } from '../methods/method.js';
import { type AttentionCoding, checkAttention, isCalibrated } from '../quantize/attention-ranges.js';
import { type Budget, checkBudget } from '../quantize/budget.js';
import { optionsFor } from '../quantize/layer-quantizer.js';
import { checkRecipe } from '../quantize/recipe.js';
import type { Recipe } from '../quantize/reports.js';
import { parseInclude, type Selection } from '../quantize/selection.js';
import type { CalibrationPlan, Task } from './architecture.js';

/** What holds where each layer's method and widths are chosen for it. */
export interface Choosing {
  budget: Budget | undefined;
  /** The choices of an earlier run. */
  recipe: Recipe | undefined;
}

/** A model's options for quantizing, checked and sorted. */
export interface QuantizeRequest {
  /** The method's, with the signal and the progress callback. */
  layerOptions: QuantizeOptions;
  selection: Selection;
  attention: AttentionCoding | undefined;
  /** Whether the options leave attention to the recipe. */
  isAttentionFree: boolean;
  /** What the method and the attention do with calibration data. */
  demand: Demand;
  /** Undefined if the model need not run. */
  calibration: CalibrationPlan | undefined;
  /** Whether the user asked for that run, so that it may not be left out. */
  mustCalibrate: boolean;
  /** Undefined if the options give one method and width for all layers. */
  choosing: Choosing | undefined;
}

function readChoosing(options: Record<string, unknown>): Choosing | undefined {
  const { method, format, weightBits, activationBits } = options;
  const budget = checkBudget(options);
  const recipe = options.recipe === undefined ? undefined : checkRecipe(options.recipe);
  if (!budget && !recipe)
    return (method ?? format ?? weightBits ?? activationBits) === undefined ? { budget, recipe } : undefined;
  // A budget leaves the activations free to be set, since they take no room.
  const given = {
    method: method === 'orbitquant' ? undefined : method,
    format,
    weightBits,
    activationBits: recipe && activationBits,
  };
  const [name] = Object.entries(given).find(([, value]) => value !== undefined) ?? [];
  if (name === undefined) return { budget, recipe };
  throw new DqError(
    'DQ_INVALID_ARGUMENT',
    `${recipe ? 'a recipe gives' : 'a budget chooses'} each layer's method and widths; leave out the option ${name}`,
  );
}

/** Without a task, the options can ask for no run. */
export function readRequest(task: Task | undefined, options: object): QuantizeRequest {
  if (!isRecord(options)) throw invalid('the options of quantize', 'an object', options);
  const {
    include,
    exclude,
    attentionBits,
    attentionRanges,
    calibrationTokens,
    bits: _bits,
    maxSize: _size,
    recipe: _recipe,
    ...rest
  } = options;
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
  const demand = isCalibrated(attention) ? 'required' : ofLayers;
  const choosing = readChoosing(options);
  const tokens =
    calibrationTokens === undefined
      ? undefined
      : wholeNumber('calibrationTokens', calibrationTokens, 0, Number.MAX_SAFE_INTEGER);
  const plan = task?.planCalibration(options, {
    tokens,
    isChoosing: choosing !== undefined,
    isRequired: demand === 'required',
  });
  const excluded = optionalPatterns('exclude', exclude as string[] | undefined);
  const selection = {
    include: optionalPatterns('include', include as string[] | undefined),
    exclude: choosing?.recipe ? [...new Set([...choosing.recipe.exclude, ...(excluded ?? [])])] : excluded,
  };
  for (const text of selection.include ?? []) {
    try {
      configureQuantizer(optionsFor({ treatment: 'quantize', ...parseInclude(text).setting }, layerOptions));
    } catch (error) {
      throw translate(error, `include ${show(text)}`);
    }
  }
  const mustCalibrate = !choosing || demand === 'required' || (tokens ?? options.calibration) !== undefined;
  return {
    layerOptions,
    selection,
    attention,
    isAttentionFree: attentionBits === undefined,
    demand,
    calibration: demand === 'unused' ? undefined : plan,
    mustCalibrate,
    choosing,
  };
}
