import { throwIfAborted } from '../../core/errors.js';
import { CHUNK_BYTES } from './files.js';
import type { Header, TensorEntry } from './safetensors-header.js';

/** An open file of tensors, in any container. Only its header is in memory. */
export abstract class TensorFile implements Header {
  readonly path: string;
  readonly size: number;
  readonly tensors: Header['tensors'];
  readonly metadata: Header['metadata'];

  protected constructor(path: string, size: number, header: Header) {
    this.path = path;
    this.size = size;
    this.tensors = header.tensors;
    this.metadata = header.metadata;
  }

  /** Fills `into` with the tensor's bytes from `offset` on. */
  abstract read(entry: TensorEntry, into: Uint8Array, offset?: number): Promise<void>;

  abstract close(): Promise<void>;

  /** The tensor's bytes in order. With `into` they gather there; without, each chunk overwrites the last. */
  async *chunks(entry: TensorEntry, signal?: AbortSignal, into?: Uint8Array): AsyncGenerator<Uint8Array> {
    const buffer = into ?? Buffer.allocUnsafe(Math.min(entry.bytes, CHUNK_BYTES));
    for (let offset = 0; offset < entry.bytes; offset += CHUNK_BYTES) {
      throwIfAborted(signal);
      const start = into ? offset : 0;
      const chunk = buffer.subarray(start, start + Math.min(CHUNK_BYTES, entry.bytes - offset));
      await this.read(entry, chunk, offset);
      yield chunk;
    }
  }
}
