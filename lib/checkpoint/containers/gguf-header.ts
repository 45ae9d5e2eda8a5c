/** The header of a GGUF file, and all that must hold before its offsets can be trusted. */
import { elementCount, roundUp } from '../../core/dtype.js';
import { corrupt, DqError, show, unsupported } from '../../core/errors.js';
import { GGML_TYPES, type GgmlType, UNREAD_TYPES } from './ggml-types.js';
import type { TensorEntry } from './safetensors-header.js';

export const GGUF_MAGIC = 'GGUF';
export const MOST_HEADER_BYTES = 64 << 20;
/** Every value costs memory once read, however few bytes it took. */
const MOST_VALUES = 4_000_000;
const MOST_ENTRIES = 65_536;
const MOST_DIMENSIONS = 8;
const MOST_NESTING = 4;
const USUAL_ALIGNMENT = 32;
const STRING = 8;
const ARRAY = 9;

/** By their numbers in a file. */
const SCALARS: Readonly<Record<number, [bytes: number, read: (buffer: Buffer, at: number) => number | boolean]>> = {
  0: [1, (buffer, at) => buffer.readUInt8(at)],
  1: [1, (buffer, at) => buffer.readInt8(at)],
  2: [2, (buffer, at) => buffer.readUInt16LE(at)],
  3: [2, (buffer, at) => buffer.readInt16LE(at)],
  4: [4, (buffer, at) => buffer.readUInt32LE(at)],
  5: [4, (buffer, at) => buffer.readInt32LE(at)],
  6: [4, (buffer, at) => buffer.readFloatLE(at)],
  7: [1, (buffer, at) => buffer[at] !== 0],
  10: [8, (buffer, at) => buffer.readUInt32LE(at) + 2 ** 32 * buffer.readUInt32LE(at + 4)],
  11: [8, (buffer, at) => buffer.readUInt32LE(at) + 2 ** 32 * buffer.readInt32LE(at + 4)],
  12: [8, (buffer, at) => buffer.readDoubleLE(at)],
};

export interface GgufHeader {
  readonly values: ReadonlyMap<string, unknown>;
  /** Their shapes have the slowest axis first, their dtypes are ggml's names, and their offsets count from the file's start. */
  readonly tensors: readonly TensorEntry[];
}

function overLimit(what: string, count: number, limit: number): DqError {
  return new DqError('DQ_LIMIT_EXCEEDED', `it claims ${count} ${what}; the limit is ${limit}`);
}

class Cursor {
  at = GGUF_MAGIC.length;
  readonly #bytes: Buffer;
  readonly #fileSize: number;
  #values = 0;

  constructor(bytes: Buffer, fileSize: number) {
    this.#bytes = bytes;
    this.#fileSize = fileSize;
  }

  u32(): number {
    return this.value(4) as number;
  }

  u64(): number {
    return this.value(10) as number;
  }

  text(): string {
    const first = this.#skip(this.u64());
    return this.#bytes.toString('utf8', first, this.at);
  }

  count(what: string, count: number, limit: number): number {
    if (count > limit) throw overLimit(what, count, limit);
    return count;
  }

