/**
 * UniPC (Zhao et al., 2023). Its corrector moves the state by a sum of predicted clean samples, so the corrector of one
 * step and the predictor of the next fold into one linear step.
 */
import { invalid } from '../core/options.js';
import { sumOf } from '../core/sum.js';
import {
  CLEAN,
  flowLevel,
  flowPath,
  flowShift,
  karrasRatios,
  LEAST_SIGNAL,
  type Level,
  levelWith,
  linspace,
  ratioAt,
  ratioOf,
  roundToEven,
  series,
  spacedTimesteps,
  timestepWith,
  trainedLevels,
} from './levels.js';
import type { SchedulerSettings } from './scheduler-config.js';
import type { Request, Step } from './step.js';

/** diffusers leaves a flow this much signal at its start, where the logarithm would be infinite. */
const FIRST_SIGNAL = 1e-6;

/** Each step's timestep and level, and the level that `sigma_min` ends at. */
function pointsOf(
  settings: SchedulerSettings,
  { steps, sigmas, mu }: Request,
): [points: [number, Level][], least: Level] {
  const levels = trainedLevels(settings, LEAST_SIGNAL);
  const isFlow = settings.flag('use_flow_sigmas');
  const shift = flowShift(settings, 'flow_shift', mu);
  const ofFlow = (sigma: number): [number, Level] => [Math.trunc(sigma * levels.length), flowLevel(Math.fround(sigma))];
  const ending = (points: [number, Level][]): [[number, Level][], Level] => [points, points.at(-1)?.[1] as Level];
  if (sigmas && (!isFlow || settings.flag('use_karras_sigmas')))
    throw invalid('sigmas', 'left out, unless the config has use_flow_sigmas and no use_karras_sigmas', sigmas);
  if (settings.flag('use_karras_sigmas')) {
    const ratios = karrasRatios(settings, ratioAt(levels, levels.length - 1), ratioAt(levels, 0), steps);
    return ending(
      ratios.map((ratio) =>
        isFlow ? ofFlow(ratio / (ratio + 1)) : [roundToEven(timestepWith(levels, ratio)), levelWith(ratio)],
      ),
    );
  }
  if (!isFlow)
    return [
      spacedTimesteps(settings, steps, { spare: 1 }).map((timestep) => [timestep, levels[timestep] as Level]),
      levels[0] as Level,
    ];
  const path = flowPath(settings, sigmas ?? linspace(1, 1 / levels.length, steps + 1).slice(0, -1), shift);
  return ending(path.map((sigma) => ofFlow(Math.abs(sigma - 1) < FIRST_SIGNAL ? sigma - FIRST_SIGNAL : sigma)));
}

/** The weights w with sum(w[j] * nodes[j] ** k) = moments[k], from Lagrange's polynomials. */
function matchMoments(nodes: readonly number[], moments: readonly number[]): number[] {
  return nodes.map((own, index) => {
    let polynomial = [1];
    for (const other of nodes.toSpliced(index, 1))
      polynomial = [...polynomial, 0].map(
        (term, power) => ((polynomial[power - 1] ?? 0) - other * term) / (own - other),
      );
    return sumOf([...polynomial.keys()], (power) => (polynomial[power] as number) * (moments[power] as number));
  });
}

/**
 * What an update from `path[from]` to the next level adds to the rescaled state, as a weight for the clean sample of each
 * step. The corrector has the one at the next level too.
 */
function updateOf(
  path: readonly Level[],
  from: number,
  order: number,
  isBh1: boolean,
  corrects: boolean,
): Map<number, number> {
  const logRatio = (index: number): number => Math.log(ratioOf(path[index] as Level));
  const { signal } = path[from + 1] as Level;
  const gap = logRatio(from + 1) - logRatio(from);
  const scale = isBh1 ? gap : Math.expm1(gap);
  const others = [...series(order - 1, (back) => from - back - 1), ...(corrects ? [from + 1] : [])];
  const nodes = others.map((index) => (logRatio(index) - logRatio(from)) / gap);
  const moments: number[] = [];
  for (let phi = Math.expm1(gap), factorial = 1; moments.length < nodes.length; factorial *= moments.length + 1) {
    phi = phi / gap - 1 / factorial;
    moments.push((phi * factorial) / scale);
  }
  const shares = nodes.length === 1 ? [0.5] : matchMoments(nodes, moments);
  const weights = new Map(
    others.map((index, place) => [index, (-signal * scale * (shares[place] as number)) / (nodes[place] as number)]),
  );
  return weights.set(from, -signal * Math.expm1(gap) - sumOf([...weights.values()], Number));
}

export function uniPc(settings: SchedulerSettings, request: Request): Step[] {
  const [points, least] = pointsOf(settings, request);
  const endsClean = settings.choice('final_sigmas_type', ['zero', 'sigma_min']) === 'zero';
  const path = [...points.map(([, level]) => level), endsClean ? CLEAN : least];
  const highest = settings.choice('solver_order', [1, 2, 3]);
  // diffusers reads other solvers' names as bh2.
  const isBh1 = settings.choice('solver_type', ['bh1', 'bh2', 'midpoint', 'heun', 'logrho']) === 'bh1';
  const uncorrected = settings.value('disable_corrector') ?? [];
  if (!Array.isArray(uncorrected)) throw invalid('disable_corrector', 'an array of steps', uncorrected);
  const orderAt = (index: number): number =>
    Math.min(highest, index + 1, settings.flag('lower_order_final') ? points.length - index : highest);

  return points.map(([timestep, from], index) => {
    const to = path[index + 1] as Level;
    const bySample = to.noise / from.noise;
    const weights = series(highest + 1, () => 0);
    const add = (start: number, corrects: boolean, factor: number): void => {
      for (const [step, weight] of updateOf(path, start, orderAt(start), isBh1, corrects))
        weights[index - step] = (weights[index - step] as number) + factor * weight;
    };
    add(index, false, 1);
    if (index > 0 && !uncorrected.includes(index - 1)) {
      add(index - 1, true, bySample);
      add(index - 1, false, -bySample);
    }
    const [byClean = 0, byHistory = 0, ...byOlder] = weights;
    return { timestep, from, to, byClean, byEpsilon: 0, bySample, byHistory, byOlder, noise: 0 };
  });
}
