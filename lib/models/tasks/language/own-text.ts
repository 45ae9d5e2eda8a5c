/** Has a language model write the text that it is calibrated on. */
import type { JobOptions } from '../../../core/jobs.js';
import { Random } from '../../../core/random.js';
import type { Tensor } from '../../../core/tensor.js';
import { series } from '../../../sampling/levels.js';
import { KvMemory } from '../../kv-memory.js';
import { Pass } from '../../pass.js';
import { chatPrompt } from './chat/index.js';
import { endTokensOf } from './end-tokens.js';
import type { TokenInput } from './network.js';
import { idsOf, type LanguageState } from './text.js';

/** The kinds of thing that people ask. */
const QUESTIONS = [
  'Explain how tides work.',
  'Write a Python function that merges two sorted lists.',
  'What should I see on a weekend in Lisbon?',
  'A train covers 240 km in 3 hours. How far does it go in 5? Show your steps.',
  'Write a short story about a lighthouse.',
  'Why did the Roman Republic end?',
  'Show how to read a JSON file in JavaScript, and handle errors.',
  'Draft a polite email that moves a meeting to Friday.',
];
/** The starts of documents that a random token seldom leads to. */
const OPENINGS = [
  'import ',
  '#include <',
  'The history of',
  'function ',
  'In 19',
  'class ',
  'Chapter 1\n\n',
  'Abstract\n\nWe ',
];
/** More sequences at once would gain no speed, and take more memory for their cache. */
const MOST_SEQUENCES = 64;
/** A token this far below the likeliest has no chance, so its exponential is not worth taking. */
const NEGLIGIBLE = 20;

/** One token from the softmax of a row of logits. */
function drawFrom(logits: Tensor['data'], random: Random): number {
  let largest = -Infinity;
  for (let id = 0; id < logits.length; id++) if ((logits[id] as number) > largest) largest = logits[id] as number;
  const ids: number[] = [];
  const sums: number[] = [];
  let sum = 0;
  for (let id = 0; id < logits.length; id++) {
    const gap = (logits[id] as number) - largest;
    if (!(gap > -NEGLIGIBLE)) continue;
    sum += Math.exp(gap);
    ids.push(id);
    sums.push(sum);
  }
  const drawn = (sum * random.uint32()) / 2 ** 32;
  return ids[sums.findIndex((reached) => reached > drawn)] ?? 0;
}

/** Gives the starts of documents in turn: a chat, a random token, an opening, a random token. */
async function promptsFor(model: LanguageState, random: Random, signal?: AbortSignal): Promise<() => number[]> {
  const encode = async (texts: readonly (string | undefined)[]): Promise<number[][]> => {
    const all: number[][] = [];
    for (const text of texts)
      if (text !== undefined && model.texts.tokenizer !== undefined) all.push(await idsOf(model, 'text', text, signal));
    return all;
  };
  const chats = await encode(QUESTIONS.map((question) => chatPrompt(model, question)));
  const openings = await encode(OPENINGS);
  const [start = []] = await encode(['']);
  let turn = 4 * (random.uint32() % QUESTIONS.length);
  return () => {
    const given = [chats, [], openings, []][turn % 4]?.[(turn++ >> 2) % QUESTIONS.length];
    return given?.length ? [...given] : [...start, random.uint32() % model.network.table.outFeatures];
  };
}

/** At least `tokens` tokens at temperature 1, in sequences of at most `longest`. A document that ends is followed by another. */
export async function sampleOwnText(
  model: LanguageState,
  tokens: number,
  longest: number,
  { seed, signal, onProgress }: JobOptions & { seed: number },
): Promise<number[][]> {
  const { network } = model;
  const length = Math.min(longest, network.contextLength, tokens);
  const random = new Random(seed);
  const nextPrompt = await promptsFor(model, random, signal);
  const endTokens = endTokensOf(model);
  const texts = series(Math.ceil(tokens / length), nextPrompt);
  for (let first = 0; first < texts.length; first += MOST_SEQUENCES) {
    const batch = texts.slice(first, first + MOST_SEQUENCES);
    using cache = new KvMemory(model, batch.length, length);
    using pass = new Pass(model, { cache });
    for (let past = 0; past + 1 < length; past++) {
      const input: TokenInput = { sequences: batch.map((ids) => [ids[past] as number]), past };
      const activations = await pass.embed(input, signal);
      const { data } = await pass.record('step', async () => {
        await pass.runBlocks(activations);
        return network.finish(pass, activations as never);
      });
      const each = data.length / batch.length;
      for (const [index, ids] of batch.entries()) {
        if (ids.length > past + 1) continue;
        const id = drawFrom(data.subarray(index * each, (index + 1) * each), random);
        ids.push(id, ...(endTokens.includes(id) ? nextPrompt() : []));
      }
      onProgress?.((first + (batch.length * past) / length) / texts.length);
    }
  }
  return texts.map((ids) => ids.slice(0, length));
}
