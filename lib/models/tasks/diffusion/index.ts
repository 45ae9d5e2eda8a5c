/** Diffusion models: they are calibrated and tuned on the states of their own sampling runs. */
import { wholeNumber } from '../../../core/options.js';
import { scheduleOf } from '../../../sampling/schedule.js';
import type { Task } from '../../architecture.js';
import type { DiffusionNetwork } from './network.js';
import type { DiffusionTuneOptions } from './options.js';
import { ownStates, usualSchedule } from './sampling.js';
import { sampleData, trainingTaskOf } from './training.js';

export const DIFFUSION: Task<DiffusionNetwork> = {
  name: 'diffusion model',
  hasTimesteps: true,
  quantizeOptions: ['sampler'],
  tuneOptions: ['sampler'],
  calibrationAdvice: 'calibrationTokens must be above 0',

  planCalibration({ sampler }: DiffusionTuneOptions<unknown>, tokens) {
    const schedule = sampler === undefined ? undefined : scheduleOf(sampler);
    if (wholeNumber('calibrationTokens', tokens, 0, 2 ** 24) === 0) return undefined;
    return {
      share: 0.3,
      async gather(model, job) {
        // The seed is mirrored, so that those that people sample with are held out.
        const states = await ownStates(model, schedule ?? usualSchedule(model), tokens, {
          ...job,
          seed: ~job.seed >>> 0,
        });
        return { inputs: [states], tokensEach: model.network.tokens };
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
