/** Sequences of unequal lengths in one row of tokens, as native/ops/attention.h reads them. */
import { sumOf } from '../core/sum.js';
import type { Tensor } from '../core/tensor.js';
import { paddedIndexTensor } from './lookup.js';

/** The tokens in a page of a cache. It is a tile of the CPU's kernel. */
export const PAGE_TOKENS = 128;

/** One sequence's tokens. They follow those of the span before. */
export interface Span {
  count: number;
  /** With a cache: how many of the sequence's tokens that holds already, and the pages for those and for these. */
  past?: number;
  pages?: readonly number[];
  /** Its results must not depend on how it is cut into spans, so its keys are not split among threads. */
  isPrompt?: boolean;
}

export interface SpanTable {
  count: number;
  /** From spanWords(), on the device. */
  words: Tensor;
}

const SPAN_WORDS = 5;

export function spanWords(spans: readonly Span[]): Tensor {
  const words: number[] = [];
  let first = 0;
  let firstPage = SPAN_WORDS * spans.length;
  for (const { count, past = 0, pages = [], isPrompt } of spans) {
    words.push(first, count, past, firstPage, isPrompt ? 1 : 0);
    first += count;
    firstPage += pages.length;
  }
  return paddedIndexTensor([words, ...spans.map(({ pages = [] }) => pages)]);
}

/** Each token's position in its own sequence. */
export function positionsIn(spans: readonly Span[]): number[] {
  const positions = new Array<number>(sumOf(spans, ({ count }) => count));
  let token = 0;
  for (const { count, past = 0 } of spans)
    for (let index = 0; index < count; index++) positions[token++] = past + index;
  return positions;
}
