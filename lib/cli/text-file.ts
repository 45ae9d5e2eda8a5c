import { readFile } from 'node:fs/promises';
import { checkPath, regularFileSize, withFileErrors } from '../checkpoint/containers/files.js';
import { decodeText } from '../checkpoint/containers/json.js';
import { DqError, show } from '../core/errors.js';

/** Half of the longest string that Node has. */
const MAX_TEXT_BYTES = 256 << 20;

/** A text with plain line ends, however an editor saved it: UTF-8 or UTF-16, with or without a byte-order mark. */
export async function readTextFile(path: string): Promise<string> {
  const size = await regularFileSize(checkPath(path));
  if (size > MAX_TEXT_BYTES) {
    throw new DqError(
      'DQ_LIMIT_EXCEEDED',
      `${show(path)} has ${size} bytes; the limit for a text is ${MAX_TEXT_BYTES}`,
    );
  }
  const text = decodeText(await withFileErrors('read', path, () => readFile(path)), show(path));
  if (text.includes('\0'))
    throw new DqError('DQ_WRONG_FORMAT', `${show(path)} is not UTF-8 or UTF-16 text: it holds zero bytes`);
  return text.replace(/\r\n?/g, '\n');
}
