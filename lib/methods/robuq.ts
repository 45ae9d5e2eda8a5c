/**
 * RobuQ, before any training: a Hadamard transform makes each token nearly Gaussian, so one fixed grid fits it.
 * Weights are ternary or low-bit, beside a low-rank branch in 16 bits.
 */
import { type ActivationAttributes, type Description, type Part, vector } from '../core/description.js';
import { oneOf } from '../core/options.js';
import { configureFeedback, FEEDBACK_OPTIONS, type FeedbackOptions } from './feedback.js';
import { checkRank, LowRankFitter } from './low-rank.js';
import { type CommonOptions, type Method, stageOf, TERNARY, UNQUANTIZED } from './method.js';
import { codebook } from './orbitquant/codebook.js';
import { hadamardRotation } from './rotations.js';
import { fitScalar, plainActivations, TERNARY_GRID, type WeightGrid } from './scalar.js';

export const GRIDS = ['uniform', 'lloyd-max', 'integer'] as const;
type Grid = (typeof GRIDS)[number];

export interface RobuQOptions extends CommonOptions, FeedbackOptions {
  method: 'robuq';
  /** 1.58 for ternary weights, which is the default; or 2, 3, 4 or 8. */
  weightBits?: number;
  /** 1, 2, 3, 4 or 8, or 16 for float activations. Default 4. */
  activationBits?: number;
  /** The activations' grid. Default `uniform`, on half-integers; `integer` is the lopsided one of the authors' code. */
  grid?: Grid;
  /** Of the branch. Default 16. */
  rank?: number;
}

/** By bits: the step of the uniform grid with the least squared error on a standard normal variable. */
const STEPS: Readonly<Record<number, number>> = { 1: 1.595769, 2: 0.995687, 3: 0.586019, 4: 0.335201, 8: 0.030762 };
/** A normal variable's deviation over its mean magnitude. */
const DEVIATION = Math.sqrt(Math.PI / 2);

/** The half-integer grid as odd integers. `step` is what level 1 stands for, in mean magnitudes. */
function oddLevels(bits: number): { levels: Int8Array; step: number } {
  const count = 2 ** bits;
  return {
    levels: Int8Array.from({ length: count }, (_, code) => 2 * code + 1 - count),
    step: (DEVIATION * (STEPS[bits] as number)) / 2,
  };
}

function activationGrid(width: number, activationBits: number, grid: Grid): Part<ActivationAttributes> {
  if (activationBits === UNQUANTIZED) return plainActivations(UNQUANTIZED);
  const common = { activationBits, activationNorm: 'l1' } as const;
  const stepTensor = (step: number): Part<object>['tensors'] => ({
    activation_step: vector('f32', Float32Array.of(step / width)),
  });
  // 256 half-integers do not fit a byte, and whole ones are as good at that width. At 1 bit all three grids are one.
  if (activationBits === 8 || (grid === 'integer' && activationBits > 1)) {
    return {
      attributes: { activationFormat: 'int-clipped', ...common },
      tensors: stepTensor(DEVIATION * (STEPS[activationBits] as number)),
    };
  }
  let { levels, step } = oddLevels(activationBits);
  if (grid === 'lloyd-max' && activationBits > 1) {
    const designed = codebook(width, activationBits);
    levels = designed.levels;
    step = DEVIATION * designed.step * Math.sqrt(width);
  }
  return {
    attributes: { activationFormat: 'levels', ...common, unbiased: false },
    tensors: { activation_levels: vector('i8', levels), ...stepTensor(step) },
  };
}

/** The same codes, with tokens of another width on the uniform grid. */
export function withTokenBits({ attributes, tensors }: Description, bits: number): Description {
  const { unbiased: _unbiased, ...ownAttributes } = attributes;
  const { activation_levels: _levels, ...ownTensors } = tensors;
  const grid = activationGrid(attributes.width, bits, 'uniform');
  return { attributes: { ...ownAttributes, ...grid.attributes }, tensors: { ...ownTensors, ...grid.tensors } };
}

function weightGrid(bits: number): WeightGrid {
  if (bits === TERNARY) return TERNARY_GRID;
  if (bits === 8) return { bits, rule: 'mean-magnitude', step: DEVIATION * (STEPS[bits] as number) };
  const { levels, step } = oddLevels(bits);
  return {
    bits,
    rule: 'mean-magnitude',
    step,
    levels,
    boundaries: Float32Array.from(levels.subarray(1), (level) => (level - 1) * step),
  };
}

export const robuq: Method<RobuQOptions> = {
  usualBits: TERNARY,
  options: ['weightBits', 'activationBits', 'grid', 'rank', ...FEEDBACK_OPTIONS],

  configure(options) {
    const { weightBits = TERNARY, activationBits = 4, grid = 'uniform', rank = 16 } = options;
    oneOf('weightBits', weightBits, [TERNARY, 2, 3, 4, 8]);
    oneOf('activationBits', activationBits, [1, 2, 3, 4, 8, UNQUANTIZED]);
    oneOf('grid', grid, GRIDS);
    checkRank(rank);
    const feedback = configureFeedback(options, 'optional');
    return {
      tokens: feedback.demand,
      gram: feedback.demand,
      async fit(input) {
        const { inFeatures, seed, weight } = input;
        // One block mixes every channel. Several need a permutation to spread outliers among them.
        const blocks = hadamardRotation('block-hadamard', inFeatures, seed);
        const { width, blockSize } = blocks.attributes;
        const transform = blockSize === width ? blocks : hadamardRotation('rpbh', inFeatures, seed);
        // A rotation does not change the best low-rank fit, so the branch can read the token as it comes.
        const branch = await new LowRankFitter(input, rank).fit(weight);
        return fitScalar(stageOf(input, 0.5, 1), {
          method: 'robuq',
          transform,
          activation: activationGrid(width, activationBits, grid),
          weights: weightGrid(weightBits),
          branch,
          feedback: feedback.of(input),
        });
      },
    };
  },
};
