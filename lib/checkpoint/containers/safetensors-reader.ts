import { type FileHandle, open } from 'node:fs/promises';
import { DqError, show } from '../../core/errors.js';
import { readFully, readTensorBytes, regularFileSize, withFileErrors } from './files.js';
import { decodeText, MAX_JSON_BYTES } from './json.js';
import { type Header, parseHeader, type TensorEntry } from './safetensors-header.js';
import { refuseKnownFormats } from './sniff.js';
import { TensorFile } from './tensor-file.js';

export const LENGTH_BYTES = 8;

function headerLength(start: Buffer, size: number, path: string): number {
  const length = start.length >= LENGTH_BYTES ? start.readBigUInt64LE() : undefined;
  const opensObject = /^\s*(\{|$)/.test(start.toString('latin1', LENGTH_BYTES));
  const fits = length !== undefined && length <= size - LENGTH_BYTES;
  // Only now, because a good header's length can begin with a pickle's first bytes.
  if (!(fits && opensObject)) refuseKnownFormats(start, path);
  if (length === undefined)
    throw new DqError('DQ_TRUNCATED_FILE', `${show(path)} is truncated: it has only ${size} bytes`);
  if (!opensObject)
    throw new DqError('DQ_WRONG_FORMAT', `${show(path)} is not a safetensors file: it has no JSON header`);
  if (length > MAX_JSON_BYTES) {
    throw new DqError(
      'DQ_LIMIT_EXCEEDED',
      `${show(path)} claims a header of ${length} bytes; the limit is ${MAX_JSON_BYTES}`,
    );
  }
  if (!fits) throw new DqError('DQ_TRUNCATED_FILE', `${show(path)} is truncated within its header of ${length} bytes`);
  return Number(length);
}

export class SafetensorsReader extends TensorFile {
  readonly #file: FileHandle;
  readonly #dataStart: number;

  private constructor(path: string, size: number, file: FileHandle, dataStart: number, header: Header) {
    super(path, size, header);
    this.#file = file;
    this.#dataStart = dataStart;
  }

  static async open(path: string): Promise<SafetensorsReader> {
    const size = await regularFileSize(path);
    return withFileErrors('read', path, async () => {
      const file = await open(path);
      try {
        const start = Buffer.alloc(Math.min(size, 64));
        await readFully(file, start, 0);
        const json = Buffer.alloc(headerLength(start, size, path));
        await readFully(file, json, LENGTH_BYTES);
        const dataStart = LENGTH_BYTES + json.length;
        const header = parseHeader(decodeText(json, `the header of ${show(path)}`), size - dataStart, path);
        return new SafetensorsReader(path, size, file, dataStart, header);
      } catch (error) {
        await file.close();
        throw error;
      }
    });
  }

  read(entry: TensorEntry, into: Uint8Array, offset = 0): Promise<void> {
    return readTensorBytes(this.#file, this.path, entry.name, into, this.#dataStart + entry.offset + offset);
  }

  close(): Promise<void> {
    return this.#file.close();
  }
}

/** Opens a file for as long as `use` runs. */
export async function withFile<Result>(
  path: string,
  use: (file: SafetensorsReader) => Promise<Result>,
): Promise<Result> {
  const file = await SafetensorsReader.open(path);
  return use(file).finally(() => file.close());
}
