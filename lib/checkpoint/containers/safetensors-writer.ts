import type { FileHandle } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { DqError, show, throwIfAborted } from '../../core/errors.js';
import { CHUNK_BYTES, readFully, writeFully } from './files.js';
import { MAX_JSON_BYTES } from './json.js';
import { encodeHeader, METADATA_KEY, type TensorEntry, type TensorInfo } from './safetensors-header.js';

export type Chunks = () => Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

/** The largest power of two, up to 8, that divides a size. */
function alignmentKept(bytes: number): number {
  return [8, 4, 2].find((alignment) => bytes % alignment === 0) ?? 1;
}

/** Streams tensors to a file. The header depends on all of them, so it goes in last. */
export class SafetensorsWriter {
  readonly #file: FileHandle;
  readonly #signal: AbortSignal | undefined;
  readonly #names = new Set([METADATA_KEY]);
  readonly #entries: TensorEntry[] = [];
  readonly #checksums = new Map<string, number>();
  // The format allows no padding, so tensors that would misalign their successors wait for the end.
  readonly #deferred: [TensorInfo, Chunks][] = [];
  #size = 0;

  constructor(file: FileHandle, signal?: AbortSignal) {
    this.#file = file;
    this.#signal = signal;
  }

  async add(tensor: TensorInfo, chunks: Chunks): Promise<void> {
    if (this.#names.has(tensor.name)) {
      throw new DqError('DQ_INVALID_ARGUMENT', `two tensors would both be stored as ${show(tensor.name)}`);
    }
    this.#names.add(tensor.name);
    if (alignmentKept(tensor.bytes) === 8) await this.#write(tensor, chunks);
    else this.#deferred.push([tensor, chunks]);
  }

  /** `describe` gets each tensor's CRC-32 and returns the metadata. The result is the file's size. */
  async finish(describe: (checksums: ReadonlyMap<string, number>) => ReadonlyMap<string, string>): Promise<number> {
    this.#deferred.sort(([a], [b]) => alignmentKept(b.bytes) - alignmentKept(a.bytes));
    for (const [tensor, chunks] of this.#deferred) await this.#write(tensor, chunks);

    const header = encodeHeader(this.#entries, describe(this.#checksums));
    if (header.length > MAX_JSON_BYTES) {
      throw new DqError(
        'DQ_LIMIT_EXCEEDED',
        `the header would take ${header.length} bytes; the limit is ${MAX_JSON_BYTES}`,
      );
    }
    // Moving the data up, last chunk first, needs no second copy of it on the disk.
    const buffer = Buffer.allocUnsafe(Math.min(this.#size, CHUNK_BYTES));
    for (let end = this.#size; end > 0; end -= buffer.length) {
      throwIfAborted(this.#signal);
      const chunk = buffer.subarray(0, Math.min(end, buffer.length));
      await readFully(this.#file, chunk, end - chunk.length);
      await writeFully(this.#file, chunk, end - chunk.length + header.length);
    }
    await writeFully(this.#file, header, 0);
    throwIfAborted(this.#signal);
    return header.length + this.#size;
  }

  async #write({ name, dtype, shape, bytes }: TensorInfo, chunks: Chunks): Promise<void> {
    this.#entries.push({ name, dtype, shape, bytes, offset: this.#size });
    let checksum = 0;
    for await (const bytesInHand of chunks()) {
      for (let start = 0; start < bytesInHand.length; start += CHUNK_BYTES) {
        throwIfAborted(this.#signal);
        const chunk = bytesInHand.subarray(start, start + CHUNK_BYTES);
        checksum = crc32(chunk, checksum);
        await writeFully(this.#file, chunk, this.#size);
        this.#size += chunk.length;
      }
    }
    this.#checksums.set(name, checksum);
  }
}
