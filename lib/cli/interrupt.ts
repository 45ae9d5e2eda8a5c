import { constants } from 'node:os';

/** Runs work with a signal that Ctrl-C or a polite kill aborts, so that it can remove its temporary files. */
export async function interruptible<Result>(work: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
  const controller = new AbortController();
  const names = ['SIGINT', 'SIGTERM'] as const;
  const stop = (name: (typeof names)[number]): void => {
    process.exitCode = 128 + constants.signals[name];
    controller.abort();
  };
  // Once: a second Ctrl-C ends the process on the spot.
  for (const name of names) process.once(name, stop);
  try {
    return await work(controller.signal);
  } finally {
    for (const name of names) process.off(name, stop);
  }
}
