/** The keys and values of all of a model's attentions, in slots of one size. A slot is a sequence, or a page of one. */
import { elementCount } from '../core/dtype.js';
import { type Tensor, viewOf } from '../core/tensor.js';
import { allocateKv, type KvBits, type KvShape, type KvStore, kvFloats, kvShapeOf } from '../ops/attention.js';
import type { Operand } from '../ops/columns.js';
import type { Launch } from '../ops/launch.js';
import { rearrange } from '../ops/rearrange.js';
import { Recording } from '../ops/recording.js';
import type { AttentionRef } from './layout.js';
import type { ModelState } from './state.js';

function copyOf(source: Tensor, out: Tensor): Launch {
  return rearrange({ source, axes: [[elementCount(source.shape), 1]], out });
}

export class KvMemory implements Disposable {
  /** Counts the times that it has moved, which a recorded pass would not know of. */
  moves = 0;
  slots: number;
  readonly #model: ModelState;
  readonly #slotTokens: number;
  readonly #stores = new Map<AttentionRef, KvStore>();

  constructor(model: ModelState, slots: number, slotTokens: number) {
    this.#model = model;
    this.slots = slots;
    this.#slotTokens = slotTokens;
  }

  /** It is known once a pass has met every attention. */
  get slotBytes(): number {
    let floats = 0;
    for (const store of this.#stores.values()) floats += kvFloats(store, this.#model.device);
    return 4 * floats;
  }

  storeOf(attention: AttentionRef, keys: Operand, bits: KvBits): KvStore {
    const known = this.#stores.get(attention);
    if (known) return known;
    const store = this.#allocate(kvShapeOf(keys, attention.headWidth, this.#slotTokens, bits), this.slots);
    this.#stores.set(attention, store);
    return store;
  }

  /** Keeps what the slots hold. No pass may run meanwhile. */
  async grow(slots: number): Promise<void> {
    this.moves++;
    for (const [attention, { memory, ...shape }] of this.#stores) {
      if (shape.sequences >= slots) continue;
      const larger = this.#allocate(shape, slots);
      await this.#run([copyOf(memory, viewOf(larger.memory, 0, memory.shape))]);
      this.#stores.set(attention, larger);
      memory.dispose();
    }
    this.slots = slots;
  }

  copySlot(from: number, to: number): Promise<void> {
    return this.#run(
      Array.from(this.#stores.values(), ({ memory }) => {
        const floats = memory.shape[1] as number;
        return copyOf(viewOf(memory, from * floats, [floats]), viewOf(memory, to * floats, [floats]));
      }),
    );
  }

  [Symbol.dispose](): void {
    for (const { memory } of this.#stores.values()) memory.dispose();
    this.#stores.clear();
  }

  #allocate(shape: KvShape, sequences: number): KvStore {
    return allocateKv({ ...shape, sequences }, this.#model.device);
  }

  async #run(launches: readonly Launch[]): Promise<void> {
    const recording = new Recording(this.#model.device, launches);
    await recording.run().finally(() => recording.dispose());
  }
}
