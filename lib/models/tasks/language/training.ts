/** A language model and a text, for tuning. */
import { DqError } from '../../../core/errors.js';
import { sliceRows } from '../../../core/tensor.js';
import type { Presets } from '../../../tuning/options.js';
import type { TrainingTask } from '../../../tuning/training-task.js';
import { trainedModels } from '../../training.js';
import type { Stream, TokenInput } from './network.js';
import type { LanguageState } from './text.js';

const HELD_OUT_TOKENS = 2048;

/** A batch here is a thousandth of PV-Tuning's, so few codes have a gradient that is more than noise. */
const DISTILL = {
  iterations: 160,
  batchSize: 1,
  tokens: 2 ** 20,
  learningRate: 0.004,
  codeRate: 0,
  subspace: 0.001,
  trustRatio: 0.006,
  bufferDecay: 0.02,
};
const STRAIGHT_THROUGH = { ...DISTILL, codeRate: 0.01, subspace: 1, trustRatio: Infinity, bufferDecay: 0 };
const BY_BLOCK = { iterations: 30, tokens: 2 ** 15 };
/** The other recipes need timesteps. */
export const PRESETS: Presets = {
  distill: DISTILL,
  'aec-svq': DISTILL,
  'pv-tuning': { ...DISTILL, codeRate: 0.06 },
  robuq: STRAIGHT_THROUGH,
  blockwise: { ...DISTILL, ...BY_BLOCK, codeRate: 0.06 },
  adaround: { ...DISTILL, ...BY_BLOCK, iterations: 100, codeRate: 0.3 },
};

export interface Chunks {
  /** Equal runs of the text, one after another. Excerpts would give long documents too little weight. */
  all: number[][];
  heldOut: number;
}

export function cutIntoChunks(ids: readonly number[], length: number): Chunks {
  const count = Math.floor(ids.length / length);
  if (count < 2)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `tuning needs a text of at least two contexts of ${length} tokens, got ${ids.length} tokens`,
    );
  const all = Array.from({ length: count }, (_, index) => ids.slice(index * length, (index + 1) * length));
  return { all, heldOut: Math.ceil(Math.min(count / 10, HELD_OUT_TOKENS / length)) };
}

export function trainingTaskOf(
  student: LanguageState,
  teacher: LanguageState,
  chunks: Chunks,
  signal?: AbortSignal,
): TrainingTask {
  const data = {
    inputOf: (samples: readonly number[]): TokenInput => ({
      sequences: samples.map((sample) => chunks.all[sample] as number[]),
    }),
    // The logits of one sequence at a time are large enough.
    partsOf(activations: Stream): Stream[] {
      const [count = 0, tokens = 0] = activations.stream.shape;
      return Array.from({ length: count }, (_, index) => ({
        ...activations,
        stream: sliceRows(activations.stream, index * tokens, tokens),
      }));
    },
  };
  return {
    ...trainedModels(student, teacher, data, signal),
    loss: 'divergence',
    trainingSamples: chunks.all.length - chunks.heldOut,
    heldOut: chunks.heldOut,
    data: chunks,
  };
}
