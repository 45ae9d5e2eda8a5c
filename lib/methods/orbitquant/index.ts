/**
 * OrbitQuant: a random rotation gives every normalised row and token the same known distribution,
 * so one fixed codebook serves them all and no calibration data is needed.
 */
import { DqError, show } from '../../core/errors.js';
import { oneOf, trueOrFalse, wholeNumber } from '../../core/options.js';
import { configureFeedback, FEEDBACK_OPTIONS, type FeedbackOptions } from '../feedback.js';
import { type CommonOptions, type Method, stageOf, UNQUANTIZED } from '../method.js';
import { haarRotation, hadamardRotation, MAX_ROUNDS } from '../rotations.js';
import { fitScalar } from '../scalar.js';
import { FORMATS } from '../uniform.js';
import { tokenGrid, weightGrid } from './grids.js';

const BITS = [2, 3, 4, 5, 6, 7, 8] as const;

export const ROTATIONS = ['rpbh', 'block-hadamard', 'hadamard', 'haar'] as const;

export interface OrbitQuantOptions extends CommonOptions, FeedbackOptions {
  method?: 'orbitquant';
  /** In place of the Lloyd-Max levels: integers, which run on INT4 tensor cores, or FP4, whose weights have 4 bits. */
  format?: (typeof FORMATS)[number];
  /** 2 to 8. Default 4. */
  weightBits?: number;
  /** 2 to 8, or 16 for float activations. Default 4. */
  activationBits?: number;
  /** Default `rpbh`, the randomized permuted block Hadamard transform. */
  rotation?: (typeof ROTATIONS)[number];
  /** Rounds of `rpbh`, 1 to 4. The paper uses 1; the default is as many as a lone outlier needs at this width. */
  rounds?: number;
  /** Rescale each row and token to undo the codebook's shrinkage. Default false. */
  unbiased?: boolean;
}

export const orbitquant: Method<OrbitQuantOptions> = {
  options: ['format', 'weightBits', 'activationBits', 'rotation', 'rounds', 'unbiased', ...FEEDBACK_OPTIONS],

  configure(options) {
    const { format, weightBits = 4, activationBits = 4, rotation: kind = 'rpbh', rounds, unbiased = false } = options;
    oneOf('weightBits', weightBits, BITS);
    oneOf('activationBits', activationBits, [...BITS, UNQUANTIZED]);
    oneOf('rotation', kind, ROTATIONS);
    trueOrFalse('unbiased', unbiased);
    if (format !== undefined) {
      if (oneOf('format', format, FORMATS) !== 'int')
        oneOf(`weightBits, with format ${show(format)},`, weightBits, [4]);
      if (unbiased) throw new DqError('DQ_INVALID_ARGUMENT', `unbiased cannot be combined with format ${show(format)}`);
    }
    if (rounds !== undefined && wholeNumber('rounds', rounds, 1, MAX_ROUNDS) > 1 && kind !== 'rpbh') {
      throw new DqError('DQ_INVALID_ARGUMENT', `more than one round needs rotation "rpbh", got ${show(kind)}`);
    }
    const feedback = configureFeedback(options, 'optional');
    return {
      tokens: feedback.demand,
      gram: feedback.demand,
      async fit(input) {
        const { inFeatures, seed } = input;
        const drawn = kind === 'haar' ? 0.5 : 0;
        const transform =
          kind === 'haar'
            ? await haarRotation(inFeatures, seed, stageOf(input, 0, drawn))
            : hadamardRotation(kind, inFeatures, seed, rounds);
        const { width } = transform.attributes;
        return fitScalar(stageOf(input, drawn, 1), {
          method: 'orbitquant',
          transform,
          activation: tokenGrid(width, activationBits, { format, unbiased }),
          weights: weightGrid(width, weightBits, { format, unbiased }),
          feedback: feedback.of(input),
        });
      },
    };
  },
};
