/** Diffusion models: they are calibrated and tuned on the states of their own sampling runs. */
import type { JobOptions } from '../../../core/jobs.js';
import { wholeNumber } from '../../../core/options.js';
import { viewOf } from '../../../core/tensor.js';
import { series } from '../../../sampling/levels.js';
import { scheduleOf } from '../../../sampling/schedule.js';
import { CALIBRATION_TOKENS, type Task } from '../../architecture.js';
import { runTokensFor } from '../../effort.js';
import type { DiffusionNetwork, DiffusionState, NoisyInput } from './network.js';
import type { DiffusionTuneOptions } from './options.js';
import { qualityOf, seedGradient } from './quality.js';
import { ownStates, usualSchedule } from './sampling.js';
import { sampleData, trainingTaskOf } from './training.js';

/** Sensitivity is measured on at least one run, of this share of the calibration's tokens, in batches that a tape can hold. */
const HELD_OUT_SHARE = 1 / 4;
const TOKENS_ON_TAPE = 256;

function inBatches({ x, timesteps, labels }: NoisyInput, size: number): NoisyInput[] {
  const each = x.data.length / labels.length;
  return series(Math.ceil(labels.length / size), (index) => {
    const first = index * size;
    const end = Math.min(first + size, labels.length);
    return {
      x: viewOf(x, first * each, x.shape.with(0, end - first)),
      timesteps: timesteps.slice(first, end),
      labels: labels.slice(first, end),
    };
  });
}

export const DIFFUSION: Task<DiffusionNetwork> = {
  name: 'diffusion model',
  hasTimesteps: true,
  quantizeOptions: ['sampler'],
  tuneOptions: ['sampler'],
  calibrationAdvice: 'calibrationTokens must be above 0',
  measures: { harmlessLoss: 3e-4, seedGradient, qualityOf },

  planCalibration({ sampler }: DiffusionTuneOptions<unknown>, { tokens, isChoosing }) {
    const schedule = sampler === undefined ? undefined : scheduleOf(sampler);
    if (tokens !== undefined && wholeNumber('calibrationTokens', tokens, 0, 2 ** 24) === 0) return undefined;
    const statesOf = (
      model: DiffusionState,
      share: number,
      job: JobOptions & { seed: number },
    ): Promise<NoisyInput> => {
      const count = tokens ?? (isChoosing ? runTokensFor(model.layout, model.network.tokens) : CALIBRATION_TOKENS);
      return ownStates(model, schedule ?? usualSchedule(model), share * count, job);
    };
    return {
      share: 0.3,
      // The seed is mirrored, so that those that people sample with are held out.
      gather: async (model, job) => ({
        inputs: [await statesOf(model, 1, { ...job, seed: ~job.seed >>> 0 })],
        tokensEach: model.network.tokens,
      }),
      async heldOut(model, job) {
        const states = await statesOf(model, HELD_OUT_SHARE, { ...job, seed: (job.seed ^ (2 ** 30)) >>> 0 });
        return inBatches(states, Math.ceil(TOKENS_ON_TAPE / model.network.tokens));
      },
    };
  },

  planTuning(model, { sampler, signal }: DiffusionTuneOptions<unknown>) {
    const schedule = sampler === undefined ? usualSchedule(model) : scheduleOf(sampler);
    return {
      presets: model.network.presets,
      async prepare(teacher, settings, job) {
        const data = await sampleData(teacher, schedule, settings, job);
        return {
          calibration: { sampler },
          trainingTaskFor: (student) => trainingTaskOf(student, teacher, data, signal),
        };
      },
    };
  },
};
