/** What `generate` and `stream` take. */
import { DqError } from '../../../../core/errors.js';
import {
  type AbortOptions,
  checkOptionNames,
  invalid,
  numberBetween,
  optionalCallback,
  optionalSignal,
  wholeNumber,
} from '../../../../core/options.js';
import type { Text } from '../options.js';

export interface ChatMessage {
  /** `system`, `user`, `assistant`, or `developer` or `tool` if the model's template knows those. */
  role: string;
  content: string;
}

/** A text to continue, its token ids, or a chat to answer. */
export type Prompt = Text | readonly ChatMessage[];

export interface GenerationReport {
  promptTokens: number;
  /** Those of the prompt that another call had computed already. */
  cachedTokens: number;
  /** With the end token, if there was one. */
  generatedTokens: number;
  /** `length` if it ran out of tokens. */
  finishReason: 'stop' | 'length';
}

export interface GenerateOptions extends AbortOptions {
  /** Default: 256, or as many as still fit. For Gpt2 it is 32. Infinity is as many as fit. */
  maxTokens?: number;
  /** Default 0, which picks the likeliest token, and makes the next three and `seed` count for nothing. */
  temperature?: number;
  /** Draws among so many of the likeliest tokens. Default 0, for all. */
  topK?: number;
  /** Then among the fewest likeliest that together have this probability. Default 1. */
  topP?: number;
  /** Then among those with at least this share of the likeliest one's probability. Default 0. */
  minP?: number;
  /** Above 1, it makes the tokens of the prompt and of the answer so far less likely. Default 1. */
  repetitionPenalty?: number;
  /** Default: a new one for each call. */
  seed?: number;
  /** The text ends before the first of these. */
  stop?: string | readonly string[];
  /** Called once the text is complete. */
  onFinish?: (report: GenerationReport) => void;
}

export interface GenerationLimits {
  /** The most calls that share a step. Default 32. */
  maxBatch?: number;
  /** The most calls that may wait for a place among those. One more is refused with `DQ_QUEUE_FULL`. Default 256. */
  maxQueued?: number;
  /** The most memory for keys and values, which is taken as it is needed. Default 2 GiB. */
  cacheBytes?: number;
}

export const LIMIT_NAMES = ['maxBatch', 'maxQueued', 'cacheBytes'] as const;

export function checkLimits({
  maxBatch = 32,
  maxQueued = 256,
  cacheBytes = 2 ** 31,
}: GenerationLimits): Required<GenerationLimits> {
  return {
    maxBatch: wholeNumber('maxBatch', maxBatch, 1, 1024),
    maxQueued: wholeNumber('maxQueued', maxQueued, 0, Number.MAX_SAFE_INTEGER),
    cacheBytes: wholeNumber('cacheBytes', cacheBytes, 1, Number.MAX_SAFE_INTEGER),
  };
}

export type Sampling = Required<
  Pick<GenerateOptions, 'temperature' | 'topK' | 'topP' | 'minP' | 'repetitionPenalty' | 'seed'>
>;

export interface GenerationSettings extends Pick<GenerateOptions, 'maxTokens' | 'signal' | 'onFinish'> {
  sampling: Sampling;
  stops: readonly string[];
}

const OPTION_NAMES = [
  ...['maxTokens', 'temperature', 'topK', 'topP', 'minP', 'repetitionPenalty'],
  ...['seed', 'stop', 'signal', 'onFinish'],
];
/** Each is looked for after every token. */
const MOST_STOP_CHARACTERS = 4096;

function checkStops(stop: unknown): string[] {
  const stops: unknown[] = Array.isArray(stop) ? Array.from(stop) : [stop];
  if (!stops.every((each): each is string => typeof each === 'string' && each !== ''))
    throw invalid('stop', 'a string or an array of strings, none empty', stop);
  if (stops.join('').length > MOST_STOP_CHARACTERS)
    throw new DqError('DQ_LIMIT_EXCEEDED', `the stop strings may have ${MOST_STOP_CHARACTERS} characters in all`);
  return stops;
}

export function checkGenerateOptions(options: GenerateOptions, owner: string): GenerationSettings {
  checkOptionNames(options, OPTION_NAMES, owner);
  const { maxTokens, temperature = 0, topK = 0, topP = 1, minP = 0, repetitionPenalty = 1, stop = [] } = options;
  const { seed = Math.floor(Math.random() * 2 ** 32) } = options;
  if (maxTokens !== undefined && maxTokens !== Infinity) wholeNumber('maxTokens', maxTokens, 0, 2 ** 32 - 1);
  return {
    maxTokens,
    sampling: {
      temperature: numberBetween('temperature', temperature, 0, 1e6),
      topK: wholeNumber('topK', topK, 0, 2 ** 32 - 1),
      topP: numberBetween('topP', topP, 0, 1),
      minP: numberBetween('minP', minP, 0, 1),
      repetitionPenalty: numberBetween('repetitionPenalty', repetitionPenalty, 1e-6, 1e6),
      seed: wholeNumber('seed', seed, 0, 2 ** 32 - 1),
    },
    stops: checkStops(stop),
    signal: optionalSignal(options.signal),
    onFinish: optionalCallback('onFinish', options.onFinish),
  };
}
