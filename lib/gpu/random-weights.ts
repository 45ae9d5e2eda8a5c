/** Models of published shapes, with random weights. */
import { closeSync, openSync, writeSync } from 'node:fs';
import { encodeHeader } from '../checkpoint/containers/safetensors-header.js';
import { Random } from '../core/random.js';
import { Tensor } from '../core/tensor.js';

const POOL = 2 ** 22;
const LONGEST_ROW = 2 ** 15;

/** Writes a safetensors file in BF16, and returns the size of its weights. Norms are 1, and each other row is a run of one pool of random values. */
export function writeRandomWeights(
  path: string,
  shapes: readonly (readonly [name: string, shape: number[]])[],
): number {
  let offset = 0;
  const entries = shapes.map(([name, shape]) => {
    const bytes = shape.reduce((a, b) => a * b, 2);
    offset += bytes;
    return { name, dtype: 'BF16', shape, bytes, offset: offset - bytes };
  });
  const pool = Tensor.from(new Random(1).normals(POOL, 0.02), undefined, 'bf16').data;
  const ones = Tensor.from(Array(LONGEST_ROW).fill(1), undefined, 'bf16').data;
  const file = openSync(path, 'w');
  writeSync(file, encodeHeader(entries, new Map()));
  let start = 0;
  for (const { name, shape, bytes } of entries) {
    const isNorm = /(gamma|running_var)$/.test(name) || (shape.length === 1 && name.endsWith('weight'));
    const rows = isNorm || shape.length < 2 ? 1 : (shape[0] as number);
    const columns = bytes / 2 / rows;
    for (let row = 0; row < rows; row++) {
      start = (start + 104729) % (POOL - LONGEST_ROW);
      writeSync(file, isNorm ? ones.subarray(0, columns) : pool.subarray(start, start + columns));
    }
  }
  closeSync(file);
  return offset;
}
