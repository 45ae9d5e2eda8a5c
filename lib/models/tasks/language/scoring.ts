/** A language model's logits for a text, and how well they foretell it. */
import { finishQueued } from '../../../core/devices.js';
import { DqError } from '../../../core/errors.js';
import { checkOptionNames, optionalCallback, optionalSignal, wholeNumber } from '../../../core/options.js';
import { emptyTensor, sliceRows, type Tensor } from '../../../core/tensor.js';
import { logProbabilities } from '../../../ops/logits.js';
import { measureLoss } from '../../../optim/kernels.js';
import { Pass } from '../../pass.js';
import type { Stream, TokenInput } from './network.js';
import type { Perplexity, PerplexityOptions, Text } from './options.js';
import { checkFits, idsOf, type LanguageState } from './text.js';

/** Two batches of the GEMM, which bounds the memory for logits. */
const SCORED_AT_ONCE = 240;

/** Runs the blocks on whole sequences, and then the head on a few of their tokens at a time. */
class Reader implements Disposable {
  readonly #model: LanguageState;
  readonly #pass: Pass;
  #activations!: Stream;

  constructor(model: LanguageState) {
    this.#model = model;
    this.#pass = new Pass(model);
  }

  async read(ids: readonly number[], signal?: AbortSignal): Promise<void> {
    const pass = this.#pass;
    const input: TokenInput = { sequences: [ids] };
    const activations = (await pass.embed(input, signal)) as Stream;
    await pass.record(String(ids.length), () => pass.runBlocks(activations));
    this.#activations = activations;
  }

  /** [count, vocabularySize], valid until the next call. */
  logits(first: number, count: number): Promise<Tensor> {
    const stream = sliceRows(this.#activations.stream, first, count);
    return this.#model.network.finish(this.#pass, { ...this.#activations, stream });
  }

  [Symbol.dispose](): void {
    this.#pass[Symbol.dispose]();
  }
}

export async function logitsOf(model: LanguageState, text: Text, signal?: AbortSignal): Promise<Tensor> {
  const ids = checkFits(model, await idsOf(model, 'text', text, signal), 0);
  const logits = emptyTensor([ids.length, model.network.head.outFeatures], 'f32', model.device);
  using reader = new Reader(model);
  await reader.read(ids, signal);
  for (let first = 0; first < ids.length; first += SCORED_AT_ONCE)
    await sliceRows(logits, first, SCORED_AT_ONCE).copyFrom(await reader.logits(first, SCORED_AT_ONCE), { signal });
  await finishQueued(model.device, signal);
  return logits;
}

function checkComparable({ network }: LanguageState, { network: other }: LanguageState, contextLength: number): void {
  const refuse = (problem: string): never => {
    throw new DqError('DQ_INVALID_ARGUMENT', `the float model is another model: ${problem}`);
  };
  if (other.head.outFeatures !== network.head.outFeatures)
    refuse(`it has ${other.head.outFeatures} tokens in its vocabulary, and this one ${network.head.outFeatures}`);
  if (other.contextLength < contextLength) refuse(`its context is ${other.contextLength} tokens, less than a window`);
}

/** Over consecutive windows that do not overlap. */
export async function perplexityOf(
  model: LanguageState,
  text: Text,
  options: PerplexityOptions<LanguageState>,
): Promise<Perplexity> {
  checkOptionNames(options, ['maxTokens', 'contextLength', 'float', 'signal', 'onProgress'], 'perplexity');
  const { maxTokens = Number.MAX_SAFE_INTEGER, contextLength = model.network.windowLength, float } = options;
  wholeNumber('contextLength', contextLength, 2, model.network.contextLength);
  wholeNumber('maxTokens', maxTokens, 2, Number.MAX_SAFE_INTEGER);
  const signal = optionalSignal(options.signal);
  const onProgress = optionalCallback('onProgress', options.onProgress);
  if (float) checkComparable(model, float, contextLength);
  const ids = await idsOf(model, 'text', text, signal, maxTokens);
  if (ids.length < 2)
    throw new DqError('DQ_INVALID_ARGUMENT', `perplexity needs a text of at least 2 tokens, got ${ids.length}`);

  using reader = new Reader(model);
  using floatReader = float && new Reader(float);
  let loss = 0;
  let divergence = 0;
  let scoredTokens = 0;
  let milliseconds = 0;
  for (let start = 0; start + 1 < ids.length; start += contextLength) {
    const window = ids.slice(start, start + contextLength);
    await floatReader?.read(window.slice(0, -1), signal);
    let started = performance.now();
    await reader.read(window.slice(0, -1), signal);
    for (let first = 0; first + 1 < window.length; first += SCORED_AT_ONCE) {
      const targets = Uint32Array.from(window.slice(first + 1, first + 1 + SCORED_AT_ONCE));
      const logits = await reader.logits(first, targets.length);
      for (const logProbability of await logProbabilities(logits, targets, signal)) loss -= logProbability;
      scoredTokens += targets.length;
      milliseconds += performance.now() - started;
      if (floatReader) {
        const expected = await (await floatReader.logits(first, targets.length)).to('cpu', { signal });
        divergence += await measureLoss('divergence', await logits.to('cpu', { signal }), expected, targets.length);
      }
      started = performance.now();
    }
    onProgress?.(start + window.length + 1 >= ids.length ? 1 : (start + window.length) / ids.length);
  }
  return {
    perplexity: Math.exp(loss / scoredTokens),
    ...(float && { klDivergence: divergence / scoredTokens }),
    tokens: ids.length,
    scoredTokens,
    contextLength,
    tokensPerSecond: (1000 * ids.length) / milliseconds,
  };
}
