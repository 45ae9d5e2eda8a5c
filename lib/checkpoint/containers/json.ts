/** JSON from other people's files. */
import { readFile } from 'node:fs/promises';
import { DqError, messageOf, show } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { regularFileSize, withFileErrors } from './files.js';
import { refuseKnownFormats } from './sniff.js';

export const MAX_JSON_BYTES = 64 << 20;
const MAX_DEPTH = 32;
// Every value costs memory once parsed, however few bytes it took.
const MAX_VALUES = 4_000_000;
const PYTHON_CONSTANTS = ['NaN', 'Infinity', '-Infinity'];

/** Enforces the limits before anything is built, and turns Python's NaN and Infinity into null. */
function screen(text: string, what: string): string {
  const pieces: string[] = [];
  let copied = 0;
  let depth = 0;
  let values = 0;
  for (let index = 0; index < text.length; index++) {
    const character = text[index];
    if (character === '"') {
      for (index++; index < text.length && text[index] !== '"'; index++) if (text[index] === '\\') index++;
    } else if (character === '{' || character === '[') {
      if (++depth > MAX_DEPTH) throw new DqError('DQ_LIMIT_EXCEEDED', `${what} is nested more than ${MAX_DEPTH} deep`);
      values++;
    } else if (character === '}' || character === ']') {
      depth--;
    } else if (character === ',') {
      values++;
    } else if (character === 'N' || character === 'I' || character === '-') {
      const constant = PYTHON_CONSTANTS.find((name) => text.startsWith(name, index));
      if (constant === undefined) continue;
      pieces.push(text.slice(copied, index), 'null');
      copied = index + constant.length;
      index = copied - 1;
      values++;
    }
    if (values > MAX_VALUES) throw new DqError('DQ_LIMIT_EXCEEDED', `${what} holds more than ${MAX_VALUES} values`);
  }
  return pieces.join('') + text.slice(copied);
}

/** `what` names the text in errors. */
export function parseJson(text: string, what: string): unknown {
  const screened = screen(text, what);
  try {
    return JSON.parse(screened);
  } catch (error) {
    throw new DqError('DQ_CORRUPT_FILE', `${what} is not valid JSON: ${messageOf(error)}`);
  }
}

export function parseJsonObject(text: string, what: string): Record<string, unknown> {
  const value = parseJson(text, what);
  if (!isRecord(value)) throw new DqError('DQ_CORRUPT_FILE', `${what} must be a JSON object, got ${show(value)}`);
  return value;
}

/** UTF-8 or UTF-16, with or without a byte-order mark. JSON and most text start in ASCII, so zeros give UTF-16 away. */
export function decodeText(bytes: Uint8Array, what: string): string {
  const [first, second] = bytes;
  let encoding = 'utf-8';
  if (first === 0xff || second === 0) encoding = 'utf-16le';
  if (first === 0xfe || first === 0) encoding = 'utf-16be';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new DqError('DQ_CORRUPT_FILE', `${what} is not valid ${encoding.toUpperCase()} text; save it as UTF-8`);
  }
}

export function checkJsonSize(bytes: number, what: string): number {
  if (bytes <= MAX_JSON_BYTES) return bytes;
  throw new DqError('DQ_LIMIT_EXCEEDED', `${what} has ${bytes} bytes; the limit for JSON is ${MAX_JSON_BYTES}`);
}

export async function readSmallText(path: string): Promise<string> {
  checkJsonSize(await regularFileSize(path), show(path));
  const bytes = await withFileErrors('read', path, () => readFile(path));
  refuseKnownFormats(bytes, path);
  return decodeText(bytes, show(path));
}

export async function readJsonFile(path: string): Promise<{ text: string; value: Record<string, unknown> }> {
  const text = await readSmallText(path);
  return { text, value: parseJsonObject(text, show(path)) };
}
