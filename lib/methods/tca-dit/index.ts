/**
 * TCA-DiT: a learned rotation makes the same channels the large ones at every timestep, so that one set of smoothing
 * factors fits them all. A genetic search then orders the channels into groups.
 */
import { type Description, indexVector } from '../../core/description.js';
import { numberBetween, oneOf, wholeNumber } from '../../core/options.js';
import { Random } from '../../core/random.js';
import type { Tensor } from '../../core/tensor.js';
import { warnOnce } from '../../core/warnings.js';
import { measureColumns } from '../../ops/matrices.js';
import { type Basis, fitInBasis, transformRows } from '../basis.js';
import { type SampledToken, type Statistics, stackSample } from '../calibration/statistics.js';
import { configureFeedback, FEEDBACK_OPTIONS, type FeedbackOptions } from '../feedback.js';
import {
  checkTransformIterations,
  drawTokens,
  gridOf,
  LEARNING_SAMPLE_TOKENS,
  type Lesson,
  learnTransform,
  splitSample,
  TOKENS_PER_STEP,
} from '../learning/reconstruction.js';
import { outputJudge } from '../measure.js';
import { type CommonOptions, type FitInput, type Method, stageOf, TERNARY, UNQUANTIZED } from '../method.js';
import { sortChannels } from '../permuquant.js';
import { fitScalar, noTransform, type ScalarPlan } from '../scalar.js';
import { configureUniform, type UniformGrids, type UniformOptions } from '../uniform.js';
import { type Order, searchOrders } from './genetic.js';
import { Rotation } from './rotation.js';
import { alignmentLoss, channelMaxima, groupSteps } from './steps.js';

const BLOCK_SIZES = [64, 128, 256, 512, 'dense'] as const;
/** That the genetic search scores each order on. */
const SEARCH_TOKENS = 2048;
/** The furthest that a smoothing factor is from their geometric mean. Blocks hold them in f16. */
const FACTOR_RANGE = 64;

export interface TcaDitOptions extends CommonOptions, Omit<UniformOptions, 'format'>, FeedbackOptions {
  method: 'tca-dit';
  /** The rotation is block-diagonal, with blocks of this side. Default 64. 'dense' is as published, and larger than the float layer. */
  blockSize?: (typeof BLOCK_SIZES)[number];
  /** Steps that train the rotation. Default 400. */
  transformIterations?: number;
  /** How many groups the calibration's timesteps fall into. Default 10. */
  stepGroups?: number;
  /** The weight of the loss that aligns their large channels, against the output's squared error in percent. Default 0.05. */
  alignment?: number;
  /** How much of the tokens' range moves to the weights, from 0 to 1. By default 0.5 or none, whichever is better. */
  smoothing?: number | false;
  /** Of the search for an order. With 0 it only tries a sort. Default 20. */
  generations?: number;
}

/** The tokens of one step from each group, in the steps' order. */
function representatives(
  { steps }: Statistics,
  training: readonly SampledToken[],
  count: number,
  random: Random,
): SampledToken[][] {
  const present = new Set(training.map(({ step }) => step));
  const sorted = steps.filter(({ step }) => present.has(step)).sort((a, b) => (a.step ?? 0) - (b.step ?? 0));
  return groupSteps(sorted.map(channelMaxima), count).map((members) => {
    const { step } = sorted[members[random.uint32() % members.length] as number] as Statistics['steps'][number];
    return training.filter((token) => token.step === step);
  });
}

function gridsOf({ weights, activation }: UniformGrids, width: number): Lesson['grids'] {
  const { groupSize = width, zeroPoints } = weights;
  const { activationBits } = activation.attributes;
  return {
    weights: gridOf(weights.bits, groupSize, zeroPoints),
    tokens: activationBits === UNQUANTIZED ? undefined : gridOf(activationBits, groupSize, zeroPoints),
  };
}

async function smoothedBasis(input: FitInput, rotation: Rotation, strength: number | false): Promise<Basis> {
  const { inFeatures, weight, signal } = input;
  const plain = await rotation.basis(inFeatures, new Float32Array(rotation.width).fill(1));
  if (strength === false) return plain;
  const maximaOf = async (rows: Tensor): Promise<Float64Array> =>
    channelMaxima(await measureColumns(await transformRows(plain.weights, rows, signal), signal));
  const [tokens, weights] = [await maximaOf(stackSample(input.statistics as Statistics)), await maximaOf(weight)];
  const logs = tokens.map(
    (size, channel) => strength * Math.log(size) - (1 - strength) * Math.log(weights[channel] as number),
  );
  const known = logs.filter(Number.isFinite);
  const mean = known.reduce((sum, log) => sum + log, 0) / known.length;
  const factorOf = (log: number): number =>
    Number.isFinite(log) ? Math.min(Math.max(Math.exp(log - mean), 1 / FACTOR_RANGE), FACTOR_RANGE) : 1;
  return rotation.basis(inFeatures, Float32Array.from(logs, factorOf));
}

async function leastBy<Item>(items: readonly Item[], errorOf: (item: Item) => Promise<number>): Promise<Item> {
  const errors: number[] = [];
  for (const item of items.length > 1 ? items : []) errors.push(await errorOf(item));
  return items[Math.max(errors.indexOf(Math.min(...errors)), 0)] as Item;
}

