/** What the methods and importers with additive codebooks or lifted signs share. */
import type { Attributes, CodebookShape, Description, Features } from '../core/description.js';
import type { AdditiveSettings } from '../core/native.js';
import { wholeNumber } from '../core/options.js';
import type { Feedback } from './feedback.js';
import type { FitInput } from './method.js';
import { fitVectors, rateOf, vectorAttributes, zeroTensor } from './vectors.js';

/** The limits are those of native/formats/codebooks.h. */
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

export function additiveAttributes(
  method: string,
  features: Features,
  shape: CodebookShape,
  activationBits: number,
): Attributes {
  const weightBits = rateOf(shape.codebooks * shape.codeBits, shape.vectorLength);
  return vectorAttributes(method, features, { weightFormat: 'additive', weightBits, ...shape }, activationBits);
}

/** Gives a description its codes and scales, and its codebooks unless it has a projection. */
export function fitAdditive(
  input: FitInput,
  unfitted: Description,
  search: AdditiveSettings,
  feedback: Feedback | undefined,
): Promise<Description> {
  const { outFeatures, width, codebooks = 0, codeBits = 0, vectorLength = 1, signBits } = unfitted.attributes;
  const rowBytes = Math.ceil((Math.ceil(width / vectorLength) * (signBits ?? codebooks * codeBits)) / 8);
  return fitVectors(input, (addon) => addon.fitAdditiveJob, unfitted, search, feedback, {
    codes: zeroTensor('u8', outFeatures, rowBytes),
    ...(signBits === undefined && { codebooks: zeroTensor('f16', codebooks, 2 ** codeBits, vectorLength) }),
  });
}
