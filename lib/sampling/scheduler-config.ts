/** diffusers' scheduler_config.json. A key that the solver reads has diffusers' effect here, or is refused. */
import { DqError, show, unsupported } from '../core/errors.js';
import { invalid, isRecord, numberBetween, oneOf, trueOrFalse, wholeNumber } from '../core/options.js';

const CLASSES = {
  ddim: 'DDIMScheduler',
  ddpm: 'DDPMScheduler',
  euler: 'EulerDiscreteScheduler',
  'euler-ancestral': 'EulerAncestralDiscreteScheduler',
  'dpm-solver++': 'DPMSolverMultistepScheduler',
  unipc: 'UniPCMultistepScheduler',
  'flow-euler': 'FlowMatchEulerDiscreteScheduler',
  tcd: 'TCDScheduler',
  lcm: 'LCMScheduler',
} as const;

export type Solver = keyof typeof CLASSES;
export const SOLVERS = Object.keys(CLASSES) as Solver[];
export type SchedulerConfig = Readonly<Record<string, unknown>>;

const WITH_BETAS = SOLVERS.filter((solver) => solver !== 'flow-euler');
const CLIPPING: readonly Solver[] = ['ddim', 'ddpm', 'lcm'];
const DISTILLING: readonly Solver[] = ['tcd', 'lcm'];
const DPM: readonly Solver[] = ['dpm-solver++'];
const UNIPC: readonly Solver[] = ['unipc'];
const MULTISTEP = [...DPM, ...UNIPC];
const EULER: readonly Solver[] = ['euler'];
const FLOW: readonly Solver[] = ['flow-euler'];
const WITH_SIGMAS = [...EULER, ...MULTISTEP];

/** Each key's usual value, the solvers that take another, and those that would read it in diffusers and refuse it here. */
const KEYS = {
  num_train_timesteps: [1000, SOLVERS],
  beta_start: [0.0001, WITH_BETAS],
  beta_end: [0.02, WITH_BETAS],
  beta_schedule: ['linear', WITH_BETAS],
  trained_betas: [null, WITH_BETAS],
  rescale_betas_zero_snr: [false, WITH_BETAS],
  prediction_type: ['epsilon', SOLVERS],
  timestep_spacing: ['leading', WITH_BETAS],
  steps_offset: [0, WITH_BETAS],
  set_alpha_to_one: [true, WITH_BETAS],
  clip_sample: [false, CLIPPING],
  clip_sample_range: [1, WITH_BETAS],
  variance_type: ['fixed_small', ['ddpm']],
  original_inference_steps: [50, DISTILLING],
  timestep_scaling: [10, DISTILLING],
  solver_order: [2, MULTISTEP],
  solver_type: ['midpoint', MULTISTEP],
  lower_order_final: [true, MULTISTEP],
  euler_at_final: [false, DPM],
  disable_corrector: [null, UNIPC],
  final_sigmas_type: ['zero', WITH_SIGMAS],
  use_karras_sigmas: [false, WITH_SIGMAS, FLOW],
  sigma_min: [null, [...EULER, ...UNIPC]],
  sigma_max: [null, [...EULER, ...UNIPC]],
  use_flow_sigmas: [false, MULTISTEP],
  flow_shift: [1, MULTISTEP],
  shift: [1, FLOW],
  shift_terminal: [null, [...FLOW, ...UNIPC]],
  use_dynamic_shifting: [false, [...FLOW, ...UNIPC], DPM],
  time_shift_type: ['exponential', [...FLOW, ...UNIPC]],
  algorithm_type: ['dpmsolver++', [], DPM],
  interpolation_type: ['linear', [], EULER],
  timestep_type: ['discrete', [], EULER],
  lambda_min_clipped: [-Infinity, [], DPM],
  thresholding: [false, [], [...CLIPPING, ...MULTISTEP]],
  use_exponential_sigmas: [false, [], [...WITH_SIGMAS, ...FLOW]],
  use_beta_sigmas: [false, [], [...WITH_SIGMAS, ...FLOW]],
  use_lu_lambdas: [false, [], DPM],
  predict_x0: [true, [], UNIPC],
  solver_p: [null, [], UNIPC],
  invert_sigmas: [false, [], FLOW],
  stochastic_sampling: [false, [], FLOW],
  // The first releases said this in place of prediction_type.
  predict_epsilon: [true, [], SOLVERS],
} satisfies Record<string, KeyUse>;

