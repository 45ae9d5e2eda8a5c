/** What one kind of pipeline does in its own way. All else is shared. */
import type { Architecture } from '../../models/architecture.js';
import type { ConfigFields } from '../../models/config-fields.js';
import type { DecoderNetwork, DecoderSizes } from '../../models/tasks/pipeline/decoder.js';
import type { Condition, DenoiserSizes } from '../../models/tasks/pipeline/denoiser.js';
import type { Axis } from '../../ops/rearrange.js';
import { linspace } from '../../sampling/levels.js';
import type { SamplerOptions } from '../../sampling/schedule.js';
import type { TextEncoder } from '../text-encoder.js';

/** What the transformer gets besides the latents and the time. */
export type Conditioning = Condition | { labels: readonly number[] };

export interface EncoderRole {
  /** The folders of the model and of its tokenizer. */
  part: string;
  tokenizer: string;
  architecture: Architecture;
  /** For a model that is too small for narrower weights to be worth their error. */
  leastBits?: number;
}

export interface Encoding {
  /** In the order of the family's roles. */
  encoders: readonly TextEncoder[];
  maxSequenceLength: number;
  guidance: number;
  /** model_index.json, and the transformer's config. */
  index: ConfigFields;
  config: ConfigFields;
}

/** Another shape for the latents, and the axes that read them in it. */
export interface LatentForm {
  shape: number[];
  axes: Axis[];
}

export interface Family {
  /** The `_class_name` of its model_index.json. */
  readonly name: string;
  readonly transformer: Architecture;
  readonly decoder: Architecture<DecoderSizes, DecoderNetwork>;
  readonly encoders: readonly EncoderRole[];
  /** Refuses the settings of model_index.json that are not implemented. */
  check?(index: ConfigFields): void;
  sizesOf(config: ConfigFields): DenoiserSizes;
  /** Sides are in pixels. */
  defaults(
    sizes: DenoiserSizes,
    decoder: DecoderSizes,
  ): { width: number; height: number; frames?: number; steps: number; guidance: number };
  /** The scale of classifier-free guidance, at which 1 is none. */
  guidanceScale(guidance: number, index: ConfigFields): number;
  /** Undefined stands for no prompt, which guidance steers away from. */
  encode(prompt: string | undefined, encoding: Encoding): Promise<Conditioning>;
  /** Default: the scheduler's own. `tokens` are the picture's. */
  timeGrid?(scheduler: ConfigFields, steps: number, tokens: number): Pick<SamplerOptions, 'sigmas' | 'mu'>;
  /** How diffusers' pipeline takes its noise, if not as [1, channels, ...]. */
  noiseForm?(shape: readonly number[]): LatentForm;
  /** What it returns as latents: those in the noise's form, which is the default, or what its decoder reads. */
  readonly returnsDecoderInput?: boolean;
}

/** Evenly spaced noise levels, which the scheduler shifts by `mu` if its config says so. */
export function evenGrid(scheduler: ConfigFields, steps: number, mu: number): Pick<SamplerOptions, 'sigmas' | 'mu'> {
  return {
    sigmas: scheduler.flag('use_flow_sigmas', false) ? undefined : linspace(1, 1 / steps, steps),
    mu: scheduler.flag('use_dynamic_shifting', false) ? mu : undefined,
  };
}

/** The same with a shift that grows in line with the picture's tokens. */
export function gridBySize(
  scheduler: ConfigFields,
  steps: number,
  tokens: number,
): Pick<SamplerOptions, 'sigmas' | 'mu'> {
  const fewest = scheduler.count('base_image_seq_len', 256);
  const least = scheduler.finite('base_shift', 0.5);
  const slope = (scheduler.finite('max_shift', 1.15) - least) / (scheduler.count('max_image_seq_len', 4096) - fewest);
  return evenGrid(scheduler, steps, least + slope * (tokens - fewest));
}

export function onlyEncoder({ encoders }: Encoding): TextEncoder {
  return encoders[0] as TextEncoder;
}
