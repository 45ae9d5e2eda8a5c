/** A model of Llama-3.2-1B's shape, with random weights. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { llamaShapes, writeRandomModel } from '../../dist/gpu/random-weights.js';

/** Returns the size of its weights. */
export function writeRandomLlama(folder: string, blocks: number, tokenizer: string): number {
  const shapes = llamaShapes({ blocks, width: 2048, hidden: 8192, heads: 32, vocabulary: 128256 });
  const bytes = writeRandomModel(folder, shapes);
  writeFileSync(join(folder, 'tokenizer.json'), tokenizer);
  return bytes;
}
