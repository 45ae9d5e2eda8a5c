/** Runs native jobs on threads of our own, with cancellation and progress. libuv's are left to file and DNS calls. */
import { setImmediate } from 'node:timers';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { aborted, throwIfAborted, translate } from './errors.js';
import { type Addon, callNative, type Job, type JobRunner, native } from './native.js';

export interface JobOptions {
  signal?: AbortSignal;
  onProgress?: (fraction: number) => void;
}

const PROGRESS_INTERVAL_MS = 50;

/**
 * A job from when it is queued until it has ended. The queues are linked lists whose links are cleared, since a Set or
 * a Map would keep ended jobs' arrays alive past the quick collector.
 */
interface Entry {
  job: Job<unknown> | undefined;
  readonly lane: Lane;
  hasStarted: boolean;
  next: Entry | undefined;
  settle: ((outcome: { value: unknown } | { error: unknown }) => void) | undefined;
}

/** Jobs that start in order, and never wait for those of another lane. */
class Lane {
  running = 0;
  readonly #most: number;
  #first: Entry | undefined;
  #last: Entry | undefined;

  constructor(most: number) {
    this.#most = most;
  }

  add(entry: Entry): void {
    if (this.#last) this.#last.next = entry;
    else this.#first = entry;
    this.#last = entry;
  }

  startWaiting(): void {
    while (this.#first && (this.#first.hasStarted || this.running < this.#most)) {
      const entry = this.#first;
      this.#first = entry.next;
      entry.next = undefined;
      if (this.#first === undefined) this.#last = undefined;
      start(entry);
    }
  }
}

// On the CPU one job fills the thread pool, and a second hides the gap between jobs.
const LANES = {
  /** Fitting, training and packing. */
  offline: new Lane(2),
  inference: new Lane(2),
  /** Calls of a millisecond or so. */
  brief: new Lane(2),
  /** These only wait for a GPU. */
  gpu: new Lane(8),
};

export type LaneName = keyof typeof LANES;

/** The running jobs, by the number that their threads report. */
const slots: (Entry | undefined)[] = [];
let ended: number[] = [];
let runner: JobRunner | undefined;

function openRunner(): JobRunner {
  // Node calls this again and again for as long as jobs keep ending, so the work waits for the loop's next phase.
  const opened = native().openJobRunner((slot) => {
    if (ended.push(slot) === 1) setImmediate(finishEnded);
  });
  // A worker's jobs are stopped as its environment is torn down, which process.exit() skips.
  process.on('exit', () => native().stopJobs(opened));
  return opened;
}

function start(entry: Entry): void {
  if (entry.hasStarted) return;
  entry.hasStarted = true;
  const free = slots.indexOf(undefined);
  const slot = free < 0 ? slots.length : free;
  try {
    runner ??= openRunner();
    native().startJob(runner, entry.job as Job<unknown>, slot);
    slots[slot] = entry;
    entry.lane.running++;
  } catch (error) {
    entry.settle?.({ error });
  }
}

function finishEnded(): void {
  const all = ended;
  ended = [];
  for (const slot of all) {
    const entry = slots[slot] as Entry;
    slots[slot] = undefined;
    entry.lane.running--;
    try {
      entry.settle?.({ value: native().finishJob(runner as JobRunner, entry.job as Job<unknown>) });
    } catch (error) {
      entry.settle?.({ error });
    }
    entry.lane.startWaiting();
  }
}

/** A cancelled job ends at once, so it need not wait for its turn. */
function canceller(entry: Entry): () => void {
  return () => {
    if (entry.job === undefined) return;
    native().cancelJob(entry.job);
    start(entry);
  };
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
  lane: LaneName = 'offline',
): Promise<Result> {
  throwIfAborted(signal);
  const entry: Entry = {
    job: callNative(create),
    lane: LANES[lane],
    hasStarted: false,
    next: undefined,
    settle: undefined,
  };
  const outcome = new Promise<{ value: unknown } | { error: unknown }>((resolve) => {
    entry.settle = resolve;
  });
  const cancel = canceller(entry);

  let callbackFailure: { error: unknown } | undefined;
  const report = (): void => {
    try {
      if (callbackFailure === undefined) onProgress?.(native().jobProgress(entry.job as Job<unknown>));
    } catch (error) {
      callbackFailure = { error };
      cancel();
    }
  };
  const timer = onProgress && setInterval(report, PROGRESS_INTERVAL_MS);
  const stopListening = signal && onAbort(signal, cancel);
  entry.lane.add(entry);
  entry.lane.startWaiting();
  const result = await outcome;
  clearInterval(timer);
  stopListening?.();
  entry.job = entry.settle = undefined;
  if ('value' in result) return result.value as Result;
  if (callbackFailure) throw callbackFailure.error;
  throwIfAborted(signal);
  throw translate(result.error);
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
    if (begin > 0) await nextTurn();
    throwIfAborted(signal);
    body(begin, Math.min(begin + slice, count));
  }
}

/** Waits for `work` however it ends, or rejects on an abort. */
export async function settledOrAborted(work: Promise<unknown>, signal: AbortSignal | undefined): Promise<void> {
  throwIfAborted(signal);
  return new Promise((resolve, reject) => {
    const stopListening = signal && onAbort(signal, () => reject(aborted(signal)));
    const settled = (): void => {
      stopListening?.();
      resolve();
    };
    work.then(settled, settled);
  });
}
