/** What the corrections have in common. */
import { elementCount } from '../../core/dtype.js';
import type { Tensor } from '../../core/tensor.js';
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

/** The mean over the samples of the norm of their difference. */
export function meanDistance(a: Tensor, b: Tensor): number {
  const [samples = 0, ...each] = a.shape;
  const length = elementCount(each);
  let total = 0;
  for (let start = 0; start < a.data.length; start += length) {
    let squares = 0;
    for (let index = start; index < start + length; index++) squares += ((a.data[index] as number) - (b.data[index] as number)) ** 2;
    total += Math.sqrt(squares);
  }
  return total / samples;
}
