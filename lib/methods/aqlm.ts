/** AQLM: each run of a row is a sum of learned codewords, fitted to the layer's output error. */
import type { CodebookShape, Features } from '../core/description.js';
import { DqError } from '../core/errors.js';
import { oneOf, wholeNumber } from '../core/options.js';
import { additiveAttributes, checkCodebookShape, fitVectors } from './additive.js';
import { configureFeedback } from './feedback.js';
import { type CommonOptions, type Method, UNQUANTIZED } from './method.js';

export interface AqlmOptions extends CommonOptions, Partial<CodebookShape> {
  method: 'aqlm';
  /** Picks codebooks of 8 bits, which have the fast kernels. Default 2. Not with `codebooks`, `codeBits` or `vectorLength`. */
  weightBits?: 1 | 1.5 | 2 | 2.5 | 3 | 4;
  /** 16 (the default) is exact. 8 rounds the codebooks to integers too, for the fast kernels. */
  activationBits?: 8 | 16;
  /** How many partial sums the search keeps, from 1 to 16. Default 8. */
  beamWidth?: number;
  /** The most rounds of updating the codebooks and searching again. Default 10. */
  iterations?: number;
  /** Added to the Gram matrix's diagonal, as a share of its mean. Default 0.01. */
  damping?: number;
}

const RATES = [1, 1.5, 2, 2.5, 3, 4];
/** A preset's codebooks should take no more than this many bits for each weight. */
const MAX_OVERHEAD = 0.5;

function vectorCount({ inFeatures, outFeatures }: Features, vectorLength: number): number {
  return outFeatures * Math.ceil(inFeatures / vectorLength);
}

/** Vectors of 8 where the rate allows, or of 4 in a layer so small that their codebooks would weigh too much. */
function presetFor(rate: number, { inFeatures, outFeatures }: Features): CodebookShape {
  const overheadOfEight = (16 * 256 * 8 * rate) / (inFeatures * outFeatures);
  const vectorLength = !Number.isInteger(rate) ? 16 : rate % 2 === 0 && overheadOfEight > MAX_OVERHEAD ? 4 : 8;
  return { codebooks: (rate * vectorLength) / 8, codeBits: 8, vectorLength };
}

function checkFillable(shape: CodebookShape, features: Features): void {
  const vectors = vectorCount(features, shape.vectorLength);
  if (vectors >= 2 ** shape.codeBits) return;
  const bits = Math.floor(Math.log2(vectors));
  const remedy =
    bits >= 8
      ? `codeBits: ${bits} or fewer`
      : vectorCount(features, 4) >= 256
        ? 'codeBits: 8 and vectorLength: 4'
        : 'a scalar method such as "gptq"';
  throw new DqError(
    'DQ_INVALID_ARGUMENT',
    `a codebook of ${2 ** shape.codeBits} entries is more than the layer's ${vectors} vectors of ${shape.vectorLength} can fill; use ${remedy}`,
  );
}

function configureShape({
  weightBits,
  codebooks,
  codeBits,
  vectorLength,
}: AqlmOptions): (features: Features) => CodebookShape {
  if ([codebooks, codeBits, vectorLength].every((value) => value === undefined)) {
    const rate = oneOf('weightBits', weightBits === undefined ? 2 : weightBits, RATES);
    return (features) => presetFor(rate, features);
  }
  if (weightBits !== undefined) {
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      'weightBits picks a preset, so it does not go with codebooks, codeBits or vectorLength',
    );
  }
  const given = (value: unknown, usual: number): unknown => (value === undefined ? usual : value);
  const shape = checkCodebookShape({
    codebooks: given(codebooks, 2),
    codeBits: given(codeBits, 8),
    vectorLength: given(vectorLength, 8),
  });
  return () => shape;
}

export const aqlm: Method<AqlmOptions> = {
  options: [
    'weightBits',
    'activationBits',
    'codebooks',
    'codeBits',
    'vectorLength',
    'beamWidth',
    'iterations',
    'damping',
  ],
  configure(options) {
    const { activationBits = UNQUANTIZED, beamWidth = 8, iterations = 10 } = options;
    oneOf('activationBits', activationBits, [8, UNQUANTIZED]);
    wholeNumber('beamWidth', beamWidth, 1, 16);
    wholeNumber('iterations', iterations, 0, 1000);
    const shapeFor = configureShape(options);
    const hessian = configureFeedback(options, 'optional');
    return {
      tokens: 'optional',
      gram: 'optional',
      async fit(input) {
        const shape = shapeFor(input);
        checkFillable(shape, input);
        const unfitted = { attributes: additiveAttributes('aqlm', input, shape, activationBits), tensors: {} };
        return fitVectors(input, unfitted, { beamWidth, iterations, exact: false }, hessian.of(input));
      },
    };
  },
};
