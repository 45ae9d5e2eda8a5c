/**
 * OrbitQuant: a random rotation gives every normalised row and token the same known distribution,
 * so one fixed codebook serves them all and no calibration data is needed.
 */
import type { ActivationAttributes, Part } from '../../core/description.js';
import { DqError, show } from '../../core/errors.js';
import { oneOf, wholeNumber } from '../../core/options.js';
import { type CommonOptions, type Method, stageOf, UNQUANTIZED } from '../method.js';
import { haarRotation, hadamardRotation, MAX_ROUNDS } from '../rotations.js';
import { fitScalar, uniformActivations, vector } from '../scalar.js';
import { codebook } from './codebook.js';

const BITS = [2, 3, 4, 6, 8] as const;
// 256 distinct int8 levels can only be uniform, so 8 bits use a uniform grid over each vector's range.
const MAX_CODEBOOK_BITS = 6;

export const ROTATIONS = ['rpbh', 'block-hadamard', 'hadamard', 'haar'] as const;

export interface OrbitQuantOptions extends CommonOptions {
  method?: 'orbitquant';
  /** 2, 3, 4, 6 or 8. Default 4. */
  weightBits?: number;
  /** 2, 3, 4, 6 or 8, or 16 for float activations. Default 4. */
  activationBits?: number;
  /** Default `rpbh`, the randomized permuted block Hadamard transform. */
  rotation?: (typeof ROTATIONS)[number];
  /** Rounds of `rpbh`, 1 to 4. The paper uses 1; the default is as many as a lone outlier needs at this width. */
  rounds?: number;
  /** Rescale each row and token to undo the codebook's shrinkage. Default false. */
  unbiased?: boolean;
}

function activations(width: number, activationBits: number, unbiased: boolean): Part<ActivationAttributes> {
  if (activationBits > MAX_CODEBOOK_BITS) return uniformActivations(activationBits);
  const { levels, step } = codebook(width, activationBits);
  return {
    attributes: { activationFormat: 'levels', activationBits, unbiased },
    tensors: { activation_levels: vector('i8', levels), activation_step: vector('f32', Float32Array.of(step)) },
  };
}

export const orbitquant: Method<OrbitQuantOptions> = {
  options: ['weightBits', 'activationBits', 'rotation', 'rounds', 'unbiased'],

  configure({ weightBits = 4, activationBits = 4, rotation: kind = 'rpbh', rounds, unbiased = false }) {
    oneOf('weightBits', weightBits, BITS);
    oneOf('activationBits', activationBits, [...BITS, UNQUANTIZED]);
    oneOf('rotation', kind, ROTATIONS);
    oneOf('unbiased', unbiased, [true, false]);
    if (rounds !== undefined && wholeNumber('rounds', rounds, 1, MAX_ROUNDS) > 1 && kind !== 'rpbh') {
      throw new DqError('DQ_INVALID_ARGUMENT', `more than one round needs rotation "rpbh", got ${show(kind)}`);
    }
    return async (input) => {
      const { inFeatures, seed } = input;
      const drawn = kind === 'haar' ? 0.5 : 0;
      const rotation =
        kind === 'haar'
          ? await haarRotation(inFeatures, seed, stageOf(input, 0, drawn))
          : hadamardRotation(kind, inFeatures, seed, rounds);
      const { width } = rotation.attributes;
      return fitScalar(
        { ...input, ...stageOf(input, drawn, 1) },
        {
          method: 'orbitquant',
          rotation,
          activation: activations(width, activationBits, unbiased),
          weightBits,
          table: weightBits <= MAX_CODEBOOK_BITS ? { ...codebook(width, weightBits), unbiased } : undefined,
        },
      );
    };
  },
};
