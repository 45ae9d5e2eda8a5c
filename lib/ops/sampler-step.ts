/** The one elementwise pass that serves every solver of a diffusion sampler. */
import { elementCount, nativeIndex } from '../core/dtype.js';
import type { Tensor } from '../core/tensor.js';
import { launchOf, runLaunches, storagesOf } from './launch.js';

/** In the order of StepWeights in native/ops/sampler_step.h, which gives the formula, with values that change nothing. */
const NEUTRAL_WEIGHTS = {
  guidance: 1,
  gain: 1,
  dither: 0,
  cleanBySample: 0,
  cleanByOutput: 0,
  clip: Infinity,
  bySample: 0,
  byOutput: 0,
  byClean: 0,
  byHistory: 0,
  noise: 0,
};

export type StepWeights = Partial<typeof NEUTRAL_WEIGHTS>;

export interface NoiseKey {
  seed: number;
  firstSample: number;
  step: number;
}

/** The two outputs may have any one dtype. `failed` has one element, whose bits become 1 if they are not finite. */
export type StepTensors = Partial<
  Record<'x' | 'output' | 'unconditional' | 'bias' | 'history' | 'clean' | 'failed', Tensor>
>;

/** `next` is [samples, channels, ...]. */
export function samplerStep(
  next: Tensor,
  weights: StepWeights,
  key: NoiseKey,
  tensors: StepTensors,
  signal?: AbortSignal,
): Promise<void> {
  const [samples = 0, channels = 0] = next.shape;
  return runLaunches(
    [
      launchOf('samplerStep', next, {
        weights: Float32Array.from(Object.values({ ...NEUTRAL_WEIGHTS, ...weights })),
        samples,
        channels,
        elements: elementCount(next.shape.slice(1)),
        outputType: nativeIndex(tensors.output?.dtype ?? 'f32'),
        ...key,
        ...storagesOf(tensors),
      }),
    ],
    signal,
  );
}
