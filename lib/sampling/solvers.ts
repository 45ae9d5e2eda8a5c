/** Each solver as a list of linear steps. A state is always kept as the network sees it. */
import {
  CLEAN,
  distilledTimesteps,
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
  shifted,
  spacedTimesteps,
  timestepWith,
  trainedLevels,
  trainingSteps,
} from './levels.js';
import type { SchedulerSettings, Solver } from './scheduler-config.js';
import type { Request, Step } from './step.js';
import { uniPc } from './unipc.js';

/** DDIM's form, which most solvers share. */
function towards(timestep: number, from: Level, to: Level, replaced = 0, noise = replaced): Step {
  const byEpsilon = Math.sqrt(Math.max(to.noise ** 2 - replaced ** 2, 0));
  return { timestep, from, to, byClean: to.signal, byEpsilon, bySample: 0, byHistory: 0, noise, replaced };
}

/** Of the state at `to`, given the one at `from` and the clean sample. */
function posteriorDeviation(from: Level, to: Level): number {
  return to.noise * Math.sqrt(Math.max(1 - (ratioOf(to) / ratioOf(from)) ** 2, 0));
}

/** Of the noise that the forward process adds between two levels. */
function forwardDeviation(cleaner: Level, noisier: Level): number {
  return Math.sqrt(Math.max(1 - (noisier.signal / cleaner.signal) ** 2, 0));
}

function ddim(settings: SchedulerSettings, { steps, eta }: Request): Step[] {
  const levels = trainedLevels(settings);
  const last = settings.flag('set_alpha_to_one') ? CLEAN : (levels[0] as Level);
  return spacedTimesteps(settings, steps).map((timestep) => {
    // By a fixed stride, as in diffusers, even where the next timestep is another.
    const [from, to] = [levels[timestep] as Level, levels[timestep - Math.floor(levels.length / steps)] ?? last];
    return towards(timestep, from, to, eta * posteriorDeviation(from, to));
  });
}

function ddpm(settings: SchedulerSettings, { steps }: Request): Step[] {
  const levels = trainedLevels(settings);
  const large = settings.choice('variance_type', ['fixed_small', 'fixed_small_log', 'fixed_large']) === 'fixed_large';
  return spacedTimesteps(settings, steps).map((timestep, index, all) => {
    const [from, to] = [levels[timestep] as Level, levels[all[index + 1] ?? -1] ?? CLEAN];
    const deviation = posteriorDeviation(from, to);
    return towards(timestep, from, to, deviation, large && timestep > 0 ? forwardDeviation(to, from) : deviation);
  });
}

function euler(settings: SchedulerSettings, { steps }: Request): Step[] {
  const levels = trainedLevels(settings, LEAST_SIGNAL);
  let timesteps = spacedTimesteps(settings, steps, { fractional: true });
  let ratios = timesteps.map((timestep) => ratioAt(levels, timestep));
  if (settings.flag('use_karras_sigmas')) {
    ratios = karrasRatios(settings, ratios[0] as number, ratios.at(-1) as number, steps);
    timesteps = ratios.map((ratio) => timestepWith(levels, ratio));
  }
  const last = settings.choice('final_sigmas_type', ['zero', 'sigma_min']) === 'zero' ? 0 : ratioAt(levels, 0);
  return timesteps.map((timestep, index) => {
    const ratio = ratios[index + 1];
    // The last state is not scaled for the network, which never sees it.
    return towards(
      timestep,
      levelWith(ratios[index] as number),
      ratio === undefined ? { signal: 1, noise: last } : levelWith(ratio),
    );
  });
}

function eulerAncestral(settings: SchedulerSettings, { steps }: Request): Step[] {
  const levels = trainedLevels(settings, LEAST_SIGNAL);
  const timesteps = spacedTimesteps(settings, steps, { fractional: true });
  const path = [...timesteps.map((timestep) => levelWith(ratioAt(levels, timestep))), CLEAN];
  return timesteps.map((timestep, index) => {
    const [from, to] = path.slice(index, index + 2) as [Level, Level];
    return towards(timestep, from, to, posteriorDeviation(from, to));
  });
}

function flowEuler(settings: SchedulerSettings, { steps, sigmas, mu }: Request): Step[] {
  const count = trainingSteps(settings);
  const shift = flowShift(settings, 'shift', mu);
  // A fixed shift moves the grid's end, and then all of its points.
  const path = flowPath(
    settings,
    sigmas ?? linspace(1, mu === undefined ? shifted(1 / count, shift) : 1 / count, steps),
    shift,
  );
  return path.map((sigma, index) => towards(sigma * count, flowLevel(sigma), flowLevel(path[index + 1] ?? 0)));
}

