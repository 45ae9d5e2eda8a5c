/** The options of the methods that put both operands on a uniform or FP4 grid, in groups. */
import type { ActivationAttributes, Part } from '../core/description.js';
import { DqError, show } from '../core/errors.js';
import { invalid, oneOf, trueOrFalse } from '../core/options.js';
import { TERNARY, UNQUANTIZED } from './method.js';
import { FP4_FORMATS, plainActivations, TERNARY_GRID, type WeightGrid } from './scalar.js';

const BITS = [2, 3, 4, 5, 6, 7, 8] as const;
const GROUP_MULTIPLE = 16;
export const FORMATS = ['int', 'nvfp4', 'mxfp4'] as const;
/** Just more than the depth of GELU's dip, and exact in every float type. */
export const GELU_SHIFT = 11 / 64;

export interface UniformOptions {
  /** Default `int`. The FP4 formats have 4-bit weights, and groups of 16 and 32. */
  format?: (typeof FORMATS)[number];
  /** 2 to 8, or 1.58 for ternary weights. Default 4. */
  weightBits?: number;
  /** 2 to 8, or 16 for float activations. With an FP4 format, 4 is FP4 and other widths are integers. */
  activationBits?: number;
  /** Channels that share a scale, on both sides; a multiple of 16. The layer's width or more is a whole row or token. */
  groupSize?: number;
  /** False gives every group a zero point. Default true. */
  symmetric?: boolean;
  /** Shrink each group of weights' range, and any static range, as far as lowers its error. Default false. */
  clip?: boolean;
}

export interface UnsignedOption {
  /** The input comes from a GELU, so a small shift lets its codes be unsigned, which doubles their resolution. */
  unsigned?: boolean;
}

export const UNIFORM_OPTIONS = ['format', 'weightBits', 'activationBits', 'groupSize', 'symmetric', 'clip'] as const;

export interface UniformGrids {
  weights: WeightGrid;
  activation: Part<ActivationAttributes>;
  /** For the transform's attributes. */
  shifted: { shift?: number };
}

function conflict(option: string, other: string): DqError {
  return new DqError('DQ_INVALID_ARGUMENT', `${option} cannot be combined with ${other}`);
}

function readWeightGrid(options: UniformOptions, usualGroupSize: number | undefined): WeightGrid {
  const { format = 'int', weightBits = 4, groupSize, symmetric = true, clip = false } = options;
  const zeroPoints = !trueOrFalse('symmetric', symmetric);
  trueOrFalse('clip', clip);
  if (groupSize !== undefined && !(Number.isInteger(groupSize) && groupSize > 0 && groupSize % GROUP_MULTIPLE === 0)) {
    throw invalid('groupSize', `a positive multiple of ${GROUP_MULTIPLE}`, groupSize);
  }
  const fp4 = oneOf('format', format, FORMATS);
  if (fp4 !== 'int') {
    const fixed = FP4_FORMATS[fp4].groupSize;
    oneOf(`weightBits, with format ${show(fp4)},`, weightBits, [4]);
    oneOf(`groupSize, with format ${show(fp4)},`, groupSize ?? fixed, [fixed]);
    if (zeroPoints) throw conflict('symmetric: false', `format ${show(fp4)}`);
    return { bits: 4, fp4, groupSize: fixed, clip };
  }
  const grid = { bits: oneOf('weightBits', weightBits, [TERNARY, ...BITS]), groupSize: groupSize ?? usualGroupSize };
  if (weightBits !== TERNARY) return { ...grid, zeroPoints, clip };
  if (zeroPoints || clip) throw conflict(clip ? 'clip' : 'symmetric: false', 'ternary weights');
  return { ...grid, ...TERNARY_GRID };
}

export function configureUniform(
  options: UniformOptions & UnsignedOption,
  usual: { activationBits: number; groupSize?: number },
): UniformGrids {
  const { activationBits = usual.activationBits, unsigned = false } = options;
  const weights = readWeightGrid(options, usual.groupSize);
  oneOf('activationBits', activationBits, [...BITS, UNQUANTIZED]);
  const fp4 = activationBits === 4 ? weights.fp4 : undefined;
  const format = fp4 ?? (weights.zeroPoints ? 'int-zero-point' : 'int');
  if (!trueOrFalse('unsigned', unsigned) || activationBits === UNQUANTIZED) {
    return { weights, activation: plainActivations(activationBits, format), shifted: {} };
  }
  if (fp4) throw conflict('unsigned', 'FP4 activations');
  return { weights, activation: plainActivations(activationBits, 'int-unsigned'), shifted: { shift: GELU_SHIFT } };
}
