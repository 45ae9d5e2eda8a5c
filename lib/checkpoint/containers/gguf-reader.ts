import { type FileHandle, open } from 'node:fs/promises';
import { show, within } from '../../core/errors.js';
import { readFully, readTensorBytes, regularFileSize, withFileErrors } from './files.js';
import { GGUF_MAGIC, type GgufHeader, MOST_HEADER_BYTES, parseGgufHeader } from './gguf-header.js';
import type { TensorEntry } from './safetensors-header.js';
import { TensorFile } from './tensor-file.js';

/** An open GGUF file, as it is. */
export class GgufReader extends TensorFile {
  readonly values: GgufHeader['values'];
  readonly #file: FileHandle;

  private constructor(path: string, size: number, file: FileHandle, { values, tensors }: GgufHeader) {
    super(path, size, { tensors: new Map(tensors.map((entry) => [entry.name, entry])), metadata: new Map() });
    this.values = values;
    this.#file = file;
  }

  /** Undefined for another kind of file. The name does not tell, since Ollama's have no extension. */
  static async open(path: string): Promise<GgufReader | undefined> {
    const size = await regularFileSize(path);
    return withFileErrors('read', path, async () => {
      const file = await open(path);
      let reader: GgufReader | undefined;
      try {
        const magic = Buffer.alloc(GGUF_MAGIC.length);
        await readFully(file, magic, 0);
        if (magic.toString('latin1') !== GGUF_MAGIC) return undefined;
        const start = Buffer.alloc(Math.min(size, MOST_HEADER_BYTES));
        await readFully(file, start, 0);
        reader = new GgufReader(path, size, file, await within(show(path), () => parseGgufHeader(start, size)));
        return reader;
      } finally {
        if (reader === undefined) await file.close();
      }
    });
  }

  read({ name, offset: start }: TensorEntry, into: Uint8Array, offset = 0): Promise<void> {
    return readTensorBytes(this.#file, this.path, name, into, start + offset);
  }

  close(): Promise<void> {
    return this.#file.close();
  }
}
