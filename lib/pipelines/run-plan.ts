/** A run's settings, checked against its pipeline: the shape of the latents, and the sampler. */
import { elementCount } from '../core/dtype.js';
import { DqError, show, translate } from '../core/errors.js';
import { invalid, numberBetween, wholeNumber } from '../core/options.js';
import { checkTensor, emptyTensor, type Tensor } from '../core/tensor.js';
import { ConfigFields } from '../models/config-fields.js';
import { gridOf, inverseAxes } from '../models/tasks/pipeline/denoiser.js';
import { copyViewSync } from '../ops/rearrange.js';
import { MAX_TIMESTEPS } from '../sampling/levels.js';
import { Sampler } from '../sampling/sampler.js';
import type { Assembly } from './assembly.js';
import type { RunSettings } from './options.js';

export const SETTING_NAMES = [
  'width',
  'height',
  'frames',
  'steps',
  'guidance',
  'negativePrompt',
  'maxSequenceLength',
] as const;

const MOST_PIXELS = 16384;
const MOST_FRAMES = 4097;
const USUAL_SEQUENCE_LENGTH = 512;
const MOST_SEQUENCE_LENGTH = 4096;

export interface RunPlan {
  width: number;
  height: number;
  frames: number | undefined;
  guidance: number;
  /** Whether each step runs without the prompt too. */
  isGuided: boolean;
  negativePrompt: string | undefined;
  maxSequenceLength: number;
  /** Of one sample's latents: [1, channels, height, width], or with frames before the height. */
  shape: number[];
  /** The most that the transformer sees, with the text's. */
  tokens: number;
  sampler: Sampler;
}

export function checkPrompt(name: string, prompt: unknown): string {
  if (typeof prompt !== 'string') throw invalid(name, 'a string', prompt);
  return prompt;
}

/** The sizes that the model takes are `first` and every `step` from there up to `last`. */
function checkSize(name: string, size: unknown, first: number, step: number, last: number): number {
  if (typeof size !== 'number' || !Number.isFinite(size)) throw invalid(name, 'a number', size);
  const nearest =
    first + step * Math.min(Math.max(Math.round((size - first) / step), 0), Math.floor((last - first) / step));
  if (nearest === size) return size;
  const rule =
    first === last ? `only ${first}` : `${first}, ${first + step}, ${first + 2 * step} and so on up to ${last}`;
  throw new DqError(
    'DQ_INVALID_ARGUMENT',
    `the model cannot take a ${name} of ${size}; the nearest that it can is ${nearest}. It takes ${rule}`,
  );
}

/** A pipeline's defaults, with the sides and the frames divided by `shrink`. */
function sizeOf(
  { family, sizes, decoderSizes }: Assembly,
  settings: RunSettings,
  shrink: number,
): Pick<RunPlan, 'width' | 'height' | 'frames'> {
  const usual = family.defaults(sizes, decoderSizes);
  const { patch, leastTokens = [1, 1, 1], mostTokens = [Infinity, Infinity, Infinity] } = sizes;
  const { scale, frameScale } = decoderSizes;
  const side = (name: 'height' | 'width', axis: 1 | 2): number => {
    const step = scale * patch[axis];
    const given = settings[name] ?? step * Math.max(Math.round(usual[name] / shrink / step), leastTokens[axis]);
    return checkSize(name, given, step * leastTokens[axis], step, Math.min(step * mostTokens[axis], MOST_PIXELS));
  };
  const sides = { width: side('width', 2), height: side('height', 1) };
  if (frameScale === undefined) {
    if ((settings.frames ?? 1) === 1) return { ...sides, frames: undefined };
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `the model draws still pictures, so the nearest to ${show(settings.frames)} frames is 1`,
    );
  }
  const step = frameScale * patch[0];
  const first = step - frameScale + 1;
  const given = settings.frames ?? first + step * Math.round(((usual.frames as number) - first) / shrink ** 2 / step);
  return {
    ...sides,
    frames: checkSize(
      'number of frames',
      given,
      first,
      step,
      Math.min(first + step * (mostTokens[0] - 1), MOST_FRAMES),
    ),
  };
}

export function planRun(assembly: Assembly, settings: RunSettings, shrink = 1): RunPlan {
  const { family, sizes, decoderSizes, scheduler, index } = assembly;
  const usual = family.defaults(sizes, decoderSizes);
  const {
    steps = usual.steps,
    guidance = usual.guidance,
    negativePrompt,
    maxSequenceLength = USUAL_SEQUENCE_LENGTH,
  } = settings;
  wholeNumber('steps', steps, 1, MAX_TIMESTEPS);
  wholeNumber('maxSequenceLength', maxSequenceLength, 2, MOST_SEQUENCE_LENGTH);
  const guidanceScale = family.guidanceScale(numberBetween('guidance', guidance, 0, 1000), index);
  if (negativePrompt !== undefined) checkPrompt('negativePrompt', negativePrompt);
  const size = sizeOf(assembly, settings, shrink);
  const { scale, frameScale = 1 } = decoderSizes;
  const frames = size.frames === undefined ? [] : [(size.frames - 1) / frameScale + 1];
  const shape = [1, sizes.channels, ...frames, size.height / scale, size.width / scale];
  const patches = elementCount(gridOf(shape, sizes.patch));
  try {
    const grid = family.timeGrid?.(new ConfigFields(scheduler), steps, patches);
    return {
      ...size,
      guidance,
      isGuided: guidanceScale !== 1,
      negativePrompt,
      maxSequenceLength,
      shape,
      tokens: patches + (family.encoders.length > 0 ? maxSequenceLength : 0),
      sampler: new Sampler({ config: scheduler, steps, guidance: guidanceScale, ...grid }),
    };
  } catch (error) {
    throw translate(error, "the pipeline's scheduler");
  }
}

/** A copy of noise in diffusers' form, as latents. */
export function fromNoiseForm({ family }: Assembly, { shape }: RunPlan, noise: Tensor): Tensor {
  const form = family.noiseForm?.(shape);
  const wanted = form?.shape ?? shape;
  if (checkTensor('noise', noise).shape.join() !== wanted.join())
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `at this size the noise must have shape ${show(wanted)}, got ${show(noise.shape)}`,
    );
  return copyViewSync(
    noise,
    form ? inverseAxes(form.axes) : [[elementCount(shape), 1]],
    emptyTensor(shape, noise.dtype),
  );
}

export function toNoiseForm({ family }: Assembly, latents: Tensor): Tensor {
  const form = family.noiseForm?.(latents.shape);
  return form ? copyViewSync(latents, form.axes, emptyTensor(form.shape, 'f32')) : latents;
}
