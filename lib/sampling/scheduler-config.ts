/** diffusers' scheduler_config.json. A key either has diffusers' effect here, or is refused. */
import { DqError, show, unsupported } from '../core/errors.js';
import { invalid, isRecord, numberBetween, oneOf, trueOrFalse, wholeNumber } from '../core/options.js';

const CLASSES = {
  ddim: 'DDIMScheduler',
  ddpm: 'DDPMScheduler',
  'euler-ancestral': 'EulerAncestralDiscreteScheduler',
  'dpm-solver++': 'DPMSolverMultistepScheduler',
  'flow-euler': 'FlowMatchEulerDiscreteScheduler',
  tcd: 'TCDScheduler',
  lcm: 'LCMScheduler',
} as const;

export type Solver = keyof typeof CLASSES;
export const SOLVERS = Object.keys(CLASSES) as Solver[];
export type SchedulerConfig = Readonly<Record<string, unknown>>;

const WITH_BETAS = SOLVERS.filter((solver) => solver !== 'flow-euler');
const MULTISTEP: readonly Solver[] = ['dpm-solver++'];
const FLOW: readonly Solver[] = ['flow-euler'];

/** Each key's usual value, and the solvers that take another. */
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
  clip_sample: [false, ['ddim', 'ddpm', 'lcm']],
  clip_sample_range: [1, WITH_BETAS],
  variance_type: ['fixed_small', ['ddpm']],
  original_inference_steps: [50, ['tcd', 'lcm']],
  timestep_scaling: [10, ['tcd', 'lcm']],
  solver_order: [2, MULTISTEP],
  lower_order_final: [true, MULTISTEP],
  euler_at_final: [false, MULTISTEP],
  final_sigmas_type: ['zero', MULTISTEP],
  use_karras_sigmas: [false, MULTISTEP],
  use_flow_sigmas: [false, MULTISTEP],
  flow_shift: [1, MULTISTEP],
  shift: [1, FLOW],
  shift_terminal: [null, FLOW],
  use_dynamic_shifting: [false, FLOW],
  time_shift_type: ['exponential', FLOW],
  algorithm_type: ['dpmsolver++', []],
  solver_type: ['midpoint', []],
  interpolation_type: ['linear', []],
  lambda_min_clipped: [-Infinity, []],
  thresholding: [false, []],
  use_exponential_sigmas: [false, []],
  use_beta_sigmas: [false, []],
  use_lu_lambdas: [false, []],
  invert_sigmas: [false, []],
  stochastic_sampling: [false, []],
} satisfies Record<string, [unknown, readonly Solver[]]>;

type Key = keyof typeof KEYS;

const DISTILLED = { beta_start: 0.00085, beta_end: 0.012, beta_schedule: 'scaled_linear' };
const OWN_DEFAULTS: Record<Solver, Partial<Record<Key, unknown>>> = {
  ddim: { clip_sample: true },
  ddpm: { clip_sample: true },
  'euler-ancestral': { timestep_spacing: 'linspace' },
  'dpm-solver++': { timestep_spacing: 'linspace' },
  'flow-euler': {},
  tcd: DISTILLED,
  lcm: DISTILLED,
};

/** No step of diffusers reads these: they belong to thresholding, to PNDM, or to a pipeline's choice of mu. */
const INERT = [
  'dynamic_thresholding_ratio',
  'sample_max_value',
  'skip_prk_steps',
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
  readonly #config: SchedulerConfig;

  constructor(config: SchedulerConfig, solver: Solver | undefined) {
    if (!isRecord(config)) throw invalid('config', 'the object of a scheduler_config.json', config);
    this.solver = solver === undefined ? solverOf(config) : oneOf('solver', solver, SOLVERS);
    this.#config = config;
    for (const [key, value] of Object.entries(config)) {
      if (key.startsWith('_') || INERT.includes(key) || value === undefined) continue;
      if (!Object.hasOwn(KEYS, key)) throw unsupported(`the scheduler option ${show(key)}`);
      const [usual, readers]: [unknown, readonly Solver[]] = KEYS[key as Key];
      if (!readers.includes(this.solver) && (value ?? usual) !== usual) throw this.refusal(key as Key);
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

  refusal(key: Key): DqError {
    return unsupported(`the scheduler option ${key} = ${show(this.value(key))}, with ${this.solver},`);
  }
}
