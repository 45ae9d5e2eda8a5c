/** What the corrections have in common. */
import type { Denoiser, Network } from '../denoiser.js';
import type { Runner, RunOptions } from '../runner.js';
import type { Sampler } from '../sampler.js';
import type { StepCorrection } from '../schedule.js';

export interface CommonCorrectionOptions extends RunOptions {
  /** The one that the correction will be used with. */
  sampler: Sampler;
  quantized: Denoiser;
  /** The same model in float. Q-Sched never calls it. */
  float?: Denoiser;
}

export type Findings = Readonly<Record<string, number | readonly number[]>>;

export interface Calibrated {
  steps: StepCorrection[];
  findings: Findings;
}

export interface Subject {
  runner: Runner;
  quantized: Network;
  /** Throws if there is none. */
  float(): Network;
}

export interface Paper<Options> {
  /** The names of its own options. */
  readonly options: readonly string[];
  calibrate(subject: Subject, options: Options): Promise<Calibrated>;
}
