/** Every option that a method may take, described once. The command's flags are made from this. */
import { UPDATES } from './aec-svq.js';
import { SEARCHES } from './liftuq/index.js';
import { ROTATIONS } from './orbitquant/index.js';
import { METRICS } from './permuquant.js';
import { GRIDS } from './robuq.js';
import { RANGES } from './static-ranges.js';
import { FORMATS } from './uniform.js';

export interface OptionSpec {
  /** A list is of its choices. An option that takes a tensor has no flag. */
  readonly type: 'integer' | 'number' | 'boolean' | 'tensor' | readonly string[];
  /** The values that it takes besides numbers. */
  readonly or?: readonly string[] | false;
  readonly help: string;
}

export const OPTION_TABLE = {
  weightBits: {
    type: 'number',
    help: 'Bits for each weight: 2 to 8, or 1.58 for ternary (default: 4; 1.58 for robuq; 2 for codebooks)',
  },
  activationBits: {
    type: 'integer',
    help: 'Bits for each activation: 2 to 8, or 16 to leave them in float (default: 4; 16 for gptq and most codebooks)',
  },
  errorFeedback: {
    type: 'boolean',
    help: "Round with GPTQ's error feedback (default: with calibration data, except for rtn, permuquant and tca-dit)",
  },
  damping: { type: 'number', help: "What error feedback adds to the Hessian's diagonal (default: 0.01; 0.1 for glvq)" },
  format: { type: FORMATS, help: 'The number format (default: int, or for orbitquant its own levels)' },
  groupSize: { type: 'integer', help: 'Channels that share a scale, a multiple of 16; for glvq, that share a lattice' },
  symmetric: { type: 'boolean', help: 'Use no zero points (default: on, except for tca-dit, dilatequant and aec-svq)' },
  clip: { type: 'boolean', help: "Shrink each group's range as far as that lowers its error" },
  unsigned: { type: 'boolean', help: 'Use unsigned activations after a GELU' },
  activationRanges: {
    type: RANGES,
    help: 'When activation ranges are measured (default: dynamic; per-step for dilatequant)',
  },
  weightDilation: { type: 'boolean', help: 'Scale up the channels that have room (default: on)' },
  rank: { type: 'integer', help: 'The rank of the low-rank branch (default: 32; 16 for robuq)' },
  smoothing: {
    type: 'number',
    or: false,
    help: "How much of the activations' range moves to the weights, 0 to 1 (default: searched)",
  },
  refinements: { type: 'integer', help: 'The most rounds that refit the branch (default: 100)' },
  hadamard: { type: 'boolean', help: 'Apply a block Hadamard transform first' },
  threshold: { type: 'number', help: 'The share of the error that a channel order must save (default: 0)' },
  metric: { type: METRICS, help: 'The error that orders are judged by (default: absolute)' },
  grid: { type: GRIDS, help: "The activations' levels (default: uniform)" },
  transformIterations: { type: 'integer', help: 'Steps that train the transform (default: 0; 400 for tca-dit)' },
  blockSize: {
    type: 'integer',
    or: ['dense'],
    help: "The side of the rotation's blocks, 64 to 512, or dense (default: 64)",
  },
  stepGroups: { type: 'integer', help: 'How many groups the timesteps form (default: 10)' },
  alignment: { type: 'number', help: "The weight of the loss that aligns the groups' channels (default: 0.05)" },
  generations: { type: 'integer', help: 'Generations of the search for a channel order (default: 20)' },
  codebooks: { type: 'integer', help: 'Codewords in each sum (default: 2)' },
  beamWidth: { type: 'integer', help: 'The width of the beam search, 1 to 16 (default: 8)' },
  codeBits: { type: 'integer', help: 'Bits in a codebook index (default: 12; 8 for aqlm)' },
  vectorLength: { type: 'integer', help: 'Weights in a vector (default: 8; 6 for vptq and aec-svq)' },
  iterations: { type: 'integer', help: 'The most rounds of fitting (default: 25; 10 for aqlm; 20 for glvq)' },
  residualBits: { type: 'integer', help: 'Bits in the index into a second codebook (default: 0)' },
  columnGroups: { type: 'integer', help: 'Groups of columns with a codebook of their own (default: 1)' },
  outliers: { type: 'number', help: 'The share of the columns that get a finer codebook (default: 0)' },
  normalize: { type: 'boolean', help: 'Give each column and row a scale (default: on)' },
  bitAllocation: { type: 'boolean', help: 'Let salient groups take bits from the others (default: on)' },
  companding: { type: 'boolean', help: 'Learn a mu-law compander (default: on)' },
  compensation: {
    type: 'number',
    or: ['auto', 'adaptive'],
    help: "The share of the inputs' error to cancel (default: auto; 0 from 3.5 bits on). adaptive is aec-svq's published rule",
  },
  update: { type: UPDATES, help: 'How the weights make up for that error (default: exact)' },
  floatCalibration: { type: 'tensor', help: "The float model's inputs to the layer" },
  search: { type: SEARCHES, help: 'How codes are searched for (default: exact; heuristic at 3 bits)' },
  rotation: { type: [...ROTATIONS, 'none'], help: 'The rotation; codebooks take rpbh or none (default: rpbh)' },
  rounds: { type: 'integer', help: 'Rounds of RPBH; the paper uses 1 (default: by width)' },
  unbiased: { type: 'boolean', help: "Undo the codebook's shrinkage" },
} satisfies Record<string, OptionSpec>;

export type OptionName = keyof typeof OPTION_TABLE;
