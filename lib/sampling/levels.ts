/** Noise levels and the timesteps at which a sampler visits them, as diffusers chooses both. */
import { DqError } from '../core/errors.js';
import { finiteNumber, invalid, numberBetween, wholeNumber } from '../core/options.js';
import type { SchedulerSettings } from './scheduler-config.js';

/** A state is `signal` times the clean sample plus `noise` times standard normal noise. */
export interface Level {
  readonly signal: number;
  readonly noise: number;
}

export const CLEAN: Level = { signal: 1, noise: 0 };
/** diffusers' stand-in for no signal at all, in the solvers that divide by it. */
export const LEAST_SIGNAL = 2 ** -12;
export const MAX_TIMESTEPS = 100_000;

export function series<Item>(length: number, itemAt: (index: number) => Item): Item[] {
  return Array.from({ length }, (_, index) => itemAt(index));
}

export function linspace(first: number, last: number, count: number): number[] {
  return series(count, (index) =>
    index === 0 ? first : index === count - 1 ? last : first + index * ((last - first) / (count - 1)),
  );
}

export function ratioOf({ signal, noise }: Level): number {
  return noise / signal;
}

/** The level of unit variance with this ratio of noise to signal. */
export function levelWith(ratio: number): Level {
  const signal = 1 / Math.hypot(1, ratio);
  return { signal, noise: ratio * signal };
}

export function flowLevel(sigma: number): Level {
  return { signal: 1 - sigma, noise: sigma };
}

export function shifted(sigma: number, shift: number): number {
  return (shift * sigma) / (1 + (shift - 1) * sigma);
}

export function trainingSteps(settings: SchedulerSettings): number {
  return settings.count('num_train_timesteps', 2, MAX_TIMESTEPS);
}

function betasOf(settings: SchedulerSettings): number[] {
  const count = trainingSteps(settings);
  const trained = settings.value('trained_betas');
  if (trained !== null) {
    if (!Array.isArray(trained) || trained.length !== count)
      throw invalid('trained_betas', `an array of ${count}`, trained);
    return Array.from(trained, (beta) => numberBetween('each of trained_betas', beta, 0, 1));
  }
  const [first, last] = [settings.number('beta_start', 0, 1), settings.number('beta_end', 0, 1)];
  const kind = settings.choice('beta_schedule', ['linear', 'scaled_linear', 'squaredcos_cap_v2']);
  if (kind === 'linear') return linspace(first, last, count);
  if (kind === 'scaled_linear') return linspace(Math.sqrt(first), Math.sqrt(last), count).map((root) => root * root);
  const kept = (index: number): number => Math.cos((((index / count + 0.008) / 1.008) * Math.PI) / 2) ** 2;
  return series(count, (index) => Math.min(1 - kept(index + 1) / kept(index), 0.999));
}

/** One for each timestep. With a terminal SNR of zero, the last has `leastSignal`. */
export function trainedLevels(settings: SchedulerSettings, leastSignal = 0): Level[] {
  let product = 1;
  let signals = betasOf(settings).map((beta) => {
    product *= Math.sqrt(1 - beta);
    return product;
  });
  if (settings.flag('rescale_betas_zero_snr')) {
    const [first, last] = [signals[0] as number, signals.at(-1) as number];
    signals = signals.map((signal) => ((signal - last) * first) / (first - last)).with(-1, leastSignal);
  }
  return signals.map((signal) => ({ signal, noise: Math.sqrt(1 - signal * signal) }));
}

/** As NumPy does. */
export function roundToEven(value: number): number {
  return value % 1 === 0.5 ? 2 * Math.round(value / 2) : Math.round(value);
}

/** From the noisiest down. A `spare` point lies below the last one, and is not visited. */
export function spacedTimesteps(
  settings: SchedulerSettings,
  steps: number,
  { spare = 0, fractional = false } = {},
): number[] {
  const count = trainingSteps(settings);
  wholeNumber('steps', steps, 1, count - spare);
  const spacing = settings.choice('timestep_spacing', ['leading', 'trailing', 'linspace']);
  if (spacing === 'trailing') {
    // NumPy's arange takes its stride from its first two values.
    const stride = count - (count - count / steps);
    return series(steps, (index) => roundToEven(count - index * stride) - 1);
  }
  const points = steps + spare;
  const stride = Math.floor(count / points);
  const offset = spacing === 'leading' ? settings.count('steps_offset', 0, count - 1 - (points - 1) * stride) : 0;
  const rising =
    spacing === 'leading' ? series(points, (index) => index * stride + offset) : linspace(0, count - 1, points);
  return rising
    .slice(spare)
    .reverse()
    .map(fractional ? Math.fround : roundToEven);
}

/** Among those that the model was distilled on. */
export function distilledTimesteps(settings: SchedulerSettings, steps: number): number[] {
  const count = trainingSteps(settings);
  const original = settings.count('original_inference_steps', 1, count);
  wholeNumber('steps', steps, 1, original);
  return series(
    steps,
    (index) => (original - Math.floor(index * (original / steps))) * Math.floor(count / original) - 1,
  );
}

export function ratioAt(levels: readonly Level[], timestep: number): number {
  const [below, above] = [Math.floor(timestep), Math.ceil(timestep)].map((index) =>
    ratioOf(levels[index] as Level),
  ) as [number, number];
  return below + (timestep % 1) * (above - below);
}

/** The inverse, in logarithms. */
export function timestepWith(levels: readonly Level[], ratio: number): number {
  const index = Math.min(
    Math.max(
      levels.findLastIndex((level) => ratioOf(level) <= ratio),
      0,
    ),
    levels.length - 2,
  );
  const [below, above] = [ratioAt(levels, index), ratioAt(levels, index + 1)];
  return index + Math.min(Math.max(Math.log(ratio / below) / Math.log(above / below), 0), 1);
}

/** Karras's ratios of noise to signal, from the noisiest down. */
export function karrasRatios(settings: SchedulerSettings, greatest: number, least: number, steps: number): number[] {
  const root = (key: 'sigma_max' | 'sigma_min', usual: number): number =>
    (settings.has(key) ? settings.number(key, 1e-12, 1e12) : usual) ** (1 / 7);
  return linspace(root('sigma_max', greatest), root('sigma_min', least), steps).map((each) => each ** 7);
}

/** How far a flow's noise levels are shifted: by the config's `key`, or else by `mu`. */
export function flowShift(settings: SchedulerSettings, key: 'shift' | 'flow_shift', mu: number | undefined): number {
  if (settings.flag('use_dynamic_shifting') !== (mu !== undefined))
    throw new DqError('DQ_INVALID_ARGUMENT', 'the option mu and use_dynamic_shifting in the config go together');
  const exponential = settings.choice('time_shift_type', ['exponential', 'linear']) === 'exponential';
  if (mu === undefined) return settings.number(key, 1e-6, 1e6);
  return exponential ? Math.exp(finiteNumber('mu', mu)) : finiteNumber('mu', mu);
}

/** A flow's noise levels, shifted and then stretched to end at `shift_terminal`. */
export function flowPath(settings: SchedulerSettings, sigmas: readonly number[], shift: number): number[] {
  const path = sigmas.map((sigma) => shifted(sigma, shift));
  if (!settings.value('shift_terminal')) return path;
  const stretch = (1 - settings.number('shift_terminal', 0, 1)) / (1 - (path.at(-1) as number));
  return path.map((sigma) => (sigma === 1 ? 1 : 1 - (1 - sigma) * stretch));
}
