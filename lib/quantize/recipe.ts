/** Reads a recipe, and fits it to a model. */
import { RECIPE_KEY } from '../checkpoint/containers/format.js';
import { parseJsonObject, readJsonFile } from '../checkpoint/containers/json.js';
import { bareName } from '../checkpoint/names.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { withModel } from '../checkpoint/sources/source-model.js';
import { corrupt, DqError, show, within } from '../core/errors.js';
import { isRecord } from '../core/options.js';
import { UNQUANTIZED } from '../methods/method.js';
import type { Candidate } from './allocation.js';
import type { Recipe, RecipeLayer } from './reports.js';
import type { LayerSetting } from './selection.js';

const WIDTHS: readonly unknown[] = [2, 3, 4, 5, 6, 7, 8];

export function recipeOf(layers: readonly RecipeLayer[], measured: boolean, exclude: readonly string[] = []): Recipe {
  return { format: 'dq-kernels recipe', version: 1, measured, exclude, layers };
}

function checkLayer(entry: unknown, index: number): RecipeLayer {
  const { name, shape, method, weightBits, activationBits, ...others } = isRecord(entry)
    ? entry
    : ({} as Record<string, unknown>);
  const refuse = (problem: string): never => {
    throw corrupt(`layer ${typeof name === 'string' ? show(name) : index} of the recipe ${problem}`);
  };
  if (typeof name !== 'string') return refuse('has no name');
  if (Object.keys(others).length > 0) refuse(`has the unknown fields ${show(Object.keys(others))}`);
  if (!Array.isArray(shape) || shape.length !== 2 || !shape.every(Number.isInteger))
    return refuse(`has the shape ${show(shape)}`);
  const own = { name, shape: [shape[0], shape[1]] as const };
  if (method === 'float') return { ...own, method };
  if (method !== 'orbitquant' && method !== 'rtn')
    return refuse(`has the method ${show(method)}; it may be orbitquant, rtn or float`);
  if (!WIDTHS.includes(weightBits)) refuse(`has weightBits ${show(weightBits)}; it may be 2 to 8`);
  if (activationBits !== UNQUANTIZED && (method === 'rtn' || !WIDTHS.includes(activationBits)))
    refuse(`has activationBits ${show(activationBits)}; it may be 16, or with orbitquant 2 to 8`);
  return { ...own, method, weightBits: weightBits as number, activationBits: activationBits as number };
}

function isTexts(value: unknown): value is string[] {
  return Array.isArray(value) && value.every((text) => typeof text === 'string');
}

/** The result is a copy. */
export function checkRecipe(value: unknown): Recipe {
  if (!isRecord(value) || value.format !== 'dq-kernels recipe')
    throw new DqError('DQ_WRONG_FORMAT', 'it is not a recipe: its format must be "dq-kernels recipe"');
  const { version, measured, exclude, layers, integerAttention } = value;
  if (typeof version === 'number' && version > 1)
    throw new DqError('DQ_NEWER_FORMAT', `the recipe has version ${version}; upgrade dq-kernels to read it`);
  if (version !== 1 || typeof measured !== 'boolean' || !isTexts(exclude) || !Array.isArray(layers))
    throw corrupt('a recipe needs version 1, measured as true or false, and the lists exclude and layers');
  const recipe = recipeOf(Array.from(layers, checkLayer), measured, [...exclude]);
  if (integerAttention === undefined) return recipe;
  if (!isTexts(integerAttention)) throw corrupt("a recipe's integerAttention must be a list of names");
  return { ...recipe, integerAttention: [...integerAttention] };
}

export function recipeIn(files: readonly { metadata: ReadonlyMap<string, string> }[]): Recipe | undefined {
  const text = files[0]?.metadata.get(RECIPE_KEY);
  return text === undefined ? undefined : checkRecipe(parseJsonObject(text, 'the recipe'));
}

/** From a JSON file, or from a model that was quantized by one. */
export async function readRecipe(path: string, options: HubOptions): Promise<Recipe> {
  if (/\.json$/i.test(path)) {
    const { value } = await readJsonFile(path);
    return within(show(path), () => checkRecipe(value));
  }
  const recipe = await withModel(path, options, ({ files }) => within(show(path), () => recipeIn(files)));
  if (recipe) return recipe;
  throw new DqError(
    'DQ_WRONG_FORMAT',
    `${show(path)} holds no recipe; only a model that was quantized without a method or a width has one`,
  );
}

/** Undefined for a layer that stays in float. */
export function settingOf({ method, weightBits, activationBits }: RecipeLayer): LayerSetting | undefined {
  if (method === 'float') return undefined;
  return method === 'rtn'
    ? { treatment: 'weight-only', weightBits }
    : { treatment: 'quantize', weightBits, activationBits };
}

/** The same recipe under this model's names, whose wrappers may differ. It must have every layer that the rules select. */
export function fitRecipe(recipe: Recipe, candidates: readonly Candidate[]): Recipe {
  const refuse = (name: string, problem: string): never => {
    throw new DqError('DQ_UNMATCHED_KEYS', `the recipe is for another model: layer ${show(name)} ${problem}`);
  };
  const exact = new Map(candidates.map((candidate) => [candidate.name, candidate]));
  const bare = new Map(candidates.map((candidate) => [bareName(candidate.name), candidate]));
  const entries = new Map<Candidate, RecipeLayer>();
  for (const entry of recipe.layers) {
    const own = exact.get(entry.name) ?? bare.get(bareName(entry.name)) ?? refuse(entry.name, 'is not in this one');
    const shape = [own.outFeatures, own.inFeatures];
    if (shape.join() !== entry.shape.join())
      refuse(entry.name, `has the shape ${show(entry.shape)}, and here ${show(shape)}`);
    if (entries.has(own)) throw corrupt(`layer ${show(entry.name)} is in the recipe twice`);
    if (own.floatBytes === undefined && entry.method === 'float')
      refuse(entry.name, 'is one of a stack here, and cannot stay in float alone');
    entries.set(own, { ...entry, name: own.name });
  }
  const missing = candidates.find((candidate) => !candidate.isOptional && !entries.has(candidate));
  if (missing) refuse(missing.name, 'is not in the recipe');
  return { ...recipe, layers: [...entries.values()] };
}
