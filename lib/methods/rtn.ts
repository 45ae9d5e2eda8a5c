/** Round to nearest on a uniform grid: the baseline, and the method for AdaLN layers. */
import { invalid, oneOf } from '../core/options.js';
import { type CommonOptions, type Method, UNQUANTIZED } from './method.js';
import { fitScalar, uniformActivations } from './scalar.js';

const BITS = [2, 3, 4, 5, 6, 7, 8] as const;
const GROUP_MULTIPLE = 16;

export interface RtnOptions extends CommonOptions {
  method: 'rtn';
  /** 2 to 8. Default 4. */
  weightBits?: number;
  /** 2 to 8, or 16 for float activations. Default 4. */
  activationBits?: number;
  /** Channels that share a scale, on both sides; a multiple of 16. Default: a whole row or token. */
  groupSize?: number;
  /** False gives every group a zero point. Default true. */
  symmetric?: boolean;
}

export const rtn: Method<RtnOptions> = {
  options: ['weightBits', 'activationBits', 'groupSize', 'symmetric'],

  configure({ weightBits = 4, activationBits = 4, groupSize, symmetric = true }) {
    oneOf('weightBits', weightBits, BITS);
    oneOf('activationBits', activationBits, [...BITS, UNQUANTIZED]);
    const zeroPoints = !oneOf('symmetric', symmetric, [true, false]);
    if (
      groupSize !== undefined &&
      !(Number.isInteger(groupSize) && groupSize > 0 && groupSize % GROUP_MULTIPLE === 0)
    ) {
      throw invalid('groupSize', `a positive multiple of ${GROUP_MULTIPLE}`, groupSize);
    }
    return (input) =>
      fitScalar(input, {
        method: 'rtn',
        rotation: { attributes: { rotation: 'none', width: input.inFeatures }, tensors: {} },
        activation: uniformActivations(activationBits, zeroPoints),
        weightBits,
        groupSize,
        zeroPoints,
      });
  },
};
