/** Continues a text, or answers a chat, as a stream of pieces. */
import { aborted, DqError, throwIfAborted } from '../../../../core/errors.js';
import { onAbort } from '../../../../core/jobs.js';
import { chatIds, isChat } from '../chat/index.js';
import { endTokensOf } from '../end-tokens.js';
import { checkFits, idsOf, type LanguageState, tokenizerOf } from '../text.js';
import type { GenerationLimits, GenerationSettings, Prompt } from './options.js';
import { Pieces } from './pieces.js';
import { Scheduler } from './scheduler.js';
import { Sequence } from './sequence.js';

const USUAL_TOKENS = 256;

// By state, so that quantizing starts a new cache, and the old one goes when its last call has ended.
const schedulers = new WeakMap<LanguageState, Scheduler>();

function schedulerOf(model: LanguageState, limits: Required<GenerationLimits>): Scheduler {
  const scheduler = schedulers.get(model) ?? new Scheduler(model, limits);
  schedulers.set(model, scheduler);
  return scheduler;
}

/** Frees the cache, and fails the calls that are still running. */
export function stopGenerating(model: LanguageState): void {
  schedulers.get(model)?.[Symbol.dispose]();
}

export interface Generation extends GenerationSettings {
  limits: Required<GenerationLimits>;
  stopsAtEnd: boolean;
  /** For timing, since a piece may wait for later tokens. */
  onToken?: () => void;
}

/** How many tokens it may add. A number that the user gave must fit as it is. */
async function roomFor(model: LanguageState, ids: number[], { maxTokens, limits }: Generation): Promise<number> {
  const needed = Number.isFinite(maxTokens) ? (maxTokens as number) : 1;
  checkFits(model, ids, needed);
  const capacity = await schedulerOf(model, limits).capacity();
  if (ids.length + needed > capacity)
    throw new DqError(
      'DQ_LIMIT_EXCEEDED',
      `the prompt's ${ids.length} tokens and ${needed} more do not fit the cache, which holds ${capacity}; raise cacheBytes from ${limits.cacheBytes}`,
    );
  return Math.min(maxTokens ?? USUAL_TOKENS, Math.min(model.network.contextLength, capacity) - ids.length);
}

/** The model does not wait for the reader, so a stream that is dropped ends by itself. */
export async function* streamText(model: LanguageState, prompt: Prompt, job: Generation): AsyncGenerator<string, void> {
  const { signal, stopsAtEnd } = job;
  throwIfAborted(signal);
  const tokenizer = tokenizerOf(model);
  const answers = isChat(prompt);
  const ids = await (answers ? chatIds(model, prompt, signal) : idsOf(model, 'prompt', prompt, signal));
  const room = await roomFor(model, ids, job);
  throwIfAborted(signal);
  const endTokens = stopsAtEnd ? endTokensOf(model, answers) : [];
  const pieces = new Pieces(tokenizer, answers ? [] : ids, job.stops);

  const ready: string[] = [];
  let failure: { error: unknown } | undefined;
  let wake: (() => void) | undefined;
  let isAtEndToken = false;
  const onError = (error: unknown): void => {
    failure ??= { error };
    wake?.();
  };
  const sequence = new Sequence(ids, job.sampling, {
    onError,
    onToken(id): boolean {
      job.onToken?.();
      isAtEndToken = endTokens.includes(id);
      let piece = isAtEndToken ? '' : pieces.add(id);
      const goesOn = !isAtEndToken && !pieces.hasStopped && sequence.generatedTokens < room;
      if (!goesOn) piece += pieces.end();
      if (piece !== '') ready.push(piece);
      wake?.();
      return goesOn;
    },
  });
  const scheduler = schedulerOf(model, job.limits);
  if (room > 0) scheduler.add(sequence);
  else sequence.hasEnded = true;
  // Not from the loop below, which does not run while the reader is away.
  const stopListening =
    signal &&
    onAbort(signal, () => {
      scheduler.remove(sequence);
      onError(aborted(signal));
    });
  try {
    while (!sequence.hasEnded || ready.length > 0 || failure) {
      if (failure && (ready.length === 0 || signal?.aborted)) throw failure.error;
      if (ready.length > 0) yield ready.shift() as string;
      else
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
    }
  } finally {
    stopListening?.();
    scheduler.remove(sequence);
  }
  const { promptTokens, cachedTokens, generatedTokens } = sequence;
  const finishReason = isAtEndToken || pieces.hasStopped ? 'stop' : 'length';
  job.onFinish?.({ promptTokens, cachedTokens, generatedTokens, finishReason });
}
