/** A stored tensor that is being trained: an f32 copy takes the steps, and is rounded back after each. */

import type { StoredTensor } from '../core/description.js';
import { narrow } from '../core/small-floats.js';
import { floatsOf } from '../core/tensor.js';
import { normOf, Optimizer } from '../optim/optimizer.js';
import type { Settings } from './options.js';

/** Each element of these is a factor, whatever the size of the others. */
const FACTORS = ['scales', 'smooth', 'step_scales'];

export function rootMeanSquare(values: Float32Array): number {
  return normOf(values) / Math.sqrt(values.length);
}

function readValues(stored: StoredTensor): Float32Array {
  if (stored.dtype !== 'u8') return floatsOf(stored);
  const nibbleAt = (index: number): number => ((stored.data[index >> 1] as number) >> (4 * (index & 1))) & 15;
  return Float32Array.from({ length: 2 * stored.data.length }, (_, index) => (nibbleAt(index) ^ 8) - 8);
}

export class Parameter {
  readonly optimizer: Optimizer;
  readonly #stored: StoredTensor;

  /** `leastUnit` is for a tensor that may start at zero. */
  constructor(role: string, stored: StoredTensor, settings: Settings, leastUnit = 0) {
    const values = readValues(stored);
    const relative = FACTORS.includes(role)
      ? values.map(Math.abs)
      : Float32Array.of(Math.max(rootMeanSquare(values), leastUnit));
    const isAbsolute = settings.absoluteRates && settings.optimizer !== 'lamb';
    this.optimizer = new Optimizer(values, isAbsolute ? Float32Array.of(1) : relative, settings);
    this.#stored = stored;
  }

  async step(gradient: Float32Array, rate: number, count: number): Promise<void> {
    await this.optimizer.step(gradient, rate, count);
    const { values } = this.optimizer;
    const { dtype, data } = this.#stored;
    if (dtype === 'f16' || dtype === 'bf16') {
      narrow(dtype, values, data as Uint16Array);
    } else if (dtype === 'u8') {
      const nibbleAt = (index: number): number => Math.min(Math.max(Math.round(values[index] as number), -8), 7) & 15;
      for (let index = 0; index < data.length; index++)
        data[index] = nibbleAt(2 * index) | (nibbleAt(2 * index + 1) << 4);
    } else {
      data.set(values);
    }
  }
}