  value(type: number, depth = 0): unknown {
    if (type === STRING) return this.text();
    if (type === ARRAY) {
      this.count('levels of arrays', depth + 1, MOST_NESTING);
      const itemType = this.u32();
      const length = this.u64();
      this.#values = this.count('values', this.#values + length, MOST_VALUES);
      return Array.from({ length }, () => this.value(itemType, depth + 1));
    }
    const [bytes, read] = SCALARS[type] ?? [];
    if (bytes === undefined || read === undefined) throw corrupt(`its header has a value of the unknown type ${type}`);
    return read(this.#bytes, this.#skip(bytes));
  }

  /** Returns where the skipped bytes start. */
  #skip(length: number): number {
    const first = this.at;
    this.at += length;
    if (this.at > this.#fileSize) throw new DqError('DQ_TRUNCATED_FILE', 'it is truncated within its GGUF header');
    if (this.at > this.#bytes.length) throw overLimit('or more bytes of header', this.at, MOST_HEADER_BYTES);
    return first;
  }
}

function checkVersion(version: number): void {
  if (version === 2 || version === 3) return;
  throw unsupported(version > 0 && version % 2 ** 24 === 0 ? 'a big-endian GGUF file' : `version ${version} of GGUF`);
}

function typeOf(number: number, tensor: string): GgmlType {
  const type = GGML_TYPES.get(number);
  if (type) return type;
  const read = [...GGML_TYPES.values()].filter(({ coding }) => coding).map(({ name }) => name);
  throw new DqError(
    'DQ_UNSUPPORTED',
    `tensor ${show(tensor)} has the type ${UNREAD_TYPES[number] ?? `number ${number}`}, which is not supported; the quantized types that are read are ${read.join(', ')}`,
  );
}

function readTensor(cursor: Cursor): TensorEntry {
  const name = cursor.text();
  const length = cursor.count(`dimensions for tensor ${show(name)}`, cursor.u32(), MOST_DIMENSIONS);
  const shape = Array.from({ length }, () => cursor.u64()).reverse();
  const { name: dtype, elements, bytes } = typeOf(cursor.u32(), name);
  if ((shape.at(-1) ?? 1) % elements !== 0 || !shape.every(Number.isSafeInteger))
    throw corrupt(`tensor ${show(name)} has shape ${show(shape)}, whose rows are not whole blocks of ${dtype}`);
  return { name, dtype, shape, bytes: (elementCount(shape) / elements) * bytes, offset: cursor.u64() };
}

/** No byte belongs to two tensors, so a small file cannot ask for its data many times over. */
function checkPlaces(tensors: readonly TensorEntry[], fileSize: number): void {
  let end = 0;
  for (const { name, offset, bytes } of tensors.toSorted((a, b) => a.offset - b.offset || a.bytes - b.bytes)) {
    if (offset < end) throw corrupt(`tensor ${show(name)} overlaps the one before it`);
    end = offset + bytes;
    if (!(end <= fileSize))
      throw new DqError(
        'DQ_TRUNCATED_FILE',
        `it is truncated: tensor ${show(name)} ends at byte ${end} of ${fileSize}`,
      );
  }
}

function addOnce<Value>(map: Map<string, Value>, what: string, key: string, value: Value): void {
  if (map.has(key)) throw corrupt(`${what} ${show(key)} is listed twice`);
  map.set(key, value);
}

/** `start` is the file's first MOST_HEADER_BYTES, or all of it. */
export function parseGgufHeader(start: Buffer, fileSize: number): GgufHeader {
  const cursor = new Cursor(start, fileSize);
  checkVersion(cursor.u32());
  const tensorCount = cursor.count('tensors', cursor.u64(), MOST_ENTRIES);
  const valueCount = cursor.count('keys', cursor.u64(), MOST_ENTRIES);
  const values = new Map<string, unknown>();
  while (values.size < valueCount) addOnce(values, 'the key', cursor.text(), cursor.value(cursor.u32()));
  const entries = new Map<string, TensorEntry>();
  while (entries.size < tensorCount) {
    const entry = readTensor(cursor);
    addOnce(entries, 'tensor', entry.name, entry);
  }

  const alignment = values.get('general.alignment') ?? USUAL_ALIGNMENT;
  if (typeof alignment !== 'number' || !Number.isInteger(Math.log2(alignment)) || alignment < 1)
    throw corrupt(`its alignment is ${show(alignment)}, which is no power of two`);
  const stray = [...entries.values()].find(({ offset }) => offset % alignment !== 0);
  if (stray) throw corrupt(`tensor ${show(stray.name)} is not aligned to ${alignment} bytes`);
  const dataStart = roundUp(cursor.at, alignment);
  const tensors = Array.from(entries.values(), (entry) => ({ ...entry, offset: dataStart + entry.offset }));
  checkPlaces(tensors, fileSize);
  return { values, tensors };
}
