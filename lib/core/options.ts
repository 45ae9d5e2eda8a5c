import { DqError, show } from './errors.js';

export function isRecord(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

export function invalid(name: string, expected: string, value: unknown): DqError {
  return new DqError('DQ_INVALID_ARGUMENT', `${name} must be ${expected}, got ${show(value)}`);
}

/** Refuses anything but an object whose defined keys are all known. `owner` is for the message. */
export function checkOptionNames(options: unknown, known: readonly string[], owner: string): void {
  if (!isRecord(options)) throw invalid(`the options of ${owner}`, 'an object', options);
  for (const name in options) {
    if (!known.includes(name) && options[name] !== undefined) {
      throw new DqError('DQ_UNKNOWN_OPTION', `${owner} has no option ${show(name)}; it takes ${known.join(', ')}`);
    }
  }
}

export function oneOf<const Choice>(name: string, value: unknown, choices: readonly Choice[]): Choice {
  if (!choices.includes(value as Choice)) throw invalid(name, `one of ${choices.map(show).join(', ')}`, value);
  return value as Choice;
}

export function wholeNumber(name: string, value: unknown, least: number, most: number): number {
  if (typeof value !== 'number' || !Number.isInteger(value) || value < least || value > most) {
    throw invalid(name, `a whole number from ${least} to ${most}`, value);
  }
  return value;
}

export function numberBetween(name: string, value: unknown, least: number, most: number): number {
  if (typeof value !== 'number' || !(value >= least && value <= most)) {
    throw invalid(name, `a number from ${least} to ${most}`, value);
  }
  return value;
}

export function finiteNumber(name: string, value: unknown): number {
  if (!Number.isFinite(value)) throw invalid(name, 'a finite number', value);
  return value as number;
}

export function trueOrFalse(name: string, value: unknown): boolean {
  return oneOf(name, value, [true, false]);
}

export function optionalCallback<Callback>(name: string, value: Callback): Callback {
  if (value !== undefined && typeof value !== 'function') throw invalid(name, 'a function', value);
  return value;
}

export function optionalSignal(value: unknown): AbortSignal | undefined {
  // Not instanceof: the signal may come from another realm.
  const signal = value as Partial<AbortSignal> | null | undefined;
  if (signal === undefined) return undefined;
  if (typeof signal?.aborted !== 'boolean' || typeof signal.addEventListener !== 'function') {
    throw invalid('signal', 'an AbortSignal', value);
  }
  return signal as AbortSignal;
}

export interface AbortOptions {
  /** Aborting rejects the call with `DQ_ABORTED`. */
  signal?: AbortSignal;
}

/** The signal of a call whose only option it is. */
export function readAbortOptions(options: AbortOptions, owner: string): AbortSignal | undefined {
  checkOptionNames(options, ['signal'], owner);
  return optionalSignal(options.signal);
}

export function optionalPatterns(name: string, patterns: readonly string[] | undefined): readonly string[] | undefined {
  if (patterns === undefined || (Array.isArray(patterns) && patterns.every((pattern) => typeof pattern === 'string')))
    return patterns;
  throw invalid(name, 'an array of patterns', patterns);
}
