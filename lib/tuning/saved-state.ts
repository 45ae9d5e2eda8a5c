/** A run's state on disk, under a digest of all that the run depends on, so that none is ever stale. */
import { join } from 'node:path';
import { CheckpointReader } from '../checkpoint/containers/checkpoint-reader.js';
import { writeCheckpoint } from '../checkpoint/containers/checkpoint-writer.js';
import { parseJsonObject } from '../checkpoint/containers/json.js';
import { SafetensorsReader } from '../checkpoint/containers/safetensors-reader.js';
import { vector } from '../core/description.js';
import { codeOf, corrupt, show } from '../core/errors.js';
import { bytesOf } from '../core/memory.js';
import { digestOf, keepIn } from '../quantize/finished-layers.js';
import type { Memory } from './student.js';

export class SavedState<Record extends object> {
  readonly #folder: string;
  readonly #path: string;
  readonly #signal: AbortSignal | undefined;
  /** An earlier run's state. It is held open while it is needed, so that deleting the folder does no harm. */
  #earlier: SafetensorsReader | undefined;

  constructor(folder: string, inputs: unknown, signal: AbortSignal | undefined) {
    this.#folder = folder;
    this.#path = join(folder, `${digestOf(inputs)}.safetensors`);
    this.#signal = signal;
  }

  async write(record: Record, arrays: readonly Memory[]): Promise<void> {
    await this.close();
    const extras = { content: 'tuning', config: JSON.stringify(record), signal: this.#signal } as const;
    await keepIn(this.#folder, () =>
      writeCheckpoint(this.#path, extras, async (sink) => {
        for (const [index, array] of arrays.entries()) await sink.addArray(String(index), vector('u8', bytesOf(array)));
      }),
    );
  }

  /** Undefined if there is none, or it is damaged. */
  async readRecord(): Promise<Record | undefined> {
    try {
      this.#earlier = await SafetensorsReader.open(this.#path);
      const reader = new CheckpointReader(this.#earlier, 'tuning');
      for (const tensor of reader.otherTensors) await reader.verify(tensor, this.#signal);
      return parseJsonObject(reader.config ?? '', 'the saved state') as Record;
    } catch (error) {
      if (codeOf(error) === 'DQ_ABORTED') throw error;
      return undefined;
    }
  }

  /** Fills the first so many of the arrays that go with that record. */
  async readInto(arrays: readonly Memory[]): Promise<void> {
    const file = this.#earlier as SafetensorsReader;
    const reader = new CheckpointReader(file, 'tuning');
    for (const [index, array] of arrays.entries()) {
      const tensor = file.tensors.get(String(index));
      if (tensor?.bytes !== array.byteLength) throw corrupt(`${show(this.#path)} is not this run's state; delete it`);
      await reader.verify(tensor, this.#signal, bytesOf(array));
    }
  }

  async close(): Promise<void> {
    await this.#earlier?.close();
    this.#earlier = undefined;
  }
}
