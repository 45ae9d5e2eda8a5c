/** The transform in front of a codebook. One codebook serves all channels, so a few large ones would take all its range. */
import { roundUp } from '../core/dtype.js';
import { oneOf } from '../core/options.js';
import type { Transform } from './basis.js';
import { balancingFactors } from './channel-scales.js';
import type { FitInput } from './method.js';
import { hadamardRotation, MIN_BLOCK_SIZE } from './rotations.js';

export const SPREADINGS = ['rpbh', 'none'] as const;
/** The share of zeros that a rotation may add to a row unasked. */
const MAX_PADDING = 1 / 16;

export interface SpreadingOptions {
  /** 'none' is as published. The default is 'rpbh', unless padding the rows to 64 would add over a sixteenth. */
  rotation?: (typeof SPREADINGS)[number];
}

export async function spread(input: FitInput, scalesChannels = true): Promise<Transform> {
  const { attributes, tensors } = hadamardRotation('rpbh', input.inFeatures, input.seed);
  return { attributes, tensors: { ...tensors, ...(scalesChannels && (await balancingFactors(input))) } };
}

/** The result says whether a layer is rotated. */
export function configureSpreading({ rotation }: SpreadingOptions): (input: FitInput) => boolean {
  if (rotation !== undefined) oneOf('rotation', rotation, SPREADINGS);
  return ({ inFeatures }) =>
    rotation ? rotation === 'rpbh' : roundUp(inFeatures, MIN_BLOCK_SIZE) <= (1 + MAX_PADDING) * inFeatures;
}
