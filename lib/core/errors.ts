/** Every error that the library raises has one of these codes. docs/reference/api.md says when. */
export type ErrorCode =
  | 'DQ_ABORTED'
  | 'DQ_ADDON_LOAD'
  | 'DQ_CORRUPT_FILE'
  | 'DQ_DETACHED'
  | 'DQ_DEVICE_FAILED'
  | 'DQ_DEVICE_MISMATCH'
  | 'DQ_DEVICE_UNAVAILABLE'
  | 'DQ_DISPOSED'
  | 'DQ_DOWNLOAD_FAILED'
  | 'DQ_DRIVER_TOO_OLD'
  | 'DQ_EMPTY_CALIBRATION'
  | 'DQ_INCOMPATIBLE_LAYERS'
  | 'DQ_INTERNAL'
  | 'DQ_INVALID_ARGUMENT'
  | 'DQ_INVALID_ENVIRONMENT'
  | 'DQ_INVALID_LAYER'
  | 'DQ_IO'
  | 'DQ_KERNELS_MISSING'
  | 'DQ_LIMIT_EXCEEDED'
  | 'DQ_NEWER_FORMAT'
  | 'DQ_NO_LAYERS'
  | 'DQ_NON_FINITE'
  | 'DQ_NOT_FOUND'
  | 'DQ_OUT_OF_MEMORY'
  | 'DQ_QUEUE_FULL'
  | 'DQ_SCHEDULE_MISMATCH'
  | 'DQ_SHAPE_MISMATCH'
  | 'DQ_SHARD_MISMATCH'
  | 'DQ_TRUNCATED_FILE'
  | 'DQ_UNKNOWN_OPTION'
  | 'DQ_UNMATCHED_KEYS'
  | 'DQ_UNSUPPORTED'
  | 'DQ_UNSUPPORTED_GPU'
  | 'DQ_WRONG_FORMAT';

/** Escapes the characters that a terminal would obey instead of showing. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** An error with a stable `code`. The message is one line, and safe to print whatever files it quotes. */
export class DqError extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(printable(message), options);
    this.code = code;
    // Callers tell cancellation by this name, as they do for Node's own functions.
    this.name = code === 'DQ_ABORTED' ? 'AbortError' : 'DqError';
  }
}

export function unsupported(what: string): DqError {
  return new DqError('DQ_UNSUPPORTED', `${what} is not supported`);
}

export function corrupt(reason: string): DqError {
  return new DqError('DQ_CORRUPT_FILE', reason);
}

/** A short description of any value, for messages. */
export function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 200 ? `${value.slice(0, 200)}...` : value);
  if (Array.isArray(value)) {
    const items = value.slice(0, 10).map((item) => (Array.isArray(item) ? '[...]' : show(item)));
    return `[${items.join(', ')}${value.length > 10 ? ', ...' : ''}]`;
  }
  if (typeof value === 'function') return 'a function';
  if (typeof value !== 'object' || value === null) return String(value);
  const kind = Object.prototype.toString.call(value).slice(8, -1);
  return kind === 'Object' ? 'an object' : kind;
}

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function messageOf(error: unknown): string {
  return String((error as { message?: unknown } | null | undefined)?.message ?? error);
}

/** Makes a DqError of the addon's coded errors, saying where one arose. Other errors pass through. */
export function translate(error: unknown, where?: string): unknown {
  const code = codeOf(error);
  if (!code?.startsWith('DQ_') || (error instanceof DqError && (where === undefined || code === 'DQ_ABORTED'))) {
    return error;
  }
  return new DqError(code as ErrorCode, where === undefined ? messageOf(error) : `${where}: ${messageOf(error)}`);
}

/** Runs `work`, whose coded errors then say where they arose. */
export async function within<Result>(where: string, work: () => Result | Promise<Result>): Promise<Result> {
  try {
    return await work();
  } catch (error) {
    throw translate(error, where);
  }
}

export function aborted(signal: AbortSignal): DqError {
  return new DqError('DQ_ABORTED', 'the operation was aborted', { cause: signal.reason });
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw aborted(signal);
}
