/**
 * What a diffusion model and its sampler need between layers, on the device of their tensors, which must be f32 and
 * out of users' reach. On a GPU they only queue their work.
 */
import type { Device } from './devices.js';
import { elementCount, nativeIndex } from './dtype.js';
import { throwIfAborted } from './errors.js';
import { runJob } from './jobs.js';
import { ACTIVATIONS, callCuda, type DiffusionOps, type Job } from './native.js';
import { storageOf, type Tensor } from './tensor.js';

async function runOp<Name extends keyof DiffusionOps>(
  name: Name,
  device: Device,
  signal: AbortSignal | undefined,
  ...call: DiffusionOps[Name]
): Promise<void> {
  type Op<Result> = (...call: DiffusionOps[Name]) => Result;
  if (device === 'cpu') return runJob((addon) => (addon[`${name}Job`] as Op<Job<void>>)(...call), { signal });
  throwIfAborted(signal);
  callCuda((cuda) => (cuda[name] as Op<void>)(...call));
}

/** Every token sees all of its own sequence. The tensors are [sequences, tokens, width]. */
export function attendFully(
  [queries, keys, values]: readonly [Tensor, Tensor, Tensor],
  heads: number,
  out: Tensor,
  signal?: AbortSignal,
): Promise<void> {
  const [sequences = 0, capacity = 0, width = 0] = out.shape;
  const shape = { heads, headWidth: width / heads, capacity };
  return runOp(
    'attendFully',
    out.device,
    signal,
    storageOf(out),
    storageOf(queries),
    storageOf(keys),
    storageOf(values),
    shape,
    sequences,
    shape.headWidth ** -0.5,
  );
}

export type Axis = readonly [extent: number, stride: number];

/** Fills `out` with a view of `source` that has up to seven axes, the slowest first. A stride of 0 repeats. */
export async function rearrange(
  source: Tensor,
  axes: readonly Axis[],
  out: Tensor,
  signal?: AbortSignal,
): Promise<Tensor> {
  const [extents, strides] = [axes.map(([extent]) => extent), axes.map(([, stride]) => stride)];
  await runOp(
    'rearrange',
    out.device,
    signal,
    storageOf(out),
    storageOf(source),
    elementCount(source.shape),
    extents,
    strides,
  );
  return out;
}

/** In place. */
export async function activate(
  values: Tensor,
  activation: (typeof ACTIVATIONS)[number],
  signal?: AbortSignal,
): Promise<void> {
  if (activation === 'none') return;
  await runOp(
    'activate',
    values.device,
    signal,
    storageOf(values),
    elementCount(values.shape),
    ACTIVATIONS.indexOf(activation),
  );
}

/** In the order of StepWeights in native/core/sampler_step.h, which gives the formula, with values that change nothing. */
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
  return runOp('samplerStep', next.device, signal, storageOf(next), {
    weights: Float32Array.from(Object.values({ ...NEUTRAL_WEIGHTS, ...weights })),
    samples,
    channels,
    elements: elementCount(next.shape.slice(1)),
    outputType: nativeIndex(tensors.output?.dtype ?? 'f32'),
    ...key,
    ...Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [name, tensor && storageOf(tensor)])),
  });
}
