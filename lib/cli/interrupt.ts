import { constants } from 'node:os';
import { removeTemporaryFiles } from '../checkpoint/containers/files.js';

/** The signals that end a process unless it catches them. Node keeps SIGUSR1 and SIGPROF, and faults cannot be caught. */
const SIGNALS = (
  [
    'SIGINT',
    'SIGTERM',
    'SIGHUP',
    'SIGQUIT',
    'SIGABRT',
    'SIGUSR2',
    'SIGALRM',
    'SIGVTALRM',
    'SIGXCPU',
    'SIGIO',
    'SIGPWR',
    'SIGSTKFLT',
    'SIGSYS',
    'SIGBREAK',
  ] as const
).filter((name) => name in constants.signals);

/** Runs work with a signal that Ctrl-C, a closed terminal or a kill aborts, so that it can remove its temporary files. */
export async function interruptible<Result>(work: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
  const controller = new AbortController();
  const stopListening = (): void => {
    for (const name of SIGNALS) process.off(name, stop);
  };
  const stop = (name: NodeJS.Signals): void => {
    if (controller.signal.aborted) {
      // A second Ctrl-C ends the process on the spot.
      removeTemporaryFiles();
      stopListening();
      process.kill(process.pid, name);
    }
    process.exitCode = 128 + constants.signals[name];
    controller.abort();
  };
  for (const name of SIGNALS) process.on(name, stop);
  try {
    return await work(controller.signal);
  } finally {
    stopListening();
  }
}
