/** What the methods and importers that code vectors of weights share. */
import {
  type Attributes,
  type Description,
  type Features,
  type StoredTensor,
  withTensors,
} from '../core/description.js';
import { elementCount } from '../core/dtype.js';
import { DqError } from '../core/errors.js';
import { inSlices, runJob } from '../core/jobs.js';
import { allocateZeroed } from '../core/memory.js';
import type { Addon, VectorJob } from '../core/native.js';
import { oneOf } from '../core/options.js';
import { type Feedback, warnIfSingular } from './feedback.js';
import { type FitInput, UNQUANTIZED } from './method.js';
import { noTransform, plainActivations } from './scalar.js';

/** The same as kMaxExactChannels in native/formats/layer_spec.h. */
const MAX_ROUNDED_WIDTH = 65536;

export interface VectorOptions {
  /** 16 (the default) is exact. 8 rounds the codewords to integers too, for the fast kernels. */
  activationBits?: 8 | 16;
}

export function vectorActivationBits({ activationBits = UNQUANTIZED }: VectorOptions): number {
  return oneOf('activationBits', activationBits, [8, UNQUANTIZED]);
}

export function rateOf(vectorBits: number, vectorLength: number): number {
  return Math.round((100 * vectorBits) / vectorLength) / 100;
}

/** With no rotation. */
export function vectorAttributes(
  method: string,
  { inFeatures, outFeatures }: Features,
  format: Partial<Attributes> & Pick<Attributes, 'weightFormat' | 'weightBits'>,
  activationBits: number,
): Attributes {
  return {
    method,
    inFeatures,
    outFeatures,
    groupSize: 0,
    ...noTransform(inFeatures).attributes,
    ...plainActivations(activationBits).attributes,
    ...format,
  };
}

/** Undefined if the caller gave none of the fields, and `weightBits` is to pick a preset. */
export function explicitShape<Shape extends object>(
  weightBits: unknown,
  fields: Partial<Shape>,
  usual: Shape,
): Shape | undefined {
  const given = Object.entries(fields).filter(([, value]) => value !== undefined);
  if (given.length === 0) return undefined;
  if (weightBits === undefined) return { ...usual, ...Object.fromEntries(given) };
  throw new DqError(
    'DQ_INVALID_ARGUMENT',
    `weightBits picks a preset, so it does not go with ${given.map(([name]) => name).join(' or ')}`,
  );
}

export function unfillable(
  bits: number,
  vectors: number,
  vectorLength: number,
  remedy = 'a scalar method such as "gptq"',
): DqError {
  return new DqError(
    'DQ_INVALID_ARGUMENT',
    `a codebook of ${2 ** bits} entries is more than the layer's ${vectors} vectors of ${vectorLength} can fill; use ${remedy}`,
  );
}

export function zeroTensor(dtype: StoredTensor['dtype'], ...shape: number[]): StoredTensor {
  return { dtype, shape, data: allocateZeroed(dtype, elementCount(shape)) };
}

/** No codeword need be zero, so only a scale of 0 lets a row of zeros give exactly the bias. */
function silenceZeroRows({ weight, inFeatures, signal }: FitInput, scales: Float32Array): Promise<void> {
  const { data } = weight;
  // A half's sign bit alone is minus zero.
  const isZero = weight.dtype === 'f32' ? (value: number) => value === 0 : (bits: number) => (bits & 0x7fff) === 0;
  return inSlices(scales.length, inFeatures, signal, (begin, end) => {
    for (let row = begin; row < end; row++)
      if (data.subarray(row * inFeatures, (row + 1) * inFeatures).every(isZero)) scales[row] = 0;
  });
}

/** Adds the tensors, and a scale for each row, to the description, and has a native loop fill them. */
export async function fitVectors<Settings>(
  input: FitInput,
  jobOf: (addon: Addon) => VectorJob<Settings>,
  unfitted: Description,
  settings: Settings,
  feedback: Feedback | undefined,
  tensors: Record<string, StoredTensor>,
): Promise<Description> {
  const { outFeatures, width, activationBits } = unfitted.attributes;
  if (activationBits !== UNQUANTIZED && width > MAX_ROUNDED_WIDTH) {
    throw new DqError(
      'DQ_LIMIT_EXCEEDED',
      `activationBits: ${activationBits} takes at most ${MAX_ROUNDED_WIDTH} input features here; use 16`,
    );
  }
  if (feedback && input.statistics) warnIfSingular(input.statistics);
  const fitted = { ...tensors, scales: zeroTensor('f32', outFeatures, 1) };
  await runJob(
    (addon) => jobOf(addon)(unfitted, input.weight, { damping: 0, ...feedback, ...settings, seed: input.seed }, fitted),
    input,
  );
  await silenceZeroRows(input, fitted.scales.data as Float32Array);
  return withTensors(unfitted, fitted);
}
