/** Makes a model's recipe, by measurement where it can, and judges the result. */
import { bareName } from '../checkpoint/names.js';
import { DqError, show } from '../core/errors.js';
import { stageOf } from '../methods/method.js';
import {
  allocate,
  type Candidate,
  entryBytes,
  harmlessAttentions,
  leastBytes,
  type Measurement,
  menusFor,
  safeEntries,
  usualBytes,
} from '../quantize/allocation.js';
import { bytesOf, tooSmall } from '../quantize/budget.js';
import { jsonBytes, LayerSizes } from '../quantize/file-size.js';
import { figureOf, isPoor } from '../quantize/quality.js';
import { fitRecipe, recipeOf } from '../quantize/recipe.js';
import type { Quality, QuantizeReport, Recipe } from '../quantize/reports.js';
import type { CalibrationPlan, Measures } from './architecture.js';
import { isWithinEffort, MOST_MEASURED_WEIGHTS } from './effort.js';
import { attentionsOf, holdsAny } from './quantized-attention.js';
import type { Choosing, QuantizeRequest } from './request.js';
import { measureSensitivities } from './sensitivity.js';
import type { Blueprint, ModelState } from './state.js';

/** All that goes into a file. */
export interface Inventory {
  candidates: readonly Candidate[];
  /** What it takes besides the candidates' weights. */
  otherBytes: number;
  parameters: number;
}

export interface Planned extends QuantizeReport {
  recipe: Recipe;
  /** It has its data already, if measuring gathered that. */
  calibration: CalibrationPlan | undefined;
  /** The share of all progress that has been reported. */
  done: number;
}

/** Of the whole run's time. */
const SHARES = { gathered: 0.15, heldOut: 0.2, measured: 0.5 };
/** The ranges of an attention for a hundred timesteps, with their header. */
const ATTENTION_BYTES = 8192;
/** An integer attention's tensor, and its name in the recipe. */
const MARK_BYTES = 512;

/** A model that is too large does not write its own text unasked. */
export function withinEffort(request: QuantizeRequest, blueprint: Blueprint | undefined): QuantizeRequest {
  const canRun = blueprint && (!request.calibration?.needsWholeModel || isWithinEffort(blueprint.layout));
  return canRun || request.mustCalibrate ? request : { ...request, calibration: undefined };
}

/** Why the layers cannot be measured, or undefined if they can. */
export function whyUnmeasured({ calibration }: QuantizeRequest, blueprint: Blueprint | undefined): string | undefined {
  if (blueprint === undefined) return 'the model does not run here';
  if (!blueprint.architecture.task.measures) return 'the model runs only as a part of a pipeline';
  if (!isWithinEffort(blueprint.layout)) return `the model has over ${MOST_MEASURED_WEIGHTS / 1e6} million weights`;
  return calibration ? undefined : 'the options leave the model no run to calibrate on';
}

/** Whether the layers outside the blocks are candidates too. */
export function takesAllLayers({ choosing }: QuantizeRequest): boolean {
  return (choosing?.budget ?? choosing?.recipe) !== undefined;
}

/** A measurement shows what a shortcut or a language model's head needs. Without one, they keep float activations. */
function withTreatment(
  candidate: Candidate,
  { layerOptions }: QuantizeRequest,
  measured: Blueprint | undefined,
): Candidate {
  const isFree = candidate.isOptional
    ? measured?.architecture.task.hasTimesteps === false
    : measured && candidate.treatment === 'shortcut';
  return {
    ...candidate,
    treatment: isFree ? 'quantize' : candidate.treatment,
    activationBits: candidate.activationBits ?? layerOptions.activationBits,
  };
}

async function checkFits(
  recipe: Recipe,
  { candidates, parameters }: Inventory,
  fixed: number,
  request: QuantizeRequest,
): Promise<void> {
  const budget = request.choosing?.budget;
  if (budget === undefined) return;
  const entries = new Map(recipe.layers.map((entry) => [entry.name, entry]));
  const sizes = new LayerSizes();
  let total = fixed;
  for (const candidate of candidates) {
    const entry = entries.get(candidate.name);
    total += entry ? await entryBytes(entry, candidate, request.layerOptions, sizes) : (candidate.floatBytes as number);
  }
  if (total > bytesOf(budget, parameters)) throw tooSmall(total, parameters, "the recipe's file");
}

function withAttention(recipe: Recipe, integerAttention: readonly string[] = []): Recipe {
  return integerAttention.length > 0 ? { ...recipe, integerAttention } : recipe;
}