type KeyUse = [usual: unknown, readers: readonly Solver[], refusers?: readonly Solver[]];
type Key = keyof typeof KEYS;

const DISTILLED = { beta_start: 0.00085, beta_end: 0.012, beta_schedule: 'scaled_linear' };
const OWN_DEFAULTS: Record<Solver, Partial<Record<Key, unknown>>> = {
  ddim: { clip_sample: true },
  ddpm: { clip_sample: true },
  euler: { timestep_spacing: 'linspace' },
  'euler-ancestral': { timestep_spacing: 'linspace' },
  'dpm-solver++': { timestep_spacing: 'linspace' },
  unipc: { timestep_spacing: 'linspace' },
  'flow-euler': {},
  tcd: DISTILLED,
  lcm: DISTILLED,
};

/** No step of diffusers reads these: they belong to thresholding, to PNDM, to its first releases, or to a pipeline's choice of mu. */
const INERT = [
  'dynamic_thresholding_ratio',
  'sample_max_value',
  'skip_prk_steps',
  'tensor_format',
  'base_shift',
  'max_shift',
  'base_image_seq_len',
  'max_image_seq_len',
];

function solverOf({ _class_name: name }: SchedulerConfig): Solver {
  const solver = name === undefined ? 'ddim' : SOLVERS.find((each) => CLASSES[each] === name);
  if (solver) return solver;
  throw new DqError(
    'DQ_UNSUPPORTED',
    `the scheduler ${show(name)} is not supported; choose a solver among ${SOLVERS.join(', ')}`,
  );
}

/** A config as one solver reads it. */
export class SchedulerSettings {
  readonly solver: Solver;
  /** The keys that the solver reads. */
  readonly #config: Record<string, unknown>;

  constructor(config: SchedulerConfig, solver: Solver | undefined) {
    if (!isRecord(config)) throw invalid('config', 'the object of a scheduler_config.json', config);
    this.solver = solver === undefined ? solverOf(config) : oneOf('solver', solver, SOLVERS);
    this.#config = {};
    // With neither a class nor a solver, a key of another solver means that one was forgotten.
    const isNamed = (solver ?? config._class_name) !== undefined;
    // diffusers lists here the keys that only hold their class's defaults, and does not hand those on.
    const defaulted = Array.isArray(config._use_default_values) ? config._use_default_values : [];
    for (const [key, value] of Object.entries(config)) {
      if (key.startsWith('_') || INERT.includes(key) || defaulted.includes(key) || value === undefined) continue;
      if (!Object.hasOwn(KEYS, key)) {
        if (solver !== undefined) continue;
        throw new DqError(
          'DQ_UNSUPPORTED',
          `the scheduler option ${show(key)} is not supported; name a solver to ignore it`,
        );
      }
      const [usual, readers, refusers]: KeyUse = KEYS[key as Key];
      if (readers.includes(this.solver)) this.#config[key] = value;
      else if ((value ?? usual) !== usual && (!isNamed || refusers?.includes(this.solver)))
        throw this.refusal(key as Key, value);
    }
  }

  has(key: Key): boolean {
    return (this.#config[key] ?? undefined) !== undefined;
  }

  value(key: Key): unknown {
    return this.#config[key] ?? OWN_DEFAULTS[this.solver][key] ?? KEYS[key][0];
  }

  flag(key: Key): boolean {
    return trueOrFalse(key, this.value(key));
  }

  number(key: Key, least: number, most: number): number {
    return numberBetween(key, this.value(key), least, most);
  }

  count(key: Key, least: number, most: number): number {
    return wholeNumber(key, this.value(key), least, most);
  }

  choice<const Choice>(key: Key, choices: readonly Choice[]): Choice {
    if (!choices.includes(this.value(key) as Choice)) throw this.refusal(key);
    return this.value(key) as Choice;
  }

  refusal(key: Key, value = this.value(key)): DqError {
    return unsupported(`the scheduler option ${key} = ${show(value)}, with ${this.solver},`);
  }
}
