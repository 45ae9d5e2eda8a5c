/** Adam, AdamW and Lamb. */
import { allocateZeroed } from '../core/memory.js';
import { run } from './kernels.js';

export const OPTIMIZERS = ['adam', 'adamw', 'lamb'] as const;

export interface OptimizerSettings {
  optimizer: (typeof OPTIMIZERS)[number];
  betas: readonly [number, number];
  /** For `adamw`. */
  weightDecay: number;
}

export const ADAM: OptimizerSettings = { optimizer: 'adam', betas: [0.9, 0.95], weightDecay: 0 };

/** Far below the gradient of one weight among millions, under a loss that is a mean. */
const EPSILON = 1e-12;

export function normOf(values: Float32Array): number {
  let squares = 0;
  for (let index = 0; index < values.length; index++) squares += (values[index] as number) ** 2;
  return Math.sqrt(squares);
}

/** The state of the optimizer for one array. */
export class Optimizer {
  readonly values: Float32Array;
  readonly #settings: OptimizerSettings;
  readonly #units: Float32Array;
  readonly #first: Float32Array | undefined;
  readonly #second: Float32Array;

  /** A step moves each value by about the rate times its unit. `units` has one for each equal run of the values. */
  constructor(values: Float32Array, units: Float32Array, settings: OptimizerSettings) {
    this.values = values;
    this.#settings = settings;
    this.#units = units;
    this.#first = settings.betas[0] > 0 ? allocateZeroed('f32', values.length) : undefined;
    this.#second = allocateZeroed('f32', values.length);
  }

  /** All that it must have back to go on after a restart. */
  get state(): Float32Array[] {
    return [this.values, this.#units, this.#second, ...(this.#first ? [this.#first] : [])];
  }

  /** Step number `count`. At 1 it forgets all earlier gradients. It overwrites the gradient. The values also lose the share `shrink`. */
  step(gradient: Float32Array, rate: number, count: number, shrink = 0): Promise<void> {
    const { optimizer, betas, weightDecay } = this.#settings;
    const { values } = this;
    if (count === 1) for (const moment of [this.#first, this.#second]) moment?.fill(0);
    const settings = {
      rate,
      firstBeta: betas[0],
      secondBeta: betas[1],
      epsilon: EPSILON,
      decay: shrink + (optimizer === 'adamw' ? rate * weightDecay : 0),
      count,
      // The units stand in for Lamb's norm of the parameter, which is 0 where the values are only a correction.
      length: optimizer === 'lamb' ? normOf(this.#units) * Math.sqrt(values.length / this.#units.length) : 0,
    };
    return run(values.length, (addon) =>
      addon.stepJob(values, gradient, this.#first, this.#second, this.#units, settings),
    );
  }
}
