/**
 * Chooses each layer's method and widths. A model's loss is about the sum of its layers' own, and each of those is the
 * layer's sensitivity times the squared error of its rounding, so the best use of a byte can be looked up.
 */
import { type Features, type Window, weightCount } from '../core/description.js';
import { sumOf } from '../core/sum.js';
import type { QuantizeOptions } from '../methods/index.js';
import { UNQUANTIZED } from '../methods/method.js';
import { jsonBytes, LayerSizes } from './file-size.js';
import { LEAST_BITS, optionsFor } from './layer-quantizer.js';
import { settingOf } from './recipe.js';
import type { RecipeLayer, Sensitivity } from './reports.js';
import type { LayerSetting } from './selection.js';

/** A layer that may be quantized. Widths that it has were given by the user, and stay. */
export interface Candidate extends Features, LayerSetting {
  name: string;
  window?: Window;
  /** It is outside the blocks, and is taken only for a budget's sake. */
  isOptional: boolean;
  /** What its weight takes in the file if it stays in float. Undefined if it cannot. */
  floatBytes: number | undefined;
}

export interface Measurement extends Sensitivity {
  /** The same for all the layers that read one input. */
  input: string;
}

interface Choice {
  entry: RecipeLayer;
  bytes: number;
  noise: number;
}

/** A layer's choices, from the smallest. */
export interface Menu {
  candidate: Candidate;
  choices: readonly Choice[];
}

/**
 * The squared error of each width on Gaussian values, as a share of that at 4 bits. The two narrowest are raised by what
 * error feedback then clips.
 */
const NOISE: Readonly<Record<number, number>> = { 2: 17, 3: 3.9, 4: 1, 5: 0.27, 6: 0.072, 7: 0.026, 8: 0.0065, 16: 0 };
const WIDTHS = [2, 3, 4, 5, 6, 7, 8];
/** Without a budget, the layers get so many bits for each weight beyond their usual widths, to spend where they count. */
const SPARE_BITS = 0.25;
/** 4-bit activations may together add this share to the weights' loss, and one input at 8 bits the second. */
const NARROW_INPUTS_SHARE = 0.05;
const WIDE_INPUT_SHARE = 0.02;
/** Without measurements, how much more each weight of these layers counts than the others'. */
const ROLE_WEIGHTS: [name: RegExp, factor: number][] = [
  [/(v_proj|to_v|\.wv|\.value)$/, 4],
  [/(down_proj|\.w2|mlp\.c_proj)$/, 2],
];

function usualBits({ treatment, weightBits }: Candidate): number {
  return weightBits ?? (treatment === 'quantize' ? 4 : LEAST_BITS[treatment]);
}

function entryFor(
  { name, outFeatures, inFeatures, treatment, activationBits }: Candidate,
  weightBits: number | undefined,
): RecipeLayer {
  const own = { name, shape: [outFeatures, inFeatures] as const };
  if (weightBits === undefined) return { ...own, method: 'float' };
  if (treatment !== 'quantize') return { ...own, method: 'rtn', weightBits, activationBits: UNQUANTIZED };
  return { ...own, method: 'orbitquant', weightBits, activationBits: activationBits ?? 8 };
}

/** The rules by role, which need no data: 4-bit weights and 8-bit activations, and more for the layers that are known to need it. */
export function safeEntries(candidates: readonly Candidate[]): RecipeLayer[] {
  return candidates.map((candidate) => entryFor(candidate, usualBits(candidate)));
}

export async function entryBytes(
  entry: RecipeLayer,
  candidate: Candidate,
  options: QuantizeOptions,
  sizes: LayerSizes,
): Promise<number> {
  const setting = settingOf(entry);
  return (
    jsonBytes(entry) +
    (setting ? await sizes.of(candidate, optionsFor(setting, options)) : (candidate.floatBytes as number))
  );
}

export async function menusFor(
  candidates: readonly Candidate[],
  options: QuantizeOptions,
  hasBudget: boolean,
): Promise<Menu[]> {
  const sizes = new LayerSizes();
  const menus: Menu[] = [];
  for (const candidate of candidates) {
    const { treatment, weightBits, activationBits, floatBytes } = candidate;
    // Only a budget is worth 2 bits, and plain rounding needs one more than a rotation does.
    const free = WIDTHS.slice((hasBudget ? 0 : 1) + (treatment === 'quantize' ? 0 : 1));
    const choices: Choice[] = [];
    for (const bits of weightBits ? [weightBits] : floatBytes === undefined ? free : [...free, undefined]) {
      // The activations are chosen later, and take the most room at 4 bits, where they have a table.
      const largest = entryFor({ ...candidate, activationBits: activationBits ?? 4 }, bits);
      const bytes = await entryBytes(largest, candidate, options, sizes);
      choices.push({ entry: entryFor(candidate, bits), bytes, noise: NOISE[bits ?? UNQUANTIZED] as number });
    }
    // A very small layer takes less in float than a rotation and its header do. Only a budget has cause to leave it so.
    const isLarger = (later: Choice, earlier: Choice): boolean => later.bytes > earlier.bytes;
    const useful = choices.filter((choice, index) =>
      hasBudget
        ? choices.slice(index + 1).every((later) => isLarger(later, choice))
        : choices.slice(0, index).every((earlier) => isLarger(choice, earlier)),
    );
    menus.push({ candidate, choices: useful });
  }
  return menus;
}

