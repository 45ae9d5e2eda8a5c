/** A sampler's options as steps, and a step with its correction as the weights of the one kernel. */

import { DqError, show } from '../core/errors.js';
import { checkOptionNames, finiteNumber, invalid, numberBetween, oneOf, wholeNumber } from '../core/options.js';
import type { Range } from '../ops/linear/targets.js';
import type { StepWeights } from '../ops/sampler-step.js';
import { type Level, levelWith, MAX_TIMESTEPS, series } from './levels.js';
import { type SchedulerConfig, SchedulerSettings, type Solver } from './scheduler-config.js';
import { STEPS_OF } from './solvers.js';
import type { Step } from './step.js';

const PREDICTIONS = { epsilon: 'epsilon', v_prediction: 'v', sample: 'sample', flow_prediction: 'flow' } as const;
export type Prediction = (typeof PREDICTIONS)[keyof typeof PREDICTIONS];

export interface SamplerOptions {
  /** Default: the config's class, or else `ddim`. */
  solver?: Solver;
  /** The object of a diffusers scheduler_config.json. What it leaves out has diffusers' default for the solver. */
  config?: SchedulerConfig;
  /** Default 20, and 4 for `tcd` and `lcm`. */
  steps?: number;
  /** The scale of classifier-free guidance, or one for each step. At 1, the default, there is no unconditional call. */
  guidance?: number | readonly number[];
  /** What the denoiser returns. `flow` is the noise less the clean sample. Default: as the config says. */
  prediction?: Prediction;
  /** How much fresh noise `ddim` (default 0) and `tcd` (default 0.3) add, from 0 to 1. */
  eta?: number;
  /** For `flow-euler`, and `unipc` with flow sigmas: each step's noise level before any shift, falling from at most 1. */
  sigmas?: readonly number[];
  /** For the same, with `use_dynamic_shifting`. */
  mu?: number;
}

export interface Schedule {
  readonly solver: Solver;
  readonly prediction: Prediction;
  readonly eta: number;
  /** Of the predicted clean sample; Infinity for none. */
  readonly clip: number;
  /** Of the starting noise. */
  readonly startScale: number;
  readonly steps: readonly Step[];
  readonly guidance: readonly number[];
}

/** What a correction does to one step. docs/reference/file-format.md explains the fields. */
export interface StepCorrection {
  readonly gain?: number;
  readonly bias?: readonly number[];
  readonly dither?: number;
  readonly sampleGain?: number;
  readonly ratio?: number;
  readonly noise?: number;
  readonly float?: boolean;
  readonly activationBits?: number;
  readonly ranges?: Readonly<Record<string, Range>>;
}

const USUAL_ETA: Partial<Record<Solver, number>> = { ddim: 0, tcd: 0.3 };

function checkSigmas(sigmas: readonly number[] | undefined): readonly number[] | undefined {
  const falls = (sigma: unknown, index: number): boolean =>
    typeof sigma === 'number' && sigma > 0 && (index === 0 ? sigma <= 1 : sigma < (sigmas?.[index - 1] as number));
  if (sigmas === undefined || (Array.isArray(sigmas) && sigmas.length > 0 && Array.from(sigmas).every(falls)))
    return sigmas;
  throw invalid('sigmas', 'an array of falling numbers, above 0 and at most 1', sigmas);
}

function guidanceOf(guidance: SamplerOptions['guidance'] = 1, steps: number): number[] {
  if (!Array.isArray(guidance)) return series(steps, () => finiteNumber('guidance', guidance));
  if (guidance.length !== steps) throw invalid('guidance', `a number, or an array of ${steps}`, guidance);
  return Array.from(guidance, (scale) => finiteNumber('each guidance', scale));
}

function predictionOf(settings: SchedulerSettings): Prediction {
  if (settings.solver === 'flow-euler' && !settings.has('prediction_type')) return 'flow';
  return PREDICTIONS[settings.choice('prediction_type', Object.keys(PREDICTIONS) as (keyof typeof PREDICTIONS)[])];
}

