/** Apart from the code, so that the public types do not need Node's. */
import type { Device } from '../core/devices.js';
import type { AbortOptions } from '../core/options.js';
import type { Tensor } from '../core/tensor.js';
import type { Correction, CorrectionOptions } from '../sampling/corrections/index.js';
import type { Pipeline } from './pipeline.js';

export interface PipelineLoadOptions extends AbortOptions {
  /** A transformer in place of the pipeline's own: a file of any tool's, a folder or hf:owner/name/file. */
  transformer?: string | URL;
  /** Default `cpu`. */
  device?: Device;
  /** 8 runs the transformer's attention in integers, and 16 in float. Default: as its file says. */
  attentionBits?: 8 | 16;
  /** Keep the transformer and the decoder in memory between calls. Default false. */
  keepLoaded?: boolean;
  /** The most bytes that a run may plan to use on its device. Default: what is free. */
  maxMemory?: number;
}

/** The defaults are those of diffusers' pipeline. */
export interface RunSettings {
  width?: number;
  height?: number;
  /** For a clip. */
  frames?: number;
  steps?: number;
  /** As diffusers' `guidance_scale` for this pipeline. */
  guidance?: number;
  /** What guidance steers away from. Default: the empty prompt. */
  negativePrompt?: string;
  /** The most tokens of a prompt. Default 512. */
  maxSequenceLength?: number;
}

export type Stage = 'encoding' | 'loading' | 'denoising' | 'decoding';

export interface StageOptions extends AbortOptions {
  /** `fraction` is of the whole call. */
  onProgress?: (fraction: number, stage: Stage) => void;
}

export interface PipelineGenerateOptions extends RunSettings, StageOptions {
  /** Default 0. */
  seed?: number;
  /** In place of the seed's: what diffusers' pipeline takes as `latents`. */
  noise?: Tensor;
  /** From `calibrate`, with the same size, steps and guidance. */
  correction?: Correction;
  /** The pipeline in float, for the steps that a correction runs so. */
  float?: Pipeline;
}

export interface PipelineResult {
  /** From 0 to 1, on the CPU: [1, 3, height, width], or for a clip [1, frames, 3, height, width]. */
  pixels: Tensor;
  /** As diffusers returns them for `output_type="latent"`. */
  latents: Tensor;
  /** Each has been emitted as a process warning too. */
  warnings: string[];
  seconds: Record<Stage, number>;
}

type OwnOptions<Options> = Options extends unknown
  ? Omit<Options, 'sampler' | 'quantized' | 'float' | 'shape' | 'noise' | 'device' | 'batchSize' | 'onProgress'>
  : never;

/** Q-Sched's scorers get the pixels. With none, it goes by the distance from `float`'s latents. */
export type PipelineCalibrateOptions = OwnOptions<CorrectionOptions> &
  RunSettings &
  StageOptions & {
    /** One sample is drawn for each. */
    prompts: readonly string[];
    /** The pipeline in float. */
    float?: Pipeline;
  };
