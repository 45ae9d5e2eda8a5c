import { type Device, finishQueued, gpuNamed, whileCapturing } from '../core/devices.js';
import { DqError, throwIfAborted } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import { callCuda } from '../core/native.js';
import type { GraphHandle } from '../core/native-cuda.js';
import { type AbortOptions, invalid, readAbortOptions } from '../core/options.js';

/** @internal The least milliseconds of so many replays, by CUDA events. */
export let timeGraph: (graph: Graph<unknown>, passes: number, signal?: AbortSignal) => Promise<number>;

const KEY = Symbol('Graph.capture');

/** A fixed sequence of calls on one GPU, which one launch replays. */
export class Graph<Result = void> {
  /** What the captured function returned. Each replay writes its tensors anew. */
  readonly result: Result;
  readonly device: Device;
  readonly #handle: GraphHandle;

  static {
    timeGraph = (graph, passes, signal) => runJob(({ cuda }) => cuda.timeJob(graph.#handle, passes), { signal });
  }

  private constructor(key: symbol, result: Result) {
    if (key !== KEY) throw new DqError('DQ_INVALID_ARGUMENT', 'graphs come from Graph.capture, not from new Graph');
    const { handle, ordinal } = callCuda((cuda) => cuda.endCapture());
    this.result = result;
    this.device = gpuNamed(ordinal);
    this.#handle = handle;
  }

  /** Runs `calls` once, and records what it queues on the GPU. It must not be async: use `forwardSync`. */
  static capture<Result>(calls: () => Result): Graph<Result> {
    const notSync = (): DqError =>
      invalid('what a graph captures', 'a function that is not async; use forwardSync', calls);
    if (Object.prototype.toString.call(calls) !== '[object Function]') throw notSync();
    callCuda((cuda) => cuda.beginCapture());
    try {
      const result = whileCapturing(calls);
      if (typeof (result as { then?: unknown } | null | undefined)?.then === 'function') throw notSync();
      return new Graph(KEY, result);
    } finally {
      callCuda((cuda) => cuda.abandonCapture());
    }
  }

  /** Runs the calls again, on what their tensors hold now, and resolves once they are done. */
  async replay(options: AbortOptions = {}): Promise<Result> {
    const signal = readAbortOptions(options, 'replay');
    throwIfAborted(signal);
    callCuda((cuda) => cuda.replay(this.#handle));
    await finishQueued(this.device, signal);
    return this.result;
  }

  /** Lets go of the layers and tensors that it uses. Replays already started still finish. */
  dispose(): void {
    callCuda((cuda) => cuda.disposeGraph(this.#handle));
  }

  [Symbol.dispose](): void {
    this.dispose();
  }
}
