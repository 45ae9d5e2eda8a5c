import { checkPath } from '../checkpoint/containers/files.js';
import { readJsonFile } from '../checkpoint/containers/json.js';
import { DqError, show, within } from '../core/errors.js';
import { checkOptionNames, invalid, isRecord } from '../core/options.js';
import type { Tensor } from '../core/tensor.js';
import { type Correction, stepsFor } from './corrections/index.js';
import { type Denoiser, type Network, networkOf } from './denoiser.js';
import { RUN_OPTIONS, Runner, type RunOptions } from './runner.js';
import { makeSchedule, registerSchedule, type SamplerOptions, type Schedule } from './schedule.js';
import type { Solver } from './scheduler-config.js';

export interface SampleOptions extends RunOptions {
  /** It must have been calibrated with the same sampler options. */
  correction?: Correction;
  /** For the steps that a correction runs in float. */
  float?: Denoiser;
}

/** A solver with its schedule and guidance. It holds no state, so any number of runs may share it. */
export class Sampler {
  readonly solver: Solver;
  /** What the denoiser gets at each step. */
  readonly timesteps: readonly number[];
  readonly #schedule: Schedule;

  constructor(options: SamplerOptions = {}) {
    this.#schedule = registerSchedule(this, makeSchedule(options));
    this.solver = this.#schedule.solver;
    this.timesteps = Object.freeze(this.#schedule.steps.map(({ timestep }) => timestep));
  }

  /** With the config from a scheduler_config.json. */
  static async load(path: string | URL, options: Omit<SamplerOptions, 'config'> = {}): Promise<Sampler> {
    if (!isRecord(options)) throw invalid('the options of Sampler.load', 'an object', options);
    if ((options as SamplerOptions).config !== undefined)
      throw new DqError('DQ_UNKNOWN_OPTION', 'Sampler.load has no option "config"');
    const { value: config } = await readJsonFile(checkPath(path));
    return within(show(checkPath(path)), () => new Sampler({ ...options, config }));
  }

  /** Runs all steps, and returns the samples in f32 on the run's device. The default seed is 0. */
  async sample(denoiser: Denoiser, options: SampleOptions = {}): Promise<Tensor> {
    checkOptionNames(options, [...RUN_OPTIONS, 'correction', 'float'], 'sample');
    const { correction, seed = 0 } = options;
    const steps = correction === undefined ? [] : stepsFor(correction, this.#schedule);
    const network = networkOf('the denoiser', denoiser);
    const float =
      options.float !== undefined || steps.some((step) => step.float)
        ? networkOf("float, for the correction's float steps,", options.float)
        : undefined;
    using runner = new Runner(this.#schedule, float ? [network, float] : [network], { ...options, seed });
    runner.expectRuns(1);
    const samples = await runner.finish(
      (index) => [steps[index]?.float ? (float as Network) : network, steps[index] ?? {}],
      { device: runner.device },
    );
    runner.reportDone();
    return samples;
  }
}
