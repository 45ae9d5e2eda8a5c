/** Apart from the code, so that the public types do not need Node's. */
import type { AbortOptions } from '../../../core/options.js';
import type { StepOptions } from '../../../ops/linear/step-ranges.js';
import type { AttentionOptions } from '../../../quantize/attention-options.js';
import type { Sampler } from '../../../sampling/sampler.js';
import type { TuneOptions } from '../../../tuning/options.js';
import type { ModelQuantizeOptions } from '../../quantize-options.js';

export type DiffusionQuantizeOptions = ModelQuantizeOptions &
  AttentionOptions & {
    /** The sampler whose runs it calibrates on. Default: the model's scheduler, with guidance 2 if it has classes. */
    sampler?: Sampler;
  };

export interface DiffusionTuneOptions<Model> extends TuneOptions {
  /** The sampler whose runs it trains on, with the same default. */
  sampler?: Sampler;
  /** For a float model, which is quantized first. */
  quantize?: Partial<DiffusionQuantizeOptions>;
  /** For a model that is already quantized: the float one. */
  teacher?: Model;
}

export type DenoiserOptions = Pick<StepOptions, 'nearestTimestep'>;
export type PassOptions = DenoiserOptions & AbortOptions;
