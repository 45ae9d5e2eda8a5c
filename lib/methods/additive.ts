/** What the methods and importers with additive codebooks or lifted signs share. */
import {
  type Attributes,
  type CodebookShape,
  type Description,
  type Features,
  withTensors,
} from '../core/description.js';
import { elementCount } from '../core/dtype.js';
import { DqError } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import { allocate } from '../core/memory.js';
import type { AdditiveSettings } from '../core/native.js';
import { wholeNumber } from '../core/options.js';
import { type Feedback, warnIfSingular } from './feedback.js';
import { type FitInput, UNQUANTIZED } from './method.js';
import { noTransform, plainActivations } from './scalar.js';

/** The same as kMaxExactChannels in native/core/layer_spec.h. */
const MAX_ROUNDED_WIDTH = 65536;

/** The limits are those of native/core/codebooks.h. */
export function checkCodebookShape({
  codebooks,
  codeBits,
  vectorLength,
}: Record<keyof CodebookShape, unknown>): CodebookShape {
  return {
    codebooks: wholeNumber('codebooks', codebooks, 1, 64),
    codeBits: wholeNumber('codeBits', codeBits, 8, 16),
    vectorLength: wholeNumber('vectorLength', vectorLength, 4, 64),
  };
}

export function rateOf(vectorBits: number, vectorLength: number): number {
  return Math.round((100 * vectorBits) / vectorLength) / 100;
}

export function additiveAttributes(
  method: string,
  { inFeatures, outFeatures }: Features,
  shape: CodebookShape,
  activationBits: number,
): Attributes {
  return {
    method,
    inFeatures,
    outFeatures,
    weightFormat: 'additive',
    weightBits: rateOf(shape.codebooks * shape.codeBits, shape.vectorLength),
    groupSize: 0,
    ...shape,
    ...noTransform(inFeatures).attributes,
    ...plainActivations(activationBits).attributes,
  };
}

/** Gives a description its codes and scales, and its codebooks unless it has a projection. */
export async function fitVectors(
  input: FitInput,
  unfitted: Description,
  search: Pick<AdditiveSettings, 'beamWidth' | 'exact' | 'iterations'>,
  feedback: Feedback | undefined,
): Promise<Description> {
  const {
    outFeatures,
    width,
    activationBits,
    codebooks = 0,
    codeBits = 0,
    vectorLength = 1,
    signBits,
  } = unfitted.attributes;
  if (activationBits !== UNQUANTIZED && width > MAX_ROUNDED_WIDTH) {
    throw new DqError(
      'DQ_LIMIT_EXCEEDED',
      `activationBits: 8 takes at most ${MAX_ROUNDED_WIDTH} input features; use 16`,
    );
  }
  if (feedback && input.statistics) warnIfSingular(input.statistics);
  const rowBytes = Math.ceil((Math.ceil(width / vectorLength) * (signBits ?? codebooks * codeBits)) / 8);
  const [codes, scales] = [allocate('u8', outFeatures * rowBytes), allocate('f32', outFeatures)];
  const bookShape = [codebooks, 2 ** codeBits, vectorLength];
  const entries = signBits === undefined ? allocate('f16', elementCount(bookShape)) : undefined;
  const settings = { damping: 0, ...feedback, ...search, seed: input.seed };
  await runJob((addon) => addon.fitAdditiveJob(unfitted, input.weight, settings, codes, scales, entries), input);
  return withTensors(unfitted, {
    codes: { dtype: 'u8', shape: [outFeatures, rowBytes], data: codes },
    scales: { dtype: 'f32', shape: [outFeatures, 1], data: scales },
    ...(entries && { codebooks: { dtype: 'f16', shape: bookShape, data: entries } }),
  });
}
