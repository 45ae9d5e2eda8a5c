/** The JSON header of a safetensors file, and all that must hold before its offsets can be trusted. */
import { elementCount, roundUp } from '../../core/dtype.js';
import { DqError, show } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { parseJsonObject } from './json.js';

export const METADATA_KEY = '__metadata__';
const MAX_DIMENSIONS = 16;
const MAX_TENSOR_BYTES = 2 ** 40;

const DTYPES_BY_BITS: [bits: number, dtypes: string[]][] = [
  [4, ['F4']],
  [6, ['F6_E2M3', 'F6_E3M2']],
  [8, ['BOOL', 'U8', 'I8', 'F8_E4M3', 'F8_E5M2', 'F8_E8M0', 'F8_E4M3FNUZ', 'F8_E5M2FNUZ']],
  [16, ['U16', 'I16', 'F16', 'BF16']],
  [32, ['U32', 'I32', 'F32']],
  [64, ['U64', 'I64', 'F64', 'C64']],
];
const BITS_OF = new Map(DTYPES_BY_BITS.flatMap(([bits, dtypes]) => dtypes.map((dtype) => [dtype, bits])));

export interface TensorInfo {
  readonly name: string;
  /** As safetensors spells it. */
  readonly dtype: string;
  readonly shape: readonly number[];
  readonly bytes: number;
}

export interface TensorEntry extends TensorInfo {
  /** From the end of the header. */
  readonly offset: number;
}

export interface Header {
  /** In file order. */
  readonly tensors: ReadonlyMap<string, TensorEntry>;
  readonly metadata: ReadonlyMap<string, string>;
}

function isSizeList(value: unknown): value is number[] {
  return Array.isArray(value) && value.every((item) => Number.isInteger(item) && item >= 0);
}

function readEntry(name: string, entry: unknown, path: string): TensorEntry {
  const where = (): string => `${show(path)}: tensor ${show(name)}`;
  const { dtype, shape, data_offsets: offsets } = isRecord(entry) ? entry : ({} as Record<string, unknown>);
  const bits = BITS_OF.get(dtype as string);
  if (bits === undefined) throw new DqError('DQ_CORRUPT_FILE', `${where()} has the unknown dtype ${show(dtype)}`);
  if (!isSizeList(shape)) throw new DqError('DQ_CORRUPT_FILE', `${where()} has the invalid shape ${show(shape)}`);
  const bytes = (elementCount(shape) * bits) / 8;
  if (shape.length > MAX_DIMENSIONS || !(bytes <= MAX_TENSOR_BYTES) || !shape.every(Number.isSafeInteger)) {
    throw new DqError(
      'DQ_LIMIT_EXCEEDED',
      `${where()} claims shape ${show(shape)}; the limits are ${MAX_DIMENSIONS} dimensions and ${MAX_TENSOR_BYTES} bytes`,
    );
  }
  const [offset, end] = isSizeList(offsets) && offsets.length === 2 ? offsets : [];
  if (offset === undefined || end === undefined || end - offset !== bytes) {
    throw new DqError('DQ_CORRUPT_FILE', `${where()} needs ${bytes} bytes, but its data_offsets are ${show(offsets)}`);
  }
  return { name, dtype: dtype as string, shape, bytes, offset };
}

function readMetadata(metadata: unknown, path: string): Map<string, string> {
  const entries = isRecord(metadata) ? Object.entries(metadata) : undefined;
  if (!entries?.every(([, value]) => typeof value === 'string')) {
    throw new DqError('DQ_CORRUPT_FILE', `${show(path)}: ${METADATA_KEY} must map names to strings`);
  }
  return new Map(entries as [string, string][]);
}

/** `dataBytes` is how much of the file follows the header. The tensors must tile exactly that. */
export function parseHeader(text: string, dataBytes: number, path: string): Header {
  const header = parseJsonObject(text, `the header of ${show(path)}`);
  const entries = Object.keys(header)
    .filter((name) => name !== METADATA_KEY)
    .map((name) => readEntry(name, header[name], path))
    .sort((a, b) => a.offset - b.offset || a.bytes - b.bytes);
  let end = 0;
  for (const { name, offset, bytes } of entries) {
    if (offset !== end) {
      const fault = offset < end ? 'overlaps the one before it' : 'follows a gap';
      throw new DqError('DQ_CORRUPT_FILE', `${show(path)}: tensor ${show(name)} ${fault}`);
    }
    end += bytes;
  }
  if (end > dataBytes) {
    throw new DqError(
      'DQ_TRUNCATED_FILE',
      `${show(path)} is truncated: its tensors need ${end} bytes, and it has ${dataBytes}`,
    );
  }
  if (end < dataBytes)
    throw new DqError('DQ_CORRUPT_FILE', `${show(path)} has ${dataBytes - end} bytes after its last tensor`);
  return {
    tensors: new Map(entries.map((entry) => [entry.name, entry])),
    metadata: readMetadata(header[METADATA_KEY] ?? {}, path),
  };
}

/** With its length in front, and padded so that the data starts on an 8-byte boundary. */
export function encodeHeader(tensors: readonly TensorEntry[], metadata: ReadonlyMap<string, string>): Buffer {
  const json = JSON.stringify(
    Object.fromEntries([
      [METADATA_KEY, Object.fromEntries(metadata)],
      ...tensors.map(({ name, dtype, shape, offset, bytes }) => [
        name,
        { dtype, shape, data_offsets: [offset, offset + bytes] },
      ]),
    ]),
  );
  const length = roundUp(Buffer.byteLength(json), 8);
  const header = Buffer.alloc(8 + length, ' ');
  header.writeBigUInt64LE(BigInt(length));
  header.write(json, 8);
  return header;
}
