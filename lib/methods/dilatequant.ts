/** DilateQuant, before any training: channels grow into the room that the rows' ranges leave, which shrinks the tokens. */
import { vector } from '../core/description.js';
import { inSlices } from '../core/jobs.js';
import { trueOrFalse } from '../core/options.js';
import { sliceRows } from '../core/tensor.js';
import type { Statistics } from './calibration/statistics.js';
import { configureFeedback, FEEDBACK_OPTIONS, type FeedbackOptions } from './feedback.js';
import { type CommonOptions, type FitInput, type Method, TERNARY, UNQUANTIZED } from './method.js';
import { fitScalar } from './scalar.js';
import { checkRanges, type RangeOptions, staticActivations } from './static-ranges.js';
import { configureUniform, type UniformOptions } from './uniform.js';

/** A channel of tiny weights would otherwise round all its tokens to zero. */
const MOST_DILATION = 2 ** 10;

/** Unlike elsewhere, the defaults are `symmetric: false`, `clip: true` and `activationRanges: 'per-step'`. */
export interface DilateQuantOptions
  extends CommonOptions,
    Omit<UniformOptions, 'format' | 'groupSize'>,
    RangeOptions,
    FeedbackOptions {
  method: 'dilatequant';
  /** Default true. */
  weightDilation?: boolean;
}

/** For each input, the most that its channel's weights can be multiplied by without passing any row's least or greatest. */
export async function dilationOf({
  weight,
  inFeatures,
  outFeatures,
  taps,
  signal,
}: Omit<FitInput, 'seed' | 'statistics'>): Promise<Float32Array> {
  const channels = inFeatures / taps;
  const room = new Float64Array(channels).fill(Infinity);
  await inSlices(outFeatures, inFeatures, signal, (begin, end) => {
    for (let index = begin; index < end; index++) {
      const row = sliceRows(weight, index, 1).toFloat32Array();
      let [least, greatest] = [Infinity, -Infinity];
      for (let at = 0; at < inFeatures; at++) {
        least = Math.min(least, row[at] as number);
        greatest = Math.max(greatest, row[at] as number);
      }
      for (let at = 0; at < inFeatures; at++) {
        const value = row[at] as number;
        // In a row of one sign, the extreme that is nearer to zero has room, but moving it would change the range.
        const own =
          value === 0 ? Infinity : value === least || value === greatest ? 1 : (value > 0 ? greatest : least) / value;
        room[at % channels] = Math.min(room[at % channels] as number, own);
      }
    }
  });
  // Rounded down, so that no weight passes its bound.
  const factorOf = (most: number): number =>
    most === Infinity ? 1 : Math.max(Math.min(most * (1 - 2 ** -23), MOST_DILATION), 1);
  return Float32Array.from({ length: inFeatures }, (_, at) => factorOf(room[at % channels] as number));
}

export const dilatequant: Method<DilateQuantOptions> = {
  options: [
    'weightBits',
    'activationBits',
    'symmetric',
    'clip',
    'activationRanges',
    'weightDilation',
    ...FEEDBACK_OPTIONS,
  ],
  configure(options) {
    // Ternary weights have a rule of their own, and float activations have no range.
    const isTernary = options.weightBits === TERNARY;
    const usualRanges = options.activationBits === UNQUANTIZED ? 'dynamic' : 'per-step';
    const { symmetric = isTernary, clip = !isTernary, activationRanges = usualRanges, weightDilation = true } = options;
    const grids = configureUniform({ ...options, symmetric, clip }, { activationBits: 4 });
    const isStatic = checkRanges(activationRanges, grids);
    const perStep = activationRanges === 'per-step';
    const feedback = configureFeedback(options, 'unused');
    trueOrFalse('weightDilation', weightDilation);
    return {
      tokens: isStatic ? 'required' : feedback.demand,
      gram: feedback.demand,
      usesSteps: perStep,
      async fit(input) {
        const factors = weightDilation ? await dilationOf(input) : undefined;
        return fitScalar(input, {
          method: 'dilatequant',
          transform: {
            attributes: { rotation: 'none', width: input.inFeatures },
            tensors: factors ? { smooth: vector('f32', factors) } : {},
          },
          activation: isStatic
            ? staticActivations(input.statistics as Statistics, grids, perStep, factors)
            : grids.activation,
          weights: grids.weights,
          feedback: feedback.of(input),
        });
      },
    };
  },
};
