/** The rotations and codebooks of an orbitquant model: from its side files, or made again as the package makes them. */
import type { Part, StoredTensor, TransformAttributes } from '../../core/description.js';
import { roundUp } from '../../core/dtype.js';
import { corrupt, show, unsupported } from '../../core/errors.js';
import { allocateZeroed } from '../../core/memory.js';
import { RecentResults } from '../../core/recent.js';
import { lloydMaxCentroids } from '../../methods/orbitquant/codebook.js';
import { drawHadamard, MAX_DENSE_WIDTH, MIN_BLOCK_SIZE } from '../../methods/rotations.js';
import { withFile } from '../containers/safetensors-reader.js';
import type { SideFile } from '../sources/locate-model.js';
import type { SourceModel, SourceTensor } from '../sources/source-model.js';
import { codeAt } from './code-rows.js';
import { checkStored, readAs } from './importer.js';

export interface IntegerLevels {
  levels: Int8Array;
  /** What level 1 stands for. */
  step: number;
}

/** The integers, times one step, that are closest to the centroids of a unit vector's coordinate. */
function roundCentroids(centroids: readonly number[], dimension: number, largest: number): IntegerLevels {
  // A centroid's share of the values: the density, times a cell that is as wide as one over its cube root.
  const shares = centroids.map((centroid) => Math.exp((-centroid * centroid * dimension) / 3));
  const weighted = (term: (index: number) => number): number =>
    shares.reduce((sum, share, index) => sum + share * term(index), 0);
  let best = { levels: [] as number[], step: 0, error: Number.POSITIVE_INFINITY };
  for (let top = largest + 0.49; top > largest / 2; top -= 1 / 32) {
    const factor = top / (centroids.at(-1) as number);
    const levels = centroids.map((centroid) => Math.sign(centroid) * Math.round(Math.abs(centroid) * factor));
    const step =
      weighted((at) => (levels[at] as number) * (centroids[at] as number)) /
      weighted((at) => (levels[at] as number) ** 2);
    const error = weighted((at) => ((levels[at] as number) * step - (centroids[at] as number)) ** 2);
    if (error < best.error) best = { levels, step, error };
  }
  return { levels: Int8Array.from(best.levels), step: best.step };
}

/** The same rotation as a matrix, for blocks that are too small for the fast transform. */
function asDense({
  attributes: { width: inFeatures, blockSize = 1 },
  tensors,
}: Part<TransformAttributes>): Part<TransformAttributes> {
  const width = roundUp(inFeatures, MIN_BLOCK_SIZE);
  if (width > MAX_DENSE_WIDTH) throw unsupported(`a block size of ${blockSize} at a width of ${inFeatures}`);
  const data = allocateZeroed('f32', inFeatures * width);
  const isOdd = (bits: number): number => (bits === 0 ? 0 : (bits & 1) ^ isOdd(bits >> 1));
  for (const [from, source] of (tensors.permutation as StoredTensor).data.entries()) {
    const flipped = codeAt(tensors.signs?.data as Uint8Array, 0, from, 1);
    for (let to = 0, start = from - (from % blockSize); to < blockSize; to++) {
      data[source * width + start + to] = (1 - 2 * (flipped ^ isOdd(from & to))) / Math.sqrt(blockSize);
    }
  }
  return {
    attributes: { rotation: 'dense', width },
    tensors: { rotation_matrix: { dtype: 'f32', shape: [inFeatures, width], data } },
  };
}

export class OrbitQuantTables {
  readonly #model: SourceModel;
  readonly #settings: Readonly<Record<string, unknown>>;
  readonly #levels = new RecentResults<Promise<IntegerLevels>>(64);
  readonly #rotations = new RecentResults<Promise<Part<TransformAttributes>>>(8);

  constructor(model: SourceModel, settings: Readonly<Record<string, unknown>>) {
    this.#model = model;
    this.#settings = settings;
  }

