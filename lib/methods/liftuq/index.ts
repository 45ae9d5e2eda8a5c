/** LiftUQ: each run of a whitened row is one small matrix times a vector of signs. */
import {
  type Description,
  type Features,
  type Part,
  type TransformAttributes,
  vector,
} from '../../core/description.js';
import { oneOf } from '../../core/options.js';
import { fitVectors, rateOf } from '../additive.js';
import { poolSteps, type Statistics } from '../calibration/statistics.js';
import { configureFeedback, FEEDBACK_OPTIONS, type FeedbackOptions } from '../feedback.js';
import { type CommonOptions, type Method, UNQUANTIZED } from '../method.js';
import { kroneckerRotation } from '../rotations.js';
import { plainActivations } from '../scalar.js';
import { PROJECTIONS } from './projections.js';

export const SEARCHES = ['exact', 'heuristic'] as const;

export interface LiftUqOptions extends CommonOptions, FeedbackOptions {
  method: 'liftuq';
  /** 16 signs for 10, 8, 7 or 6 weights, or 24 for 8. Default 2. */
  weightBits?: 1.6 | 2 | 2.3 | 2.7 | 3;
  /** 16 (the default) is exact. 8 rounds the projection's sums to integers too, for the fast kernels. */
  activationBits?: 8 | 16;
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
const MAX_SMOOTHING = 16;

/** `rows` is the projection, a row for each weight of a vector. */
export function describeLifted(
  { inFeatures, outFeatures }: Features,
  rows: readonly (readonly number[])[],
  transform: Part<TransformAttributes>,
  activationBits: number,
): Description {
  const [vectorLength, signBits] = [rows.length, rows[0]?.length ?? 0];
  return {
    attributes: {
      method: 'liftuq',
      inFeatures,
      outFeatures,
      weightFormat: 'lifted',
      weightBits: rateOf(signBits, vectorLength),
      groupSize: 0,
      vectorLength,
      signBits,
      ...transform.attributes,
      ...plainActivations(activationBits).attributes,
    },
    tensors: {
      ...transform.tensors,
      projection: { dtype: 'f32', shape: [vectorLength, signBits], data: Float32Array.from(rows.flat()) },
    },
  };
}

/** Each channel's spread over that of all, from 1 to 16. */
function spreadOf(statistics: Statistics): Float32Array {
  const { squares } = statistics.steps.reduce(poolSteps);
  const mean = squares.reduce((sum, value) => sum + value) / squares.length;
  return Float32Array.from(squares, (value) => (value > mean ? Math.min(Math.sqrt(value / mean), MAX_SMOOTHING) : 1));
}

export const liftuq: Method<LiftUqOptions> = {
  options: ['weightBits', 'activationBits', 'search', ...FEEDBACK_OPTIONS],
  configure(options) {
    const { weightBits = 2, activationBits = UNQUANTIZED } = options;
    const shape = SHAPES.get(oneOf('weightBits', weightBits, [...SHAPES.keys()])) as keyof typeof PROJECTIONS;
    const { search = shape.endsWith('x16') ? 'exact' : 'heuristic' } = options;
    const exact = oneOf('search', search, SEARCHES) === 'exact';
    oneOf('activationBits', activationBits, [8, UNQUANTIZED]);
    const hessian = configureFeedback(options, 'optional');
    return {
      tokens: hessian.demand === 'required' ? 'required' : 'optional',
      gram: hessian.demand,
      async fit(input) {
        const { attributes, tensors } = kroneckerRotation(input.inFeatures, input.seed);
        const smooth = input.statistics && { smooth: vector('f32', spreadOf(input.statistics)) };
        const unfitted = describeLifted(
          input,
          PROJECTIONS[shape],
          { attributes, tensors: { ...tensors, ...smooth } },
          activationBits,
        );
        const feedback = hessian.of(input);
        return fitVectors(input, unfitted, { beamWidth: BEAM_WIDTH, exact, iterations: feedback ? 1 : 0 }, feedback);
      },
    };
  },
};
