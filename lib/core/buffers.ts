import type { Device } from './devices.js';
import { type DType, elementCount } from './dtype.js';
import { emptyTensor, type Tensor, viewOf } from './tensor.js';

/** The memory of a series of passes. Fresh memory for every layer would cost a third of the time. */
export class Buffers {
  readonly device: Device;
  /** Counts the times that a key has moved to new memory, which a recorded pass would not know of. */
  moves = 0;
  readonly #held = new Map<string, Tensor>();
  readonly #copiedAs = new Map<string, DType>();

  constructor(device: Device) {
    this.device = device;
  }

  /** Valid until the next call with that key and dtype, which finds the same elements if it needs no more of them. */
  take(key: string, shape: readonly number[], dtype: DType = 'f32'): Tensor {
    const length = elementCount(shape);
    const name = dtype === 'f32' ? key : `${key} in ${dtype}`;
    let memory = this.#held.get(name);
    if (memory === undefined || (memory.shape[0] as number) < length) {
      if (memory) this.moves++;
      memory = emptyTensor([length], dtype, this.device);
      this.#held.set(name, memory);
    }
    return viewOf(memory, 0, shape);
  }

  /** The same, holding a copy of a tensor from any device, which is read before this returns. */
  async copy(key: string, source: Tensor, signal?: AbortSignal): Promise<Tensor> {
    if ((this.#copiedAs.get(key) ?? source.dtype) !== source.dtype) this.moves++;
    this.#copiedAs.set(key, source.dtype);
    const copy = this.take(key, source.shape, source.dtype);
    await copy.copyFrom(source, { signal });
    return copy;
  }

  [Symbol.dispose](): void {
    for (const held of this.#held.values()) held.dispose();
  }
}
