import type { Device } from '../core/devices.js';
import type { DType } from '../core/dtype.js';
import { Random } from '../core/random.js';
import { sliceRows, Tensor } from '../core/tensor.js';
import { outputError } from '../layers/output-error.js';
import type { QLinear } from '../layers/qlinear.js';
import { TILES, tileKey, withTile } from './autotune.js';

/**
 * For f32, a tensor core truncates about once in each of 18 blocks, and activation functions are approximate: 64 times
 * 2^-23 covers both. Halves may round to either neighbour, and are themselves rounded once more on their way in.
 */
export const TOLERANCE: Record<DType, number> = { f32: 2 ** -17, f16: 2 ** -10, bf16: 2 ** -7 };

/** The width of a layer with that many blocks. */
export const TOLERATED_CHANNELS = 1100;

export type Case = [name: string, check: (comparison: Comparison) => Promise<void>];

/** Takes the tiles in turn, where the layer has a choice for these tokens. */
export function forwardInTurn(layer: QLinear, input: Tensor, turn: number): Tensor {
  const key = input.dtype === 'f16' ? tileKey(layer, input.shape[0] as number) : undefined;
  const forward = (): Tensor => layer.forwardSync(input);
  return key === undefined ? forward() : withTile(key, TILES[turn % TILES.length] as (typeof TILES)[number], forward);
}

/** One check of the selftest: its random tensors, their copies on the GPU, and its worst error. */
export class Comparison {
  worst = 0;
  readonly #random = new Random(1);
  readonly #copies: Tensor[] = [];

  constructor(readonly device: Device) {}

  normal(shape: readonly number[], dtype: DType = 'f32', deviation = 1): Tensor {
    return Tensor.from(
      this.#random.normals(
        shape.reduce((a, b) => a * b),
        deviation,
      ),
      shape,
      dtype,
    );
  }

  async copy(tensor: Tensor): Promise<Tensor> {
    const copy = await tensor.to(this.device);
    this.#copies.push(copy);
    return copy;
  }

  /** Row by row, so that one wrong token cannot hide among many. */
  async expect(what: string, actual: Tensor, expected: Tensor, tolerance: number): Promise<void> {
    const onHost = await actual.to('cpu');
    for (let row = 0; row < (expected.shape[0] as number); row++) {
      const error = outputError(
        sliceRows(onHost, row, 1).toFloat32Array(),
        sliceRows(expected, row, 1).toFloat32Array(),
      );
      if (!(error <= tolerance))
        throw new Error(`${what}: row ${row} has a relative error of ${error}; ${tolerance} is allowed`);
      if (error > 0) this.worst = Math.max(this.worst, error / tolerance);
    }
  }

  [Symbol.dispose](): void {
    for (const copy of this.#copies) copy.dispose();
  }
}
