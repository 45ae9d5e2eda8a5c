/** Runs native jobs off the event loop, in order, with cancellation and progress. */
import { setImmediate } from 'node:timers/promises';
import { throwIfAborted, translate } from './errors.js';
import { type Addon, callNative, type Job, native } from './native.js';

export interface JobOptions {
  signal?: AbortSignal;
  onProgress?: (fraction: number) => void;
}

// One job fills the thread pool, and a second hides the gap between jobs. More would only take
// libuv's four threads away from file and DNS calls.
const MAX_RUNNING = 2;
const PROGRESS_INTERVAL_MS = 50;

let running = 0;
const waiting = new Set<() => void>();

function startWaitingJobs(): void {
  for (const start of waiting) {
    if (running >= MAX_RUNNING) return;
    start();
  }
}

// One listener per signal, however many calls share it, so that Node does not warn of a leak.
const cancellers = new WeakMap<AbortSignal, { listener: () => void; pending: Set<() => void> }>();

/** Returns the function that stops listening. */
export function onAbort(signal: AbortSignal, cancel: () => void): () => void {
  let entry = cancellers.get(signal);
  if (entry === undefined) {
    const pending = new Set<() => void>();
    const listener = (): void => {
      for (const each of pending) each();
    };
    entry = { listener, pending };
    cancellers.set(signal, entry);
    signal.addEventListener('abort', listener);
  }
  const { listener, pending } = entry;
  pending.add(cancel);
  return () => {
    pending.delete(cancel);
    if (pending.size > 0) return;
    signal.removeEventListener('abort', listener);
    cancellers.delete(signal);
  };
}

/** Calls `create` at once, so the job has taken its inputs by the time this returns. */
export async function runJob<Result>(
  create: (addon: Addon) => Job<Result>,
  { signal, onProgress }: JobOptions = {},
): Promise<Result> {
  throwIfAborted(signal);
  const job = callNative(create);

  let start!: () => void;
  const outcome = new Promise<Result>((resolve, reject) => {
    start = () => {
      if (!waiting.delete(start)) return;
      try {
        resolve(native().startJob(job));
      } catch (error) {
        reject(error);
      }
      running++;
    };
  });
  // A cancelled job ends as soon as it starts, so it need not wait for its turn.
  const cancel = (): void => {
    native().cancelJob(job);
    start();
  };

  let callbackFailure: { error: unknown } | undefined;
  const report = (): void => {
    try {
      if (callbackFailure === undefined) onProgress?.(native().jobProgress(job));
    } catch (error) {
      callbackFailure = { error };
      cancel();
    }
  };
  const timer = onProgress && setInterval(report, PROGRESS_INTERVAL_MS);
  const stopListening = signal && onAbort(signal, cancel);
  waiting.add(start);
  startWaitingJobs();
  try {
    return await outcome;
  } catch (error) {
    if (callbackFailure) throw callbackFailure.error;
    throwIfAborted(signal);
    throw translate(error);
  } finally {
    clearInterval(timer);
    stopListening?.();
    running--;
    startWaitingJobs();
  }
}

/** Runs a long loop of JavaScript in slices of about a million elements, and lets other events through between them. */
export async function inSlices(
  count: number,
  elementsEach: number,
  signal: AbortSignal | undefined,
  body: (begin: number, end: number) => void,
): Promise<void> {
  const slice = Math.ceil(2 ** 20 / elementsEach);
  for (let begin = 0; begin < count; begin += slice) {
    if (begin > 0) await setImmediate();
    throwIfAborted(signal);
    body(begin, Math.min(begin + slice, count));
  }
}
