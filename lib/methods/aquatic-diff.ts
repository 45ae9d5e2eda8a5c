/** AQUATIC-Diff's first stage: AQLM with one vector for each 3x3 filter, and a count of codebooks by the kind of layer. */
import { indexVector } from '../core/description.js';
import { oneOf } from '../core/options.js';
import { additiveAttributes, fitAdditive } from './additive.js';
import { type AqlmOptions, configureSearch, SEARCH_OPTIONS } from './aqlm.js';
import { configureFeedback } from './feedback.js';
import type { Method } from './method.js';
import { fitScalar, noTransform, plainActivations } from './scalar.js';
import { vectorActivationBits } from './vectors.js';

const [FILTER_TAPS, OTHER_LENGTH, CODE_BITS] = [9, 8, 8];
/** A layer with fewer vectors than this for each codeword takes less room in 8-bit codes than with codebooks. */
const LEAST_VECTORS_PER_WORD = 2;

export interface AquaticDiffOptions
  extends Omit<AqlmOptions, 'method' | 'weightBits' | 'codebooks' | 'codeBits' | 'vectorLength' | 'rotation'> {
  method: 'aquatic-diff';
  /** The count of codebooks. With 1.5, 3x3 convolutions get one and other layers two. Default 2. */
  weightBits?: 1.5 | 2 | 3 | 4;
}

export const aquaticDiff: Method<AquaticDiffOptions> = {
  usualBits: 2,
  options: ['weightBits', 'activationBits', ...SEARCH_OPTIONS],
  configure(options) {
    const { weightBits = 2, activationBits: given = 8 } = options;
    oneOf('weightBits', weightBits, [1.5, 2, 3, 4]);
    const activationBits = vectorActivationBits({ activationBits: given });
    const search = configureSearch(options);
    const hessian = configureFeedback(options, 'optional');
    return {
      tokens: 'optional',
      gram: 'optional',
      async fit(input) {
        const { inFeatures, outFeatures, taps } = input;
        const [isFilter, feedback] = [taps === FILTER_TAPS, hessian.of(input)];
        const shape = {
          codebooks: isFilter ? Math.floor(weightBits) : Math.ceil(weightBits),
          codeBits: CODE_BITS,
          vectorLength: isFilter ? FILTER_TAPS : OTHER_LENGTH,
        };
        if (
          (outFeatures * inFeatures) / shape.vectorLength <
          LEAST_VECTORS_PER_WORD * shape.codebooks * 2 ** CODE_BITS
        ) {
          const plan = {
            method: 'aquatic-diff',
            transform: noTransform(inFeatures),
            activation: plainActivations(activationBits),
            weights: { bits: 8 },
            feedback,
          };
          return fitScalar(input, plan);
        }
        // A patch has its channels last, and a vector must be one channel's taps.
        const order = Array.from(
          { length: inFeatures },
          (_, place) => (place % taps) * (inFeatures / taps) + Math.floor(place / taps),
        );
        const attributes = additiveAttributes('aquatic-diff', input, shape, activationBits);
        return fitAdditive(
          input,
          { attributes, tensors: isFilter ? { order: indexVector(order) } : {} },
          search,
          feedback,
        );
      },
    };
  },
};