export function leastBytes(menus: readonly Menu[]): number {
  return sumOf(menus, ({ choices }) => (choices[0] as Choice).bytes);
}

/** What the layers may take without a budget. */
export function usualBytes(menus: readonly Menu[]): number {
  return sumOf(menus, ({ candidate, choices }) => {
    const usual = choices.findLast(({ noise }) => noise >= (NOISE[usualBits(candidate)] as number)) as Choice;
    return usual.bytes + (SPARE_BITS * weightCount(candidate)) / 8;
  });
}

function sensitivityByRole(candidate: Candidate): number {
  const [, factor = 1] = ROLE_WEIGHTS.find(([name]) => name.test(candidate.name)) ?? [];
  // Each bit more that a layer usually gets stands for four times the sensitivity.
  return weightCount(candidate) * factor * 4 ** (candidate.isOptional ? 2 : usualBits(candidate) - 4);
}

/** Takes the steps to wider choices in the order of the loss that they save for each byte, for as long as they fit. */
function chooseWeights(menus: readonly Menu[], sensitivities: readonly number[], room: number): Choice[] {
  const steps = menus.flatMap(({ choices }, layer) => {
    let gain = Infinity;
    return choices.slice(1).map((choice, from) => {
      const before = choices[from] as Choice;
      const bytes = choice.bytes - before.bytes;
      // No step may come before the one that leads to it.
      gain = Math.min(gain, ((sensitivities[layer] as number) * (before.noise - choice.noise)) / bytes);
      return { layer, from, bytes, gain };
    });
  });
  const places = menus.map(() => 0);
  let left = room - leastBytes(menus);
  for (const { layer, from, bytes } of steps.sort((a, b) => b.gain - a.gain)) {
    if (places[layer] !== from || bytes > left) continue;
    places[layer] = from + 1;
    left -= bytes;
  }
  return menus.map(({ choices }, layer) => choices[places[layer] as number] as Choice);
}

/** The width of each input. The layers that read it all get that, so it is coded once. */
function chooseActivations(
  layers: readonly { candidate: Candidate; measured: Measurement }[],
  weightLoss: number,
  harmlessLoss: number,
): Map<string, number> {
  const inputs = new Map<string, { loss: number; products: number }>();
  for (const { candidate, measured } of layers) {
    const { loss = 0, products = 0 } = inputs.get(measured.input) ?? {};
    inputs.set(measured.input, { loss: loss + measured.activations, products: products + weightCount(candidate) });
  }
  let allowance = NARROW_INPUTS_SHARE * weightLoss + harmlessLoss;
  const widths = new Map<string, number>();
  for (const [input, { loss }] of [...inputs].sort(([, a], [, b]) => a.loss / a.products - b.loss / b.products)) {
    const isHarmless = loss <= allowance;
    if (isHarmless) allowance -= loss;
    widths.set(
      input,
      isHarmless ? 4 : loss * (NOISE[8] as number) > WIDE_INPUT_SHARE * weightLoss + harmlessLoss / 2 ? UNQUANTIZED : 8,
    );
  }
  return widths;
}

/** The entries with the least loss in `room` bytes, which must hold the smallest. Without measurements, roles stand in. */
export function allocate(
  menus: readonly Menu[],
  room: number,
  measurements?: ReadonlyMap<string, Measurement>,
  harmlessLoss = 0,
): RecipeLayer[] {
  const sensitivities = menus.map(({ candidate }) =>
    measurements ? (measurements.get(candidate.name)?.weights ?? 0) : sensitivityByRole(candidate),
  );
  const chosen = chooseWeights(menus, sensitivities, room);
  const free = menus.flatMap(({ candidate }, layer) => {
    const measured = measurements?.get(candidate.name);
    const isFree = chosen[layer]?.entry.method === 'orbitquant' && candidate.activationBits === undefined;
    return measured && isFree ? [{ candidate, measured }] : [];
  });
  const widths = chooseActivations(
    free,
    sumOf([...chosen.keys()], (layer) => (sensitivities[layer] as number) * (chosen[layer] as Choice).noise),
    harmlessLoss,
  );
  const byName = new Map(free.map(({ candidate, measured }) => [candidate.name, widths.get(measured.input)]));
  return chosen.map(({ entry }) =>
    byName.has(entry.name) ? { ...entry, activationBits: byName.get(entry.name) } : entry,
  );
}

/** How far the model's output moves if this attention alone runs in integers. */
export interface AttentionLoss {
  name: string;
  loss: number;
}

/** The attentions that together cost no more than 4-bit activations may. They stay in their order. */
export function harmlessAttentions(
  attentions: readonly AttentionLoss[],
  layers: readonly Measurement[],
  harmlessLoss: number,
): string[] {
  let allowance = NARROW_INPUTS_SHARE * sumOf(layers, ({ weights }) => weights) + harmlessLoss;
  const harmless = new Set<AttentionLoss>();
  for (const each of attentions.filter(({ loss }) => loss <= allowance).sort((a, b) => a.loss - b.loss)) {
    allowance -= each.loss;
    if (allowance >= 0) harmless.add(each);
  }
  return attentions.filter((each) => harmless.has(each)).map(({ name }) => name);
}
