/** Seeded random rotations. Layers with one width and seed get the same one, and can share tokens. */
import type { Part, StoredTensor, TransformAttributes } from '../core/description.js';
import { roundUp } from '../core/dtype.js';
import { DqError } from '../core/errors.js';
import { type JobOptions, runJob } from '../core/jobs.js';
import { allocate } from '../core/memory.js';
import { Random } from '../core/random.js';
import { RecentResults } from '../core/recent.js';
import { narrow } from '../core/small-floats.js';

export type HadamardKind = 'rpbh' | 'block-hadamard' | 'hadamard';
type Rotation = Part<TransformAttributes>;

export const MAX_ROUNDS = 4;
// A width with a smaller power of two would barely be mixed, so it is padded with zeros.
export const MIN_BLOCK_SIZE = 64;
export const MAX_DENSE_WIDTH = 16384;

/**
 * One round leaves a lone spike in its own block, at sqrt(blocks) deviations, which the codebook
 * clips from five blocks up. Each round spreads it over blockSize times as many channels.
 */
function roundsToSpreadSpike(width: number, blockSize: number): number {
  if (width <= 3 * blockSize) return 1;
  let rounds = 2;
  while (blockSize ** rounds < 4 * width && rounds < MAX_ROUNDS) rounds++;
  return rounds;
}

/** Any width works. The draws are those of torch.randperm and then torch.randint, as in the Python package orbitquant. */
export function drawHadamard(
  width: number,
  blockSize: number,
  rounds: number,
  permuted: boolean,
  seed: number,
): Rotation {
  const random = new Random(seed);
  const indexType = width <= 2 ** 16 ? 'u16' : 'u32';
  const permutation = allocate(indexType, permuted ? rounds * width : 0);
  const signs = new Uint8Array(Math.ceil((rounds * width) / 8));
  for (let start = 0; start < rounds * width; start += width) {
    if (permuted) permutation.set(random.permutation(width), start);
    for (let index = start; index < start + width; index++) {
      signs[index >> 3] = (signs[index >> 3] as number) | ((~random.uint32() & 1) << (index & 7));
    }
  }
  const tensors: Record<string, StoredTensor> = { signs: { dtype: 'u8', shape: [rounds, width / 8], data: signs } };
  if (permuted) tensors.permutation = { dtype: indexType, shape: [rounds, width], data: permutation };
  return { attributes: { rotation: 'hadamard', width, blockSize, rounds }, tensors };
}

const recentHadamards = new RecentResults<Rotation>(16);

export function hadamardRotation(kind: HadamardKind, inFeatures: number, seed: number, rounds?: number): Rotation {
  const padded = roundUp(inFeatures, MIN_BLOCK_SIZE);
  const width = kind === 'hadamard' ? 2 ** (32 - Math.clz32(padded - 1)) : padded;
  const blockSize = width & -width;
  const permuted = kind === 'rpbh';
  const count = rounds ?? (permuted ? roundsToSpreadSpike(width, blockSize) : 1);
  return recentHadamards.get([width, count, permuted, seed], () =>
    drawHadamard(width, blockSize, count, permuted, seed),
  );
}

export function denseWidth(inFeatures: number, what: string, remedy: string): number {
  if (inFeatures <= MAX_DENSE_WIDTH) return roundUp(inFeatures, MIN_BLOCK_SIZE);
  throw new DqError(
    'DQ_LIMIT_EXCEEDED',
    `${what} takes at most ${MAX_DENSE_WIDTH} input features, got ${inFeatures}; use ${remedy}`,
  );
}

// Weakly held: a dense matrix is slow to draw, but too large to keep once no layer uses it.
const recentMatrices = new RecentResults<{ matrix?: WeakRef<Float32Array> }>(16);

export async function haarRotation(inFeatures: number, seed: number, options: JobOptions): Promise<Rotation> {
  const width = denseWidth(inFeatures, 'rotation "haar"', '"rpbh"');
  const slot = recentMatrices.get([inFeatures, seed], () => ({}));
  const known = slot.matrix?.deref();
  const data = known ?? allocate('f32', inFeatures * width);
  if (known === undefined) await runJob((addon) => addon.haarJob(inFeatures, width, seed, data), options);
  slot.matrix = new WeakRef(data);
  return {
    attributes: { rotation: 'dense', width },
    tensors: { rotation_matrix: { dtype: 'f32', shape: [inFeatures, width], data } },
  };
}

/** Hadamard's matrix where the side is a power of two, and otherwise Hartley's, which is nearly as flat. Both are orthogonal. */
function flatMatrix(side: number, signs: Random): StoredTensor {
  const flips = Array.from({ length: side }, () => (signs.uint32() & 1 ? -1 : 1));
  const entry = (row: number, column: number): number => {
    if ((side & (side - 1)) === 0)
      return [...(row & column).toString(2)].filter((bit) => bit === '1').length % 2 ? -1 : 1;
    const angle = (2 * Math.PI * ((row * column) % side)) / side;
    return Math.cos(angle) + Math.sin(angle);
  };
  const data = Float32Array.from({ length: side * side }, (_, index) => {
    const [row, column] = [Math.floor(index / side), index % side];
    return (entry(row, column) * (flips[row] as number) * (flips[column] as number)) / Math.sqrt(side);
  });
  return { dtype: 'f16', shape: [side, side], data: narrow('f16', data, new Uint16Array(data.length)) };
}

const MAX_KRONECKER_SIDE = 512;
const recentKroneckers = new RecentResults<Rotation>(16);

export function kroneckerRotation(inFeatures: number, seed: number): Rotation {
  if (inFeatures > 128 * MAX_KRONECKER_SIDE) {
    throw new DqError(
      'DQ_LIMIT_EXCEEDED',
      `a Kronecker transform takes at most ${128 * MAX_KRONECKER_SIDE} input features, got ${inFeatures}`,
    );
  }
  const blockSize = inFeatures > 10_000 ? 128 : MIN_BLOCK_SIZE;
  const width = roundUp(inFeatures, blockSize);
  return recentKroneckers.get([width, blockSize, seed], () => {
    const signs = new Random(seed);
    const tensors = {
      kronecker_left: flatMatrix(width / blockSize, signs),
      kronecker_right: flatMatrix(blockSize, signs),
    };
    return { attributes: { rotation: 'kronecker', width, blockSize }, tensors };
  });
}
