import type { Device } from './devices.js';
import { type DType, elementCount } from './dtype.js';
import { emptyTensor, type Tensor, viewOf } from './tensor.js';

/** The memory of a series of passes. Fresh memory for every layer would cost a third of the time. */
export class Buffers {
  readonly device: Device;
  /** Counts the times that a key has moved to new memory, which a recorded pass would not know of. */
  moves = 0;
  readonly #held = new Map<string, Tensor>();

  constructor(device: Device) {
    this.device = device;
  }

  /** Valid until the next call with that key, which finds the same elements if it needs no more of them. */
  take(key: string, shape: readonly number[], dtype: DType = 'f32'): Tensor {
    const length = elementCount(shape);
    let memory = this.#held.get(key);
    if (memory === undefined || memory.dtype !== dtype || (memory.shape[0] as number) < length) {
      if (memory) this.moves++;
      memory = emptyTensor([length], dtype, this.device);
      this.#held.set(key, memory);
    }
    return viewOf(memory, 0, shape);
  }

  /** The same, holding a copy of a tensor from any device, which is read before this returns. */
  async copy(key: string, source: Tensor, signal?: AbortSignal): Promise<Tensor> {
    const copy = this.take(key, source.shape, source.dtype);
    await copy.copyFrom(source, { signal });
    return copy;
  }

  [Symbol.dispose](): void {
    for (const held of this.#held.values()) held.dispose();
  }
}
