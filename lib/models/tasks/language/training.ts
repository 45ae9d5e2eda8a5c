/** GPT-2 and a text, for tuning. */
import { DqError } from '../../../core/errors.js';
import type { Tensor } from '../../../core/tensor.js';
import { embed } from '../../../ops/logits.js';
import { rowCount } from '../../../ops/matrices.js';
import type { Linear, Ops } from '../../../ops/table.js';
import type { Presets } from '../../../tuning/options.js';
import type { Course, Passes } from '../../../tuning/training-task.js';
import type { Loaded } from '../../architectures/gpt2.js';
import { headOf, type Network, runBlock, Session, sequencesOf } from '../../gpt2/network.js';
import { tensorsOf, withTensors } from '../../tune.js';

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

function passesOf(
  network: Network,
  layers: ReadonlyMap<string, Linear>,
  { all }: Chunks,
  signal?: AbortSignal,
): Passes {
  const { tokenTable, positionTable, finalNorm } = network;
  const tokens = all[0]?.length ?? 0;
  const session = new Session(network, tokens);
  let stream: Tensor;
  return {
    get ops() {
      return session.ops;
    },
    set ops(ops: Ops) {
      session.ops = ops;
    },
    async begin(samples) {
      stream = session.take('stream', [samples.length, tokens, tokenTable.shape[1] as number]);
      for (const [place, sequence] of sequencesOf(stream).entries())
        await embed(tokenTable, positionTable, all[samples[place] as number] as number[], 0, sequence);
    },
    carried: () => [stream],
    block: (index) => runBlock(network, index, (name) => layers.get(name) as Linear, [stream], session, signal),
    async *outputs() {
      const sequences = sequencesOf(stream);
      for (const sequence of sequences) {
        const out = session.take('logits', [tokens, rowCount(tokenTable)]);
        yield {
          output: await session.ops.forward(headOf(network, layers), sequence, { norm: finalNorm, out, signal }),
          share: 1 / sequences.length,
        };
      }
    },
  };
}

export function courseOf(model: Loaded, teacher: Loaded, chunks: Chunks, signal?: AbortSignal): Course {
  const { network } = model;
  return {
    blocks: network.blocks.map(({ layers, attentionNorm, mlpNorm }) => ({
      layers,
      tensors: tensorsOf(attentionNorm, mlpNorm),
    })),
    finalTensors: tensorsOf(network.finalNorm),
    loss: 'divergence',
    training: chunks.all.length - chunks.heldOut,
    heldOut: chunks.heldOut,
    data: chunks,
    teacher: passesOf(teacher.network, teacher.layers, chunks, signal),
    teacherLayers: teacher.layers,
    student: (layers, tensors) => passesOf(withTensors(model, tensors).network, layers, chunks, signal),
  };
}
