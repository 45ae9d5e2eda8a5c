/** What OrbitQuant rounds rotated rows and tokens to: its Lloyd-Max levels, or a grid that tensor cores take as it is. */
import { type ActivationAttributes, type Part, vector } from '../../core/description.js';
import { FP4_FORMATS, plainActivations, type WeightGrid } from '../scalar.js';
import type { FORMATS } from '../uniform.js';
import { codebook } from './codebook.js';

// So many distinct int8 levels can hardly be anything but uniform, so 7 and 8 bits use a uniform grid over each vector's range.
export const MAX_CODEBOOK_BITS = 6;

/** By bits: the step at which two's-complement integers have the least squared error on a standard normal variable. */
export const INTEGER_STEPS: Readonly<Record<number, number>> = {
  2: 1.0484,
  3: 0.6018,
  4: 0.3386,
  5: 0.1888,
  6: 0.1042,
};

export interface GridChoice {
  /** Without it, the Lloyd-Max levels. */
  format: (typeof FORMATS)[number] | undefined;
  unbiased: boolean;
}

/** As a share of the vector's norm. */
function integerStep(width: number, bits: number): number {
  return (INTEGER_STEPS[bits] as number) / Math.sqrt(width);
}

export function tokenGrid(
  width: number,
  activationBits: number,
  { format, unbiased }: GridChoice,
): Part<ActivationAttributes> {
  if (format !== undefined && format !== 'int')
    return plainActivations(activationBits, activationBits === 4 ? format : 'int');
  if (activationBits > MAX_CODEBOOK_BITS) return plainActivations(activationBits);
  if (format === 'int') {
    return {
      attributes: { activationFormat: 'int-clipped', activationBits },
      tensors: { activation_step: vector('f32', Float32Array.of(integerStep(width, activationBits))) },
    };
  }
  const { levels, step } = codebook(width, activationBits);
  return {
    attributes: { activationFormat: 'levels', activationBits, unbiased },
    tensors: { activation_levels: vector('i8', levels), activation_step: vector('f32', Float32Array.of(step)) },
  };
}

export function weightGrid(width: number, bits: number, { format, unbiased }: GridChoice): WeightGrid {
  if (format !== undefined && format !== 'int')
    return { bits, fp4: format, groupSize: FP4_FORMATS[format].groupSize, clip: true };
  if (bits > MAX_CODEBOOK_BITS) return { bits };
  return {
    bits,
    rule: 'norm',
    ...(format ? { step: integerStep(width, bits) } : { ...codebook(width, bits), unbiased }),
  };
}