  levels(width: number, bits: number): Promise<IntegerLevels> {
    // Within 63, the sum of two levels fits a byte, which the fastest kernels need.
    return this.#levels.get([width, bits], async () =>
      roundCentroids(await this.#centroids(width, bits), width, bits <= 4 ? 63 : 127),
    );
  }

  rotation(width: number): Promise<Part<TransformAttributes>> {
    return this.#rotations.get([width], async () => {
      const rotation = await this.#hadamard(width);
      return (rotation.attributes.blockSize as number) < MIN_BLOCK_SIZE ? asDense(rotation) : rotation;
    });
  }

  /** Undefined if the model has no such file. */
  async #fromSideFile<Result>(
    name: SideFile,
    read: (tensorOf: (name: string) => SourceTensor) => Promise<Result>,
  ): Promise<Result | undefined> {
    const path = await this.#model.beside(name);
    if (path === undefined) return undefined;
    return withFile(path, (file) =>
      read((tensor) => {
        const entry = file.tensors.get(tensor);
        if (entry === undefined) throw corrupt(`${show(path)} has no tensor ${show(tensor)}`);
        return { ...entry, file };
      }),
    );
  }

  async #centroids(width: number, bits: number): Promise<number[]> {
    const name = `dim${width}_bits${bits}.centroids`;
    const stored = await this.#fromSideFile('orbitquant_codebooks.safetensors', (tensorOf) =>
      readAs('f32', checkStored(tensorOf(name), ['F32'], [2 ** bits])),
    );
    if (stored === undefined) {
      if (this.#settings.codebook_version !== 2)
        throw unsupported('codebook_version 1 without orbitquant_codebooks.safetensors');
      return lloydMaxCentroids(width, bits);
    }
    // The package's are symmetric to rounding, and ours must be so exactly.
    const mirrored = Array.from(stored, (centroid, index) => (centroid - (stored.at(-1 - index) as number)) / 2);
    const fits = mirrored.every(
      (centroid, index) =>
        Math.abs(centroid - (stored[index] as number)) < 1e-3 && centroid > (mirrored[index - 1] ?? -1),
    );
    if (!fits) throw corrupt(`tensor ${show(name)} must ascend and be symmetric about zero`);
    return mirrored;
  }

  async #hadamard(width: number): Promise<Part<TransformAttributes>> {
    const { block_size: stated = 'paper', rotation_seed: seed = 0 } = this.#settings;
    const blockSize = (stated === 'paper' ? width & -width : stated) as number;
    if (!Number.isInteger(Math.log2(blockSize)) || blockSize < 1 || width % blockSize !== 0) {
      throw unsupported(`block_size = ${show(stated)} at a width of ${width}`);
    }
    if (!Number.isSafeInteger(seed)) throw unsupported(`rotation_seed = ${show(seed)}`);
    const drawn = drawHadamard(width, blockSize, 1, true, (seed as number) >>> 0);
    const prefix = `dim${width}_seed${seed}_block${blockSize}`;
    await this.#fromSideFile('orbitquant_rotations.safetensors', async (tensorOf) => {
      const halves = await readAs('u32', checkStored(tensorOf(`${prefix}.permutation`), ['I64'], [width]));
      const signs = await readAs('i8', checkStored(tensorOf(`${prefix}.signs`), ['I8'], [width]));
      const sources = Array.from(signs, (_, index) =>
        halves[2 * index + 1] === 0 ? (halves[2 * index] as number) : width,
      );
      if (
        new Set(sources.filter((source) => source < width)).size !== width ||
        signs.some((sign) => Math.abs(sign) !== 1)
      ) {
        throw corrupt(`the tensors of ${show(prefix)} are not a permutation and its signs`);
      }
      drawn.tensors.permutation?.data.set(sources);
      const bits = drawn.tensors.signs?.data.fill(0) as Uint8Array;
      for (const [index, sign] of signs.entries())
        bits[index >> 3] = (bits[index >> 3] as number) | (Number(sign < 0) << (index & 7));
    });
    return drawn;
  }
}
