/**
 * What a diffusion model and its sampler need between layers, on the device of their tensors, which must be f32 and
 * out of users' reach. On a GPU they only queue their work.
 */
import type { Device } from '../core/devices.js';
import { elementCount, nativeIndex } from '../core/dtype.js';
import { throwIfAborted } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import { ACTIVATIONS, callCuda, callNative, type DiffusionOps, type Job, type Storage } from '../core/native.js';
import { storageOf, type Tensor, viewOf } from '../core/tensor.js';
import { rowCount } from './matrices.js';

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

function storagesOf(tensors: Partial<Record<string, Tensor>>): Record<string, Storage | undefined> {
  return Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [name, tensor && storageOf(tensor)]));
}

/** The codes of attention's products. */
export interface AttentionCodes {
  bits: number;
  /** [sequences, 4, 2]: a scale and an offset for the queries, keys, values and shares. Without it each row has its own range. */
  grids?: Tensor;
}

/** Every token sees all of its own sequence. The tensors are [sequences, tokens, width]. */
export function attendFully(
  [queries, keys, values]: readonly [Tensor, Tensor, Tensor],
  heads: number,
  out: Tensor,
  signal?: AbortSignal,
  codes?: AttentionCodes,
): Promise<void> {
  const [sequences = 0, capacity = 0, width = 0] = out.shape;
  const shape = { heads, headWidth: width / heads, capacity };
  const call: DiffusionOps['attendFully'] = [
    storageOf(out),
    storageOf(queries),
    storageOf(keys),
    storageOf(values),
    shape,
    sequences,
    shape.headWidth ** -0.5,
  ];
  if (codes === undefined) return runOp('attendFully', out.device, signal, ...call);
  return runOp('attendCoded', out.device, signal, ...call, codes.bits, codes.grids && storageOf(codes.grids));
}

export type Axis = readonly [extent: number, stride: number];

/** With a pitch, the runs of the last axis are that far apart in `out`. */
export function rearrangement(
  source: Tensor,
  axes: readonly Axis[],
  out: Tensor,
  pitch = 0,
): DiffusionOps['rearrange'] {
  const [extents, strides] = [axes.map(([extent]) => extent), axes.map(([, stride]) => stride)];
  return [
    storageOf(out),
    storageOf(source),
    elementCount(source.shape),
    extents,
    strides,
    source.dtype === 'f32' ? 4 : 2,
    pitch,
  ];
}

/** Fills `out` with a view of `source` that has up to seven axes, the slowest first. A stride of 0 repeats. */
export async function rearrange(
  source: Tensor,
  axes: readonly Axis[],
  out: Tensor,
  signal?: AbortSignal,
): Promise<Tensor> {
  await runOp('rearrange', out.device, signal, ...rearrangement(source, axes, out));
  return out;
}

/** The same before it returns, so users' tensors may take part. Both have any one dtype. */
export function rearrangeNow(source: Tensor, axes: readonly Axis[], out: Tensor): Tensor {
  const call = rearrangement(source, axes, out);
  if (out.device === 'cpu') callNative((addon) => addon.runJobNow(addon.rearrangeJob(...call)));
  else callCuda((cuda) => cuda.rearrange(...call));
  return out;
}

/** Each row of `out` is the parts' rows, side by side. */
export async function joinRows(parts: readonly Tensor[], out: Tensor, signal?: AbortSignal): Promise<Tensor> {
  let first = 0;
  for (const part of parts) {
    const width = part.shape.at(-1) as number;
    const rest = viewOf(out, first, [Math.max(elementCount(out.shape) - (out.shape.at(-1) as number) + width, 0)]);
    await runOp(
      'rearrange',
      out.device,
      signal,
      ...rearrangement(
        part,
        [
          [rowCount(part), width],
          [width, 1],
        ],
        rest,
        out.shape.at(-1),
      ),
    );
    first += width;
  }
  return out;
}

/** activation((norm(x + added) * weight + bias) * (1 + scale) + shift). The last three have a row for each image. */
export interface GroupNorm {
  groups: number;
  epsilon: number;
  activation?: (typeof ACTIVATIONS)[number];
  weight?: Tensor;
  bias?: Tensor;
  added?: Tensor;
  scale?: Tensor;
  shift?: Tensor;
}

export function groupNormCall(
  x: Tensor,
  { groups, epsilon, activation = 'none', ...tensors }: GroupNorm,
  out: Tensor,
): DiffusionOps['groupNorm'] {
  const sizes = { images: x.shape[0], pixels: elementCount(x.shape.slice(1, -1)), channels: x.shape.at(-1) };
  return [
    storageOf(out),
    storageOf(x),
    { ...sizes, groups, epsilon, activation: ACTIVATIONS.indexOf(activation), ...storagesOf(tensors) },
  ];
}

/** `x` is [images, ..., channels]. */
export async function groupNorm(x: Tensor, norm: GroupNorm, out: Tensor, signal?: AbortSignal): Promise<Tensor> {
  await runOp('groupNorm', out.device, signal, ...groupNormCall(x, norm, out));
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
  return runOp('samplerStep', next.device, signal, storageOf(next), {
    weights: Float32Array.from(Object.values({ ...NEUTRAL_WEIGHTS, ...weights })),
    samples,
    channels,
    elements: elementCount(next.shape.slice(1)),
    outputType: nativeIndex(tensors.output?.dtype ?? 'f32'),
    ...key,
    ...storagesOf(tensors),
  });
}