/** Smoothing moves the weights off the grid that the rotation has learned to suit, so it may do harm. */
async function chooseBasis(
  input: FitInput,
  plan: ScalarPlan,
  bases: readonly Basis[],
  heldOut: Tensor,
): Promise<Basis> {
  const judge = await outputJudge(heldOut, input.weight, input.signal);
  const plain = { ...input, statistics: undefined, onProgress: undefined };
  return leastBy(
    bases,
    async (basis) => (await judge(await fitInBasis(plain, basis, (own) => fitScalar(own, plan)))).squared,
  );
}

function withOrder(plan: ScalarPlan, order: Order | undefined): ScalarPlan {
  return order ? { ...plan, transform: { ...plan.transform, tensors: { order: indexVector(order) } } } : plan;
}

/** All three are in the rotated basis. The search overfits, so held-out tokens have the last word. */
async function chooseOrder(
  input: FitInput,
  plan: ScalarPlan,
  [training, heldOut]: [Tensor, Tensor],
  generations: number,
): Promise<Order | undefined> {
  const { weight, inFeatures, signal, onProgress } = input;
  const { groupSize = inFeatures } = plan.weights;
  if (groupSize >= inFeatures) return undefined;
  const scorer = async (tokens: Tensor): Promise<(order: Order | undefined) => Promise<number>> => {
    const judge = await outputJudge(tokens, weight, signal);
    return async (order) =>
      (await judge(await fitScalar({ ...input, onProgress: undefined }, withOrder(plan, order)))).squared;
  };
  const sorted = sortChannels(
    (await measureColumns(training, signal)).squares,
    (await measureColumns(weight, signal)).squares,
    1,
  );
  const candidates: (Order | undefined)[] = [undefined, sorted];
  if (generations > 0) {
    const search = {
      starts: [[...sorted.keys()], sorted],
      groupSize,
      generations,
      random: new Random(input.seed),
      onProgress,
    };
    candidates.push(await searchOrders({ ...search, errorOf: await scorer(training) }));
  }
  return leastBy(candidates, await scorer(heldOut));
}

export const tcaDit: Method<TcaDitOptions> = {
  options: [
    'weightBits',
    'activationBits',
    'groupSize',
    'symmetric',
    'clip',
    'blockSize',
    'transformIterations',
    'stepGroups',
    'alignment',
    'smoothing',
    'generations',
    ...FEEDBACK_OPTIONS,
  ],

  configure(options) {
    const {
      symmetric = options.weightBits === TERNARY,
      blockSize = 64,
      transformIterations = 400,
      stepGroups = 10,
      alignment = 0.05,
      smoothing,
      generations = 20,
    } = options;
    const grids = configureUniform({ ...options, symmetric }, { activationBits: 4, groupSize: 128 });
    const feedback = configureFeedback(options, 'unused');
    oneOf('blockSize', blockSize, BLOCK_SIZES);
    if (smoothing !== undefined && smoothing !== false) numberBetween('smoothing, if not false,', smoothing, 0, 1);
    checkTransformIterations(transformIterations);
    wholeNumber('stepGroups', stepGroups, 1, 2 ** 16);
    numberBetween('alignment', alignment, 0, 1e6);
    wholeNumber('generations', generations, 0, 2 ** 31);
    return {
      tokens: 'required',
      gram: feedback.demand,
      usesSteps: true,
      sampleTokens: 2 * LEARNING_SAMPLE_TOKENS,
      async fit(input): Promise<Description> {
        const { inFeatures, signal } = input;
        const statistics = input.statistics as Statistics;
        const { training, heldOut } = splitSample(statistics);
        const random = new Random(input.seed);
        const groups = representatives(statistics, training, stepGroups, random);
        if (stepGroups > 1 && alignment > 0 && statistics.steps.every(({ step }) => step === undefined))
          warnOnce(
            'DQ_NO_TIMESTEPS',
            'tca-dit aligns no timesteps, since its calibration data has none. Tag the data with its steps.',
          );
        const each = Math.ceil(TOKENS_PER_STEP / groups.length);
        const counts = groups.map(({ length }) => Math.min(length, each));
        const rotation = await Rotation.start(input, blockSize === 'dense' ? undefined : blockSize);
        await learnTransform(stageOf(input, 0, 0.6), rotation, {
          iterations: transformIterations,
          grids: gridsOf(grids, rotation.width),
          heldOut,
          draw: () => groups.flatMap((tokens) => drawTokens(tokens, each, random)),
          regularise:
            groups.length > 1 && alignment > 0
              ? (tokens, gradient) => alignmentLoss(tokens, counts, alignment, gradient)
              : undefined,
        });

        const plan = {
          method: 'tca-dit',
          transform: noTransform(rotation.width),
          activation: grids.activation,
          weights: grids.weights,
        };
        const bases: Basis[] = [];
        for (const strength of smoothing === undefined ? ([0.5, false] as const) : [smoothing])
          bases.push(await smoothedBasis(input, rotation, strength));
        const basis = await chooseBasis(input, plan, bases, heldOut);
        const rotated = (tokens: Tensor): Promise<Tensor> => transformRows(basis.tokens, tokens, signal);
        const searched = await rotated(stackSample({ sample: training.slice(0, SEARCH_TOKENS), inFeatures }));
        return fitInBasis(input, basis, async (own) => {
          const order = await chooseOrder(
            stageOf(own, 0.6, 0.95),
            plan,
            [searched, await rotated(heldOut)],
            generations,
          );
          return fitScalar(stageOf(own, 0.95, 1), { ...withOrder(plan, order), feedback: feedback.of(own) });
        });
      },
    };
  },
};
