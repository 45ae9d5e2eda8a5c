/** A diffusion model and the states of its own runs, for tuning. */
import type { JobOptions } from '../../../core/jobs.js';
import { type Tensor, viewOf } from '../../../core/tensor.js';
import type { Schedule } from '../../../sampling/schedule.js';
import type { Settings } from '../../../tuning/options.js';
import type { TrainingTask } from '../../../tuning/training-task.js';
import type { Pass } from '../../pass.js';
import { trainedModels } from '../../training.js';
import type { DiffusionState, NoisyInput } from './network.js';
import { ownStates, type States } from './sampling.js';

/** As a share of the training states, and the least for each step. */
const HELD_OUT = { share: 0.04, runs: 2 };

export interface Data {
  training: States;
  /** From other runs. */
  heldOut: States;
}

/** On the seeds next to calibration's, which are mirrored so that those that people sample with stay unseen. */
export async function sampleData(
  teacher: DiffusionState,
  schedule: Schedule,
  { tokens, seed, recipe }: Settings,
  job: JobOptions,
): Promise<Data> {
  const runs = (count: number, offset: number, own: JobOptions): Promise<States> =>
    ownStates(teacher, schedule, count, { ...own, seed: ~(seed + offset) >>> 0 }, recipe === 'q-dm');
  const least = Math.min(HELD_OUT.runs * teacher.network.tokens * schedule.steps.length, tokens / 8);
  return {
    heldOut: await runs(Math.max(HELD_OUT.share * tokens, least), 2, { signal: job.signal }),
    training: await runs(tokens, 1, job),
  };
}

function locate({ training, heldOut }: Data, sample: number): [States, number] {
  return sample < training.labels.length ? [training, sample] : [heldOut, sample - training.labels.length];
}

function gather(data: Data, samples: readonly number[], part: 'x' | 'targets', into: Tensor): Tensor {
  const length = into.data.length / samples.length;
  for (const [place, sample] of samples.entries()) {
    const [from, index] = locate(data, sample);
    into.data.set(viewOf(from[part] as Tensor, index * length, [length]).data, place * length);
  }
  return into;
}

function column(data: Data, samples: readonly number[], part: 'timesteps' | 'labels'): number[] {
  return samples.map((sample) => locate(data, sample)).map(([from, index]) => from[part][index] as number);
}

export function trainingTaskOf(
  student: DiffusionState,
  teacher: DiffusionState,
  data: Data,
  signal?: AbortSignal,
): TrainingTask {
  const inputOf = (samples: readonly number[], pass: Pass): NoisyInput => ({
    x: gather(data, samples, 'x', pass.take('x', [samples.length, ...student.network.sampleShape])),
    timesteps: column(data, samples, 'timesteps'),
    labels: column(data, samples, 'labels'),
  });
  return {
    ...trainedModels(student, teacher, { inputOf }, signal),
    loss: 'squares',
    trainingSamples: data.training.labels.length,
    heldOut: data.heldOut.labels.length,
    data,
    diffusion: {
      runs: data.training.runs,
      timestepsOf: (samples) => column(data, samples, 'timesteps'),
      targetsOf: (samples, into) => gather(data, samples, 'targets', into),
    },
  };
}
