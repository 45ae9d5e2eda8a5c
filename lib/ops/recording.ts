/** Launches that run as one job or one CUDA graph. A small layer takes less time than handing it to a thread does. */
import type { Device } from '../core/devices.js';
import { throwIfAborted } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import { callCuda, callNative, type Job } from '../core/native.js';
import type { GraphHandle } from '../core/native-cuda.js';
import { jobOf, type Launch, queueOnGpu } from './launch.js';

export class Recording {
  readonly #device: Device;
  readonly #launches: readonly Launch[];
  /** Running a job uses it up, so each run is a new one that holds this. */
  #job: Job<void> | undefined;
  #graph: GraphHandle | undefined;
  #hasRun = false;

  constructor(device: Device, launches: readonly Launch[]) {
    this.#device = device;
    this.#launches = launches;
  }

  /** Runs them on what their tensors hold now. */
  async run(signal?: AbortSignal): Promise<void> {
    throwIfAborted(signal);
    if (this.#device !== 'cpu') return this.#queue();
    this.#job ??= callNative((addon) => {
      const parts = this.#launches.map((launch) => jobOf(addon, launch));
      const whole = addon.sequenceJob(parts);
      for (const part of parts) addon.dropJob(part);
      return whole;
    });
    await runJob((addon) => addon.sequenceJob([this.#job as Job<void>]), { signal }, 'inference');
  }

  /** Lets go of the layers, whose memory would otherwise stay until the jobs are collected. */
  dispose(): void {
    const job = this.#job;
    if (job) callNative((addon) => addon.dropJob(job));
    this.#job = undefined;
    const graph = this.#graph;
    if (graph) callCuda((cuda) => cuda.disposeGraph(graph));
    this.#graph = undefined;
  }

  #queue(): void {
    const graph = this.#graph;
    if (graph) {
      callCuda((cuda) => cuda.replay(graph));
    } else if (this.#hasRun) {
      this.#graph = this.#capture();
    } else {
      // Building a graph costs more than one run saves, so that waits for the second.
      for (const launch of this.#launches) queueOnGpu(launch);
      this.#hasRun = true;
    }
  }

  /** Capturing runs them too. */
  #capture(): GraphHandle {
    callCuda((cuda) => cuda.beginCapture());
    try {
      for (const launch of this.#launches) queueOnGpu(launch);
      return callCuda((cuda) => cuda.endCapture()).handle;
    } finally {
      callCuda((cuda) => cuda.abandonCapture());
    }
  }
}
