/** GLVQ: each group of columns gets its own width, lattice and mu-law compander. */
import { indexVector, vector } from '../core/description.js';
import { invalid, numberBetween, oneOf, trueOrFalse, wholeNumber } from '../core/options.js';
import { floatsOf } from '../core/tensor.js';
import { channelsByCost, equalizingFactors, smoothTensor } from './channel-scales.js';
import { configureFeedback, FEEDBACK_OPTIONS, type FeedbackOptions } from './feedback.js';
import { type CommonOptions, MAX_FEATURES, type Method } from './method.js';
import { configureSpreading, type SpreadingOptions, spread } from './spreading.js';
import {
  fitVectors,
  rateOf,
  type VectorOptions,
  vectorActivationBits,
  vectorAttributes,
  zeroTensor,
} from './vectors.js';

export interface GlvqOptions extends CommonOptions, VectorOptions, SpreadingOptions, FeedbackOptions {
  method: 'glvq';
  /** The mean width, from 1 to 4. A fraction mixes two widths. Default 2. */
  weightBits?: number;
  /** The lattice's dimension. Default 8. */
  vectorLength?: 8 | 16 | 32;
  /** The columns that share a lattice, a multiple of 64. Default 128. */
  groupSize?: number;
  /** Let the most salient groups take a bit from the least. Default true. */
  bitAllocation?: boolean;
  /** Default true. */
  companding?: boolean;
  /** Give each column and each row a scale. Default true. */
  normalize?: boolean;
  /** Default 0.1: a lattice of few bits clips the large corrections that less would allow. */
  damping?: number;
  /** The most rounds of rounding and gradient steps. Default 20. */
  iterations?: number;
}

export const glvq: Method<GlvqOptions> = {
  usualBits: 2,
  options: [
    'weightBits',
    'activationBits',
    'vectorLength',
    'groupSize',
    'bitAllocation',
    'companding',
    'normalize',
    'iterations',
    'rotation',
    ...FEEDBACK_OPTIONS,
  ],
  configure(options) {
    const {
      weightBits = 2,
      vectorLength = 8,
      groupSize = 128,
      bitAllocation = true,
      companding = true,
      normalize = true,
      iterations = 20,
      damping = 0.1,
    } = options;
    const activationBits = vectorActivationBits(options);
    numberBetween('weightBits', weightBits, 1, 4);
    oneOf('vectorLength', vectorLength, [8, 16, 32]);
    if (wholeNumber('groupSize', groupSize, 64, MAX_FEATURES) % 64 !== 0)
      throw invalid('groupSize', 'a multiple of 64', groupSize);
    const { demand } = configureFeedback(options, 'optional');
    // The lattices learn from the Gram matrix with or without error feedback.
    const hessian = configureFeedback({ damping }, 'optional');
    const settings = {
      errorFeedback: demand !== 'unused',
      scalesEachRow: trueOrFalse('normalize', normalize),
      companding: trueOrFalse('companding', companding),
      allocates: trueOrFalse('bitAllocation', bitAllocation),
      iterations: wholeNumber('iterations', iterations, 0, 1000),
    };
    const rotates = configureSpreading(options);
    const needs = demand === 'required' ? demand : 'optional';
    return {
      tokens: needs,
      gram: needs,
      async fit(input) {
        const transform = rotates(input) ? await spread(input, normalize) : undefined;
        const columns = Math.ceil((transform?.attributes.width ?? input.inFeatures) / vectorLength) * vectorLength;
        const groups = Math.ceil(columns / groupSize);
        // The native loop moves the wider groups to where they matter most.
        const wider = Math.round((weightBits % 1) * groups);
        const widths = Uint8Array.from(
          { length: groups },
          (_, group) => Math.floor(weightBits) + (group < wider ? 1 : 0),
        );
        const rowBits = widths.reduce(
          (sum, bits, group) => sum + bits * Math.min(groupSize, columns - group * groupSize),
          0,
        );
        const format = {
          weightFormat: 'lattice',
          weightBits: rateOf(rowBits, columns),
          vectorLength,
          latticeColumns: groupSize,
        } as const;
        const attributes = { ...vectorAttributes('glvq', input, format, activationBits), ...transform?.attributes };
        const { smooth, ...rotation } = transform?.tensors ?? {};
        const factors =
          normalize && !transform
            ? await equalizingFactors(input)
            : Float64Array.from(smooth ? floatsOf(smooth) : new Float32Array(input.inFeatures).fill(1));
        // Error feedback starts from the last column, and does best if that is the costliest.
        const sorts = !transform && settings.errorFeedback && hessian.of(input);
        const order = sorts ? (await channelsByCost(input, factors)).reverse() : undefined;
        const unfitted = {
          attributes,
          tensors: {
            ...rotation,
            widths: vector('u8', widths),
            smooth: vector('f32', Float32Array.from(factors)),
            ...(order && { order: indexVector(order) }),
          },
        };
        const fitted = await fitVectors(input, (addon) => addon.fitLatticesJob, unfitted, settings, hessian.of(input), {
          codes: zeroTensor('u8', input.outFeatures, rowBits / 8),
          widths: zeroTensor('u8', groups),
          bases: zeroTensor('f16', groups, vectorLength, vectorLength),
          mu: zeroTensor('f16', groups),
          gains: zeroTensor('f32', groups),
        });
        // A group's scale goes to the tokens, so that a row's sum needs only one. Behind a rotation all have the same.
        const { gains, ...tensors } = fitted.tensors;
        for (const [column, channel] of (order ?? [...factors.keys()]).entries()) {
          factors[channel] = (factors[channel] as number) * (gains?.data[Math.floor(column / groupSize)] as number);
        }
        return { attributes, tensors: { ...tensors, smooth: smoothTensor(factors) } };
      },
    };
  },
};