export function makeSchedule(options: SamplerOptions): Schedule {
  checkOptionNames(options, ['solver', 'config', 'steps', 'guidance', 'prediction', 'eta', 'sigmas', 'mu'], 'Sampler');
  const { config = {}, mu } = options;
  const settings = new SchedulerSettings(config, options.solver);
  const { solver } = settings;
  const foreign = [
    ...(solver === 'flow-euler' || solver === 'unipc' ? [] : (['sigmas', 'mu'] as const)),
    ...(solver in USUAL_ETA ? [] : (['eta'] as const)),
  ].find((name) => options[name] !== undefined);
  if (foreign) throw new DqError('DQ_UNKNOWN_OPTION', `the solver ${solver} has no option ${show(foreign)}`);
  const sigmas = checkSigmas(options.sigmas);
  const {
    steps: count = sigmas?.length ?? (solver === 'tcd' || solver === 'lcm' ? 4 : 20),
    eta = USUAL_ETA[solver] ?? 0,
    prediction = predictionOf(settings),
  } = options;
  wholeNumber('steps', count, sigmas?.length ?? 1, sigmas?.length ?? MAX_TIMESTEPS);
  const steps = STEPS_OF[solver](settings, { steps: count, eta: numberBetween('eta', eta, 0, 1), sigmas, mu });
  // diffusers starts Euler's state at the noise's own size, without the signal's.
  const startsShort =
    (solver === 'euler' || solver === 'euler-ancestral') && settings.value('timestep_spacing') !== 'leading';
  const schedule = {
    solver,
    prediction: oneOf('prediction', prediction, Object.values(PREDICTIONS)),
    eta,
    clip: settings.flag('clip_sample') ? settings.number('clip_sample_range', 0, 1e30) : Infinity,
    startScale: startsShort ? (steps[0] as Step).from.noise : 1,
    steps,
    guidance: guidanceOf(options.guidance, count),
  };
  for (const index of steps.keys()) {
    const { clip: _clip, ...weights } = weightsOf(schedule, index, {});
    if (!Object.values(weights).every((weight) => Number.isFinite(Math.fround(weight))))
      throw new DqError(
        'DQ_INVALID_ARGUMENT',
        `${nameStep(schedule, index)} is undefined: it repeats a level, or has no signal or no noise for ${prediction} prediction to work from`,
      );
  }
  return schedule;
}

const schedules = new WeakMap<object, Schedule>();

export function registerSchedule(sampler: object, schedule: Schedule): Schedule {
  schedules.set(sampler, schedule);
  return schedule;
}

export function scheduleOf(sampler: unknown): Schedule {
  const schedule = schedules.get(sampler as object);
  if (schedule === undefined) throw invalid('sampler', 'a Sampler', sampler);
  return schedule;
}

export function nameStep({ steps }: Schedule, index: number): string {
  return `step ${index} of ${steps.length} (timestep ${+(steps[index] as Step).timestep.toFixed(2)})`;
}

type Form = readonly [bySample: number, byOutput: number];

/** The clean sample and the noise, as linear forms of the state and the denoiser's output. */
export function formsOf(prediction: Prediction, { signal, noise }: Level): { clean: Form; epsilon: Form } {
  // The output is ofClean * x0 + ofNoise * eps.
  const [ofClean, ofNoise] = { epsilon: [0, 1], sample: [1, 0], v: [-noise, signal], flow: [-1, 1] }[prediction] as [
    number,
    number,
  ];
  const determinant = signal * ofNoise - noise * ofClean;
  return {
    clean: [ofNoise / determinant, -noise / determinant],
    epsilon: [-ofClean / determinant, signal / determinant],
  };
}

/** The step aimed at another ratio of noise to signal, and then rescaled to its own signal. */
export function aimedAt(step: Step, ratio: number): Step {
  const { replaced = 0, to } = step;
  // Only unit variance makes this the level's signal, but no other solver adds noise.
  const { signal } = levelWith(ratio);
  const byEpsilon = to.signal * Math.sqrt(Math.max(ratio ** 2 - (replaced / signal) ** 2, 0));
  return { ...step, byEpsilon, noise: (step.noise * to.signal) / signal };
}

export function weightsOf(schedule: Schedule, index: number, correction: StepCorrection): Required<StepWeights> {
  const { gain = 1, dither = 0, sampleGain = 1, ratio } = correction;
  const planned = schedule.steps[index] as Step;
  const step = ratio === undefined ? planned : aimedAt(planned, ratio);
  const { clean, epsilon } = formsOf(schedule.prediction, step.from);
  let { byClean, bySample } = step;
  let byOutput = 0;
  const add = (form: Form, weight: number): void => {
    bySample += weight * form[0];
    byOutput += weight * form[1];
  };
  if (schedule.solver === 'ddpm') {
    // Its noise is what the clipped sample leaves of the state.
    byClean -= (step.byEpsilon * step.from.signal) / step.from.noise;
    bySample += step.byEpsilon / step.from.noise;
  } else {
    add(epsilon, step.byEpsilon);
  }
  // Folded in float64 where it can be, since near pure noise the two terms are large and cancel.
  if (schedule.clip === Infinity) {
    add(clean, byClean);
    byClean = 0;
  }
  return {
    guidance: schedule.guidance[index] as number,
    gain,
    dither,
    cleanBySample: clean[0] * sampleGain,
    cleanByOutput: clean[1],
    clip: schedule.clip,
    bySample: bySample * sampleGain,
    byOutput,
    byClean,
    byHistory: step.byHistory,
    noise: correction.noise ?? step.noise,
  };
}
