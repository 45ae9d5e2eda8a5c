import type { Level } from './levels.js';

/** next = byClean x0 + byEpsilon eps + bySample x + byHistory (the x0 of the step before) + noise z */
export interface Step {
  readonly timestep: number;
  readonly from: Level;
  readonly to: Level;
  readonly byClean: number;
  readonly byEpsilon: number;
  readonly bySample: number;
  readonly byHistory: number;
  /** More of the same: for the x0 of two steps before, of three, and so on. */
  readonly byOlder?: readonly number[];
  readonly noise: number;
  /** For a step of DDIM's form: the part of the target's noise that is not the predicted one. */
  readonly replaced?: number;
}

export interface Request {
  steps: number;
  eta: number;
  sigmas: readonly number[] | undefined;
  mu: number | undefined;
}
