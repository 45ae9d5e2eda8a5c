/** A model as a sampler's denoiser, and the states of its own runs as calibration data. */

import { parseJsonObject } from '../../../checkpoint/containers/json.js';
import { BUNDLED } from '../../../checkpoint/sources/locate-model.js';
import { elementCount } from '../../../core/dtype.js';
import { DqError, unsupported } from '../../../core/errors.js';
import type { JobOptions } from '../../../core/jobs.js';
import { Tensor, viewOf } from '../../../core/tensor.js';
import type { Network as SamplerNetwork } from '../../../sampling/denoiser.js';
import { series } from '../../../sampling/levels.js';
import { Runner } from '../../../sampling/runner.js';
import { Sampler } from '../../../sampling/sampler.js';
import { type Schedule, scheduleOf } from '../../../sampling/schedule.js';
import type { SchedulerConfig } from '../../../sampling/scheduler-config.js';
import type { Step } from '../../../sampling/step.js';
import { Pass } from '../../pass.js';
import { bundledAs, loadScorers } from './bundled.js';
import { type DiffusionState, denoise, type NoisyInput } from './network.js';

/** This is what DiT-XL/2 was trained with. */
const USUAL_SCHEDULER = '{"_class_name": "DDIMScheduler", "clip_sample": false}';
/** Before guidance doubles them. More would gain no speed, and push a small model's activations out of the cache. */
const TOKENS_AT_ONCE = { cpu: 1024, gpu: 8192 };

export function usualGuidance({ network }: DiffusionState): number {
  return network.classes > 0 ? 2 : 1;
}

export function schedulerConfigOf({ texts }: DiffusionState): SchedulerConfig {
  return parseJsonObject(texts.scheduler ?? USUAL_SCHEDULER, 'scheduler_config.json');
}

export function usualSchedule(model: DiffusionState, steps?: number): Schedule {
  return scheduleOf(new Sampler({ steps, config: schedulerConfigOf(model), guidance: usualGuidance(model) }));
}

/** Labels for so many samples, spread over the classes. */
export function spreadLabels(samples: number, classes: number): number[] {
  return series(samples, (index) =>
    samples >= classes ? index % Math.max(classes, 1) : Math.floor((index * classes) / samples),
  );
}

export function refuseGuidance(): never {
  throw new DqError('DQ_INVALID_ARGUMENT', 'the model has no classes, so its guidance must be 1');
}

/** A run uses the model as `owner` has it at the run's first step. */
export function samplerNetwork(
  owner: { readonly state: DiffusionState },
  labels: readonly number[],
  nearestTimestep = false,
): SamplerNetwork {
  const { network, device } = owner.state;
  const { sampleShape, outChannels, classes, tokens } = network;
  const [inChannels = 0] = sampleShape;
  // With twice as many, the second half is a learned variance, which no sampler here uses.
  if (outChannels !== inChannels && outChannels !== 2 * inChannels)
    throw unsupported(`sampling with ${inChannels} channels in and ${outChannels} out`);
  return {
    shape: [labels.length, ...sampleShape],
    device,
    batchSize: Math.ceil(TOKENS_AT_ONCE[device === 'cpu' ? 'cpu' : 'gpu'] / tokens),
    scorers: bundledAs(network) === BUNDLED.dit ? () => loadScorers(labels) : undefined,
    open() {
      const pass = new Pass(owner.state);
      return {
        async predict(x, { timestep, firstSample, guided, precision, signal }) {
          if (guided && classes === 0) refuseGuidance();
          const own = labels.slice(firstSample, firstSample + (x.shape[0] as number));
          // Both halves of guidance in one pass, which reads the weights once.
          const all = guided ? [...own, ...own.map(() => classes)] : own;
          const input = { x, labels: all, timesteps: all.map(() => timestep), nearestTimestep };
          const both = await denoise(network, pass, input, { precision, signal });
          return {
            output: viewOf(both, 0, x.shape),
            unconditional: guided ? viewOf(both, elementCount(x.shape), x.shape) : undefined,
          };
        },
        [Symbol.dispose]: () => pass[Symbol.dispose](),
      };
    },
  };
}

export interface States extends NoisyInput {
  /** For each run, its states' numbers, from the noisiest. */
  runs: number[][];
  /** With `noised`, what a perfect model would give for each. */
  targets?: Tensor;
}

/** What the schedule's prediction is, for x = signal * clean + noise * epsilon. */
function targetOf({ prediction, steps }: Schedule, index: number, x: Float32Array, clean: Float32Array): Float32Array {
  const { signal, noise } = (steps[index] as Step).from;
  const [byEpsilon, byClean] = { epsilon: [1, 0], v: [signal, -noise], sample: [0, 1], flow: [1, -1] }[prediction] as [
    number,
    number,
  ];
  return clean.map((value, at) => (byEpsilon * ((x[at] as number) - signal * value)) / noise + byClean * value);
}

/**
 * Every state of as many runs as make up `tokens`. Where there is guidance, every other one has no class. With `noised`,
 * the states are instead the runs' results, taken back to each step's level by the forward process.
 */
export async function ownStates(
  model: DiffusionState,
  schedule: Schedule,
  tokens: number,
  options: JobOptions & { seed: number },
  noised = false,
): Promise<States> {
  const { sampleShape, classes: noClass, tokens: tokensEach } = model.network;
  const runs = series(Math.ceil(tokens / tokensEach / schedule.steps.length), (): number[] => []);
  const classes = spreadLabels(runs.length, noClass);
  const network = samplerNetwork({ state: model }, classes);
  using runner = new Runner(schedule, [network], options);
  runner.expectRuns(1);
  const results = noised ? await runner.finish(() => [network, {}]) : undefined;
  const x = Tensor.zeros([runs.length * runner.stepCount, ...sampleShape]);
  const targets = results && Tensor.zeros(x.shape);
  const timesteps: number[] = [];
  const labels: number[] = [];
  const each = elementCount(sampleShape);
  for (let state of await runner.startAll()) {
    for (const [index, { timestep }] of schedule.steps.entries()) {
      if (results) {
        state = await runner.noised(results, state, index);
        const clean = viewOf(results, state.firstSample * each, state.shape).data as Float32Array;
        targets?.data.set(targetOf(schedule, index, state.x.data as Float32Array, clean), labels.length * each);
      }
      x.data.set(state.x.data, labels.length * each);
      for (let run = state.firstSample; run < state.firstSample + (state.shape[0] as number); run++) {
        runs[run]?.push(labels.length);
        timesteps.push(timestep);
        labels.push(schedule.guidance[index] !== 1 && (run + index) % 2 === 1 ? noClass : (classes[run] as number));
      }
      if (!results && index + 1 < runner.stepCount) state = await runner.step(state, () => [network, {}]);
    }
  }
  return { x, timesteps, labels, runs, targets };
}
