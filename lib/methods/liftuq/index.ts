/** LiftUQ: each run of a whitened row is one small matrix times a vector of signs. */
import type { Description, Features } from '../../core/description.js';
import { oneOf } from '../../core/options.js';
import { fitAdditive } from '../additive.js';
import { fitInBasis, type Transform } from '../basis.js';
import { configureFeedback, FEEDBACK_OPTIONS, type FeedbackOptions } from '../feedback.js';
import { checkTransformIterations, LEARNING_SAMPLE_TOKENS } from '../learning/reconstruction.js';
import { basisOf, learnWhitening, startingWhitening, type TransformOptions } from '../learning/whitening.js';
import { type CommonOptions, type FitInput, type Method, stageOf } from '../method.js';
import { noTransform } from '../scalar.js';
import { rateOf, type VectorOptions, vectorActivationBits, vectorAttributes } from '../vectors.js';
import { PROJECTIONS } from './projections.js';

export const SEARCHES = ['exact', 'heuristic'] as const;

export interface LiftUqOptions extends CommonOptions, VectorOptions, FeedbackOptions, TransformOptions {
  method: 'liftuq';
  /** 16 signs for 10, 8, 7 or 6 weights, or 24 for 8. Default 2. */
  weightBits?: 1.6 | 2 | 2.3 | 2.7 | 3;
  /** Default: exact for 16 signs, and heuristic for 24. */
  search?: (typeof SEARCHES)[number];
}

const SHAPES = new Map([
  [1.6, '10x16'],
  [2, '8x16'],
  [2.3, '7x16'],
  [2.7, '6x16'],
  [3, '8x24'],
]);
const BEAM_WIDTH = 16;

/** `rows` is the projection, a row for each weight of a vector. */
export function describeLifted(
  features: Features,
  rows: readonly (readonly number[])[],
  transform: Transform,
  activationBits: number,
): Description {
  const [vectorLength, signBits] = [rows.length, rows[0]?.length ?? 0];
  return {
    attributes: vectorAttributes(
      'liftuq',
      features,
      {
        weightFormat: 'lifted',
        weightBits: rateOf(signBits, vectorLength),
        vectorLength,
        signBits,
        ...transform.attributes,
      },
      activationBits,
    ),
    tensors: {
      ...transform.tensors,
      projection: { dtype: 'f32', shape: [vectorLength, signBits], data: Float32Array.from(rows.flat()) },
    },
  };
}

export const liftuq: Method<LiftUqOptions> = {
  usualBits: 2,
  options: ['weightBits', 'activationBits', 'search', 'transformIterations', ...FEEDBACK_OPTIONS],
  configure(options) {
    const { weightBits = 2, transformIterations = 0 } = options;
    const iterations = checkTransformIterations(transformIterations);
    const shape = SHAPES.get(oneOf('weightBits', weightBits, [...SHAPES.keys()])) as keyof typeof PROJECTIONS;
    const { search = shape.endsWith('x16') ? 'exact' : 'heuristic' } = options;
    const exact = oneOf('search', search, SEARCHES) === 'exact';
    const activationBits = vectorActivationBits(options);
    const hessian = configureFeedback(options, 'optional');
    const code = (input: FitInput, transform: Transform): Promise<Description> => {
      const unfitted = describeLifted(input, PROJECTIONS[shape], transform, activationBits);
      const feedback = hessian.of(input);
      return fitAdditive(input, unfitted, { beamWidth: BEAM_WIDTH, exact, iterations: feedback ? 1 : 0 }, feedback);
    };
    return {
      tokens: hessian.demand === 'required' || iterations > 0 ? 'required' : 'optional',
      gram: hessian.demand,
      sampleTokens: iterations > 0 ? LEARNING_SAMPLE_TOKENS : undefined,
      async fit(input) {
        const start = await startingWhitening(input);
        if (iterations === 0) return code(input, start);
        const learned = await learnWhitening(stageOf(input, 0, 0.7), start, {
          iterations,
          staysOrthogonal: false,
          weightBits,
        });
        return fitInBasis(stageOf(input, 0.7, 1), basisOf(learned), (own) => code(own, noTransform(own.inFeatures)));
      },
    };
  },
};