function checkAttentionNames({ integerAttention = [] }: Recipe, blueprint: Blueprint | undefined): void {
  const names = new Set(blueprint && attentionsOf(blueprint.layout).map(({ name }) => bareName(name)));
  const missing = integerAttention.find((name) => !names.has(bareName(name)));
  if (blueprint && missing !== undefined)
    throw new DqError(
      'DQ_UNMATCHED_KEYS',
      `the recipe is for another model: attention ${show(missing)} is not in this one`,
    );
}

/** `open` gives the float model in memory, and is called only to measure it. */
export async function planLayers(
  inventory: Inventory,
  request: QuantizeRequest,
  blueprint: Blueprint | undefined,
  open: () => Promise<ModelState>,
): Promise<Planned> {
  const { layerOptions, selection, calibration } = request;
  const { budget, recipe: given } = request.choosing as Choosing;
  const coded = request.attention && blueprint ? attentionsOf(blueprint.layout).length : 0;
  const fixed = inventory.otherBytes + jsonBytes(recipeOf([], false, selection.exclude)) + ATTENTION_BYTES * coded;
  if (given) {
    const { integerAttention, ...layers } = fitRecipe(given, inventory.candidates);
    const recipe = withAttention(layers, request.isAttentionFree ? integerAttention : undefined);
    checkAttentionNames(recipe, blueprint);
    await checkFits(recipe, inventory, fixed + MARK_BYTES * (recipe.integerAttention?.length ?? 0), request);
    return { recipe, calibration, done: 0, warnings: [] };
  }

  const reason = whyUnmeasured(request, blueprint);
  const candidates = inventory.candidates.map((candidate) =>
    withTreatment(candidate, request, reason ? undefined : blueprint),
  );
  const unmeasured = { calibration, done: 0, warnings: [] };
  if (reason && !budget)
    return {
      ...unmeasured,
      recipe: recipeOf(safeEntries(candidates), false, selection.exclude),
      whyUnmeasured: reason,
    };
  const menus = await menusFor(candidates, layerOptions, budget !== undefined);
  const room = budget ? bytesOf(budget, inventory.parameters) - fixed : usualBytes(menus);
  if (room < leastBytes(menus)) throw tooSmall(leastBytes(menus) + fixed, inventory.parameters);
  if (reason || !calibration)
    return { ...unmeasured, recipe: recipeOf(allocate(menus, room), false, selection.exclude), whyUnmeasured: reason };

  const model = await open();
  const { seed = 0, signal, onProgress } = layerOptions;
  const job = { seed, signal, onProgress };
  const data = await calibration.gather(model, stageOf(job, 0, SHARES.gathered));
  const heldOut = await calibration.heldOut(model, stageOf(job, SHARES.gathered, SHARES.heldOut));
  const { layers: measurements, attentions } = await measureSensitivities(
    model,
    candidates,
    data,
    heldOut,
    stageOf(layerOptions, SHARES.heldOut, SHARES.measured),
  );
  const byName = new Map(measurements.map((measurement) => [measurement.name, measurement]));
  // Whoever sets a size wants the best model of that size, and not the fastest.
  const harmlessLoss = budget ? 0 : (model.architecture.task.measures as Measures).harmlessLoss;
  const worth = ({ weights, activations }: Measurement): number => weights + activations;
  const free = request.isAttentionFree && !budget ? attentions.filter((each) => holdsAny(each, candidates)) : [];
  return {
    recipe: withAttention(
      recipeOf(allocate(menus, room, byName, harmlessLoss), true, selection.exclude),
      harmlessAttentions(free, measurements, harmlessLoss),
    ),
    sensitivities: measurements
      .sort((a, b) => worth(b) - worth(a))
      .map(({ input: _input, ...sensitivity }) => sensitivity),
    calibration: { ...calibration, share: 0, gather: async () => data },
    done: SHARES.measured,
    warnings: [],
  };
}

function remedyFor({ choosing }: QuantizeRequest): string {
  if (choosing === undefined)
    return 'give wider weights or activations, or leave out the method and the widths so that they are chosen for each layer';
  return choosing.budget ? 'give it a larger budget' : 'give it a budget of 6 bits or more';
}

/** The work is done by now, so a comparison that fails is only a warning. */
export async function judge(
  request: QuantizeRequest,
  compare: () => Promise<Quality>,
): Promise<Pick<QuantizeReport, 'quality' | 'warnings'>> {
  let quality: Quality;
  try {
    quality = await compare();
  } catch (error) {
    if (!(error instanceof DqError) || error.code === 'DQ_ABORTED') throw error;
    return { warnings: [`its quality could not be measured: ${error.message}`] };
  }
  if (!isPoor(quality)) return { quality, warnings: [] };
  const figure = `a ${figureOf(quality).join(' of ')}`;
  return { quality, warnings: [`the quality is poor, with ${figure} against the float model; ${remedyFor(request)}`] };
}
