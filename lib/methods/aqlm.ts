/** AQLM: each run of a row is a sum of learned codewords, fitted to the layer's output error. */
import type { CodebookShape, Features } from '../core/description.js';
import type { AdditiveSettings } from '../core/native.js';
import { oneOf, wholeNumber } from '../core/options.js';
import { additiveAttributes, checkCodebookShape, fitAdditive } from './additive.js';
import { configureFeedback } from './feedback.js';
import type { CommonOptions, Method } from './method.js';
import { configureSpreading, type SpreadingOptions, spread } from './spreading.js';
import { explicitShape, unfillable, type VectorOptions, vectorActivationBits } from './vectors.js';

export interface AqlmOptions extends CommonOptions, VectorOptions, SpreadingOptions, Partial<CodebookShape> {
  method: 'aqlm';
  /** Picks codebooks of 8 bits, which have the fast kernels. Default 2. Not with `codebooks`, `codeBits` or `vectorLength`. */
  weightBits?: 1 | 1.5 | 2 | 2.5 | 3 | 4;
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
        : undefined;
  throw unfillable(shape.codeBits, vectors, shape.vectorLength, remedy);
}

function configureShape({
  weightBits,
  codebooks,
  codeBits,
  vectorLength,
}: AqlmOptions): (features: Features) => CodebookShape {
  const given = explicitShape(
    weightBits,
    { codebooks, codeBits, vectorLength },
    { codebooks: 2, codeBits: 8, vectorLength: 8 },
  );
  const shape = given && checkCodebookShape(given);
  const rate = oneOf('weightBits', weightBits === undefined ? 2 : weightBits, RATES);
  return (features) => shape ?? presetFor(rate, features);
}

export const SEARCH_OPTIONS = ['beamWidth', 'iterations', 'damping'] as const;

export function configureSearch({
  beamWidth = 8,
  iterations = 10,
}: Pick<AqlmOptions, 'beamWidth' | 'iterations'>): AdditiveSettings {
  return {
    beamWidth: wholeNumber('beamWidth', beamWidth, 1, 16),
    iterations: wholeNumber('iterations', iterations, 0, 1000),
    exact: false,
  };
}

export const aqlm: Method<AqlmOptions> = {
  usualBits: 2,
  options: ['weightBits', 'activationBits', 'codebooks', 'codeBits', 'vectorLength', 'rotation', ...SEARCH_OPTIONS],
  configure(options) {
    const activationBits = vectorActivationBits(options);
    const search = configureSearch(options);
    const shapeFor = configureShape(options);
    const rotates = configureSpreading(options);
    const hessian = configureFeedback(options, 'optional');
    return {
      tokens: 'optional',
      gram: 'optional',
      async fit(input) {
        const shape = shapeFor(input);
        checkFillable(shape, input);
        const transform = rotates(input) ? await spread(input) : undefined;
        const attributes = { ...additiveAttributes('aqlm', input, shape, activationBits), ...transform?.attributes };
        return fitAdditive(input, { attributes, tensors: transform?.tensors ?? {} }, search, hessian.of(input));
      },
    };
  },
};
