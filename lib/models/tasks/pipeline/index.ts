/** The models that run only as parts of a pipeline, which has their data and judges their results. */
import { unsupported } from '../../../core/errors.js';
import type { Network, Task } from '../../architecture.js';
import type { DecoderNetwork } from './decoder.js';
import type { PromptedNetwork } from './denoiser.js';
import type { PoolingNetwork } from './pooling.js';

function partTask<Built extends Network>(name: string, hasTimesteps: boolean, calibrationAdvice: string): Task<Built> {
  return {
    name,
    hasTimesteps,
    quantizeOptions: [],
    tuneOptions: [],
    calibrationAdvice,
    planCalibration: () => undefined,
    planTuning() {
      throw unsupported(`tuning a ${name}`);
    },
  };
}

export const PROMPTED = partTask<PromptedNetwork>(
  "pipeline's transformer",
  true,
  'name the whole pipeline and pass --prompts FILE, or pass --calibration FILE',
);
export const POOLING = partTask<PoolingNetwork>("pipeline's pooled text encoder", false, 'pass --calibration FILE');
export const DECODER = partTask<DecoderNetwork>("pipeline's decoder", false, 'pass --calibration FILE');
