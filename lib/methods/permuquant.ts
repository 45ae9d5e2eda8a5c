/** PermuQuant: input channels are sorted by their second moments, so that channels of like size share a scale. */
import { type Description, indexVector } from '../core/description.js';
import { roundUp } from '../core/dtype.js';
import { numberBetween, oneOf, trueOrFalse } from '../core/options.js';
import type { Tensor } from '../core/tensor.js';
import { measureColumns } from '../ops/matrices.js';
import { type Transform, transformRows } from './basis.js';
import { poolSteps, type Statistics, stackSample } from './calibration/statistics.js';
import { configureFeedback, FEEDBACK_OPTIONS, type FeedbackOptions } from './feedback.js';
import { outputJudge } from './measure.js';
import { type CommonOptions, type Method, stepOf } from './method.js';
import { describePlan, fitScalar, noTransform, type ScalarPlan } from './scalar.js';
import { configureUniform, UNIFORM_OPTIONS, type UniformOptions } from './uniform.js';

export const METRICS = ['absolute', 'squared'] as const;
/** How much the activations count in the sort, against the weights. */
const BALANCES = [0, 0.2, 0.4, 0.6, 0.8, 1];
const HADAMARD_BLOCK = 64;

export interface PermuQuantOptions extends CommonOptions, UniformOptions, FeedbackOptions {
  method: 'permuquant';
  /** PermuQuant-H: a Hadamard transform on blocks of 64 channels comes first. Default false. */
  hadamard?: boolean;
  /** The share of the error that an order must save to be used: 0.025 is 2.5%. Default 0. */
  threshold?: number;
  /** The error of the layer's output that orders are judged by. Default `absolute`. */
  metric?: (typeof METRICS)[number];
}

/** Channels by activations^balance * weights^(1 - balance), largest first, and equals in their own order. */
export function sortChannels(activations: Float64Array, weights: Float64Array, balance: number): number[] {
  const keys = activations.map((moment, channel) => moment ** balance * (weights[channel] as number) ** (1 - balance));
  return Array.from(keys.keys()).sort((a, b) => (keys[b] as number) - (keys[a] as number));
}

function blockHadamard(inFeatures: number): Transform {
  const width = roundUp(inFeatures, HADAMARD_BLOCK);
  return {
    attributes: { rotation: 'hadamard', width, blockSize: HADAMARD_BLOCK, rounds: 1 },
    tensors: { signs: { dtype: 'u8', shape: [1, width / 8], data: new Uint8Array(width / 8) } },
  };
}

/** Each channel's sum of squares, after the rotation. */
async function rotatedSquares(rotation: Transform, rows: Tensor, signal?: AbortSignal): Promise<Float64Array> {
  return (await measureColumns(await transformRows(rotation, rows, signal), signal)).squares;
}

export const permuquant: Method<PermuQuantOptions> = {
  options: [...UNIFORM_OPTIONS, 'hadamard', 'threshold', 'metric', ...FEEDBACK_OPTIONS],

  configure(options) {
    const { hadamard = false, threshold = 0, metric = 'absolute' } = options;
    const { weights, activation } = configureUniform(options, { activationBits: 4, groupSize: 64 });
    const feedback = configureFeedback(options, 'unused');
    trueOrFalse('hadamard', hadamard);
    numberBetween('threshold', threshold, 0, 1);
    oneOf('metric', metric, METRICS);
    return {
      tokens: 'required',
      gram: feedback.demand,
      async fit(input) {
        const { weight, inFeatures, signal } = input;
        const statistics = input.statistics as Statistics;
        const rotation = hadamard ? blockHadamard(inFeatures) : noTransform(inFeatures);
        const unsorted: ScalarPlan = { method: 'permuquant', transform: rotation, activation, weights };
        const unfitted = describePlan(input, unsorted);
        const sample = stackSample(statistics);
        const moments = hadamard
          ? ([await rotatedSquares(rotation, sample, signal), await rotatedSquares(rotation, weight, signal)] as const)
          : ([statistics.steps.reduce(poolSteps).squares, (await measureColumns(weight, signal)).squares] as const);
        // With one group to a row, the order changes nothing.
        const sorted = (unfitted.attributes.groupSize === 0 ? [] : BALANCES).map((balance) => {
          const order = indexVector(sortChannels(...moments, balance));
          return {
            ...unsorted,
            transform: { attributes: rotation.attributes, tensors: { ...rotation.tensors, order } },
          };
        });

        const judge = await outputJudge(sample, weight, signal);
        const steps = sorted.length + 2;
        let best: { plan: ScalarPlan; description: Description; bar: number } | undefined;
        for (const [index, plan] of [unsorted, ...sorted].entries()) {
          const description = await fitScalar(stepOf(input, index, steps), plan);
          const error = (await judge(description))[metric];
          if (best === undefined) best = { plan, description, bar: error * (1 - threshold) };
          else if (error < best.bar) best = { plan, description, bar: error };
        }
        const { plan, description } = best as NonNullable<typeof best>;
        const last = feedback.of(input);
        return last ? fitScalar(stepOf(input, steps - 1, steps), { ...plan, feedback: last }) : description;
      },
    };
  },
};
