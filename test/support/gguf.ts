/** GGUF files written without the library's code, for changing what the fixtures hold. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseGgufHeader } from '../../lib/checkpoint/containers/gguf-header.js';
import { fixture } from './files.js';
import { bytes } from './tensors.js';

const TYPE_NUMBERS = { F32: 0, F16: 1, Q4_0: 2, Q4_1: 3, Q5_0: 6, Q5_1: 7, Q8_0: 8, Q2_K: 10, Q3_K: 11, Q4_K: 12 };
Object.assign(TYPE_NUMBERS, { Q5_K: 13, Q6_K: 14, IQ4_NL: 20, IQ4_XS: 23, BF16: 30, MXFP4: 39 });

export const u32 = (value) => bytes(Uint32Array.of(value));
export const u64 = (value) => bytes(BigUint64Array.of(BigInt(value)));
export const text = (value) => Buffer.concat([u64(Buffer.byteLength(value)), Buffer.from(value)]);
const padded = (data) => Buffer.concat([data], 32 * Math.ceil(data.length / 32));

/** Its type's number, and its bytes. */
function encodeValue(value) {
  if (typeof value === 'string') return [8, text(value)];
  if (typeof value === 'boolean') return [7, Buffer.of(Number(value))];
  if (typeof value === 'number') return [12, bytes(Float64Array.of(value))];
  const items = value.map(encodeValue);
  return [9, Buffer.concat([u32(items[0]?.[0] ?? 0), u64(items.length), ...items.map(([, data]) => data)])];
}

/** A tensor is { dtype, shape, data }, and its dtype may be a number. */
export function encodeGguf({ values = {}, tensors = {} }) {
  const keys = Object.entries(values).filter(([, value]) => value !== undefined);
  const entries = keys.flatMap(([key, value]) => [text(key), u32(encodeValue(value)[0]), encodeValue(value)[1]]);
  let offset = 0;
  for (const [name, { dtype, shape, data }] of Object.entries(tensors)) {
    entries.push(text(name), u32(shape.length), ...shape.toReversed().map(u64), u32(TYPE_NUMBERS[dtype] ?? dtype));
    entries.push(u64(offset));
    offset += padded(bytes(data)).length;
  }
  const head = [Buffer.from('GGUF'), u32(3), u64(Object.keys(tensors).length), u64(keys.length), ...entries];
  return Buffer.concat([padded(Buffer.concat(head)), ...Object.values(tensors).map(({ data }) => padded(bytes(data)))]);
}

export function decodeGguf(name) {
  const file = readFileSync(fixture(`gguf/${name}.gguf`));
  const { values, tensors } = parseGgufHeader(file, file.length);
  return {
    values: Object.fromEntries(values),
    tensors: Object.fromEntries(
      tensors.map(({ name, dtype, shape, offset, bytes }) => [
        name,
        { dtype, shape, data: file.subarray(offset, offset + bytes) },
      ]),
    ),
  };
}

/** A fixture with some keys and tensors changed. */
export function writeGguf(folder, name, { values = {}, tensors = {} } = {}) {
  const own = name ? decodeGguf(name) : { values: {}, tensors: {} };
  const path = join(folder, 'model.gguf');
  writeFileSync(path, encodeGguf({ values: { ...own.values, ...values }, tensors: { ...own.tensors, ...tensors } }));
  return path;
}
