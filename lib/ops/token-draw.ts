/** Picks each row's next token from a language model's logits. native/ops/token_draw.h says how. */
import { elementCount } from '../core/dtype.js';
import { storageOf, type Tensor } from '../core/tensor.js';
import { type KernelLaunch, launchOf } from './launch.js';
import { paddedIndexTensor } from './lookup.js';
import { rowCount } from './matrices.js';

/** In place of an id, for a row that is not finite. */
export const NO_TOKEN = 2 ** 32 - 1;

export interface Draw {
  repetitionPenalty: number;
  /** The ids that the penalty applies to, each once. */
  seen: ArrayLike<number>;
  temperature: number;
  topK: number;
  topP: number;
  minP: number;
  /** From 0 to below 1, in f32. */
  uniform: number;
}

const DRAW_WORDS = 8;
/** Any temperature below this picks the likeliest token, and its inverse could overflow. */
const LEAST_TEMPERATURE = 1e-20;

export function drawWords(draws: readonly Draw[]): Tensor {
  const words = new Uint32Array(DRAW_WORDS * draws.length);
  const floats = new Float32Array(words.buffer);
  let firstSeen = words.length;
  for (const [row, { repetitionPenalty, seen, temperature, topK, topP, minP, uniform }] of draws.entries()) {
    const first = row * DRAW_WORDS;
    floats.set([repetitionPenalty, temperature < LEAST_TEMPERATURE ? 0 : temperature, 0, topP, minP, uniform], first);
    words[first + 2] = topK;
    words.set([firstSeen, seen.length], first + 6);
    firstSeen += seen.length;
  }
  return paddedIndexTensor([words, ...draws.map(({ seen }) => seen)]);
}

export interface TokenDrawArguments {
  /** f32, with a row for each draw. It is overwritten. */
  logits: Tensor;
  /** From drawWords(), on the device. */
  words: Tensor;
  /** An index for each row. */
  out: Tensor;
}

export function tokenDraw({ logits, words, out }: TokenDrawArguments): KernelLaunch {
  return launchOf('tokenDraw', out, {
    rows: rowCount(logits),
    classes: logits.shape.at(-1),
    logits: storageOf(logits),
    words: storageOf(words),
    wordCount: elementCount(words.shape),
  });
}