function multistepPoints(settings: SchedulerSettings, levels: readonly Level[], steps: number): [number, Level][] {
  const timesteps = spacedTimesteps(settings, steps, { spare: 1 });
  if (settings.flag('use_karras_sigmas')) {
    if (settings.flag('use_flow_sigmas')) throw settings.refusal('use_karras_sigmas');
    const round =
      settings.value('beta_schedule') === 'squaredcos_cap_v2'
        ? (value: number) => Math.trunc(value + 1e-6)
        : roundToEven;
    const ratios = karrasRatios(settings, ratioAt(levels, levels.length - 1), ratioAt(levels, 0), steps);
    return ratios.map((ratio) => [round(timestepWith(levels, ratio)), levelWith(ratio)]);
  }
  if (!settings.flag('use_flow_sigmas')) return timesteps.map((timestep) => [timestep, levels[timestep] as Level]);
  const shift = settings.number('flow_shift', 1e-6, 1e6);
  const sigmas = linspace(1, 1 / levels.length, steps + 1).map((signal) => shifted(1 - signal, shift));
  return sigmas
    .slice(1)
    .reverse()
    .map((sigma) => [Math.trunc(sigma * levels.length), flowLevel(sigma)]);
}

function dpmSolver(settings: SchedulerSettings, { steps }: Request): Step[] {
  const levels = trainedLevels(settings, LEAST_SIGNAL);
  const points = multistepPoints(settings, levels, steps);
  // diffusers reads other solvers' names as its own default.
  settings.choice('solver_type', ['midpoint', 'logrho', 'bh1', 'bh2']);
  const order = settings.choice('solver_order', [1, 2]);
  const endsClean = settings.choice('final_sigmas_type', ['zero', 'sigma_min']) === 'zero';
  const lastLevel = endsClean
    ? CLEAN
    : settings.flag('use_flow_sigmas')
      ? flowLevel(ratioAt(levels, 0))
      : (levels[0] as Level);
  const endsInFirstOrder =
    endsClean || settings.flag('euler_at_final') || (settings.flag('lower_order_final') && steps < 15);
  const gap = (noisier: Level, cleaner: Level): number => Math.log(ratioOf(noisier) / ratioOf(cleaner));
  return points.map(([timestep, from], index) => {
    const [before, to] = [points[index - 1]?.[1], points[index + 1]?.[1] ?? lastLevel];
    const bySample = to.noise / from.noise;
    const byClean = to.signal - bySample * from.signal;
    const secondOrder = before && order === 2 && !(index === steps - 1 && endsInFirstOrder);
    const slope = secondOrder ? (byClean * gap(from, to)) / (2 * gap(before, from)) : 0;
    return { timestep, from, to, byClean: byClean + slope, byEpsilon: 0, bySample, byHistory: -slope, noise: 0 };
  });
}

function tcd(settings: SchedulerSettings, { steps, eta }: Request): Step[] {
  const levels = trainedLevels(settings);
  return distilledTimesteps(settings, steps).map((timestep, index, all) => {
    const next = all[index + 1] ?? 0;
    // In f32, as in diffusers: 0.7 * 10 must not fall below 7.
    const proxy = levels[Math.floor(Math.fround(Math.fround(1 - eta) * next))] as Level;
    return towards(
      timestep,
      levels[timestep] as Level,
      levels[next] as Level,
      forwardDeviation(proxy, levels[next] as Level),
    );
  });
}

function lcm(settings: SchedulerSettings, { steps }: Request): Step[] {
  const DATA_DEVIATION = 0.5;
  const levels = trainedLevels(settings);
  const scaling = settings.number('timestep_scaling', 0, 1e6);
  return distilledTimesteps(settings, steps).map((timestep, index, all) => {
    const [from, to] = [levels[timestep] as Level, levels[all[index + 1] ?? -1] ?? CLEAN];
    const size = Math.hypot(scaling * timestep, DATA_DEVIATION);
    const [byClean, bySample] = [(to.signal * scaling * timestep) / size, to.signal * (DATA_DEVIATION / size) ** 2];
    return { timestep, from, to, byClean, byEpsilon: 0, bySample, byHistory: 0, noise: to.noise };
  });
}

export const STEPS_OF: Record<Solver, (settings: SchedulerSettings, request: Request) => Step[]> = {
  ddim,
  ddpm,
  euler,
  'euler-ancestral': eulerAncestral,
  'dpm-solver++': dpmSolver,
  unipc: uniPc,
  'flow-euler': flowEuler,
  tcd,
  lcm,
};
