import { type DType, elementCount } from '../core/dtype.js';
import { aborted, DqError, show, throwIfAborted } from '../core/errors.js';
import { onAbort } from '../core/jobs.js';
import { allocate, Workspace } from '../core/memory.js';
import { type AbortOptions, checkOptionNames, invalid, optionalSignal, wholeNumber } from '../core/options.js';
import { checkTensor, emptyTensor, Tensor } from '../core/tensor.js';
import { forwardPrivately } from '../ops/linear/forward-options.js';
import { QLinear, unwrapLayer } from './qlinear.js';

/**
 * Gets several calls' rows, joined along the first axis, and for each row its call's tag. It returns a row for each.
 * The signal aborts once all of those calls have.
 */
export type BatchFunction<Tag> = (x: Tensor, batch: { tags: Tag[]; signal: AbortSignal }) => Tensor | Promise<Tensor>;

export interface BatcherOptions {
  /** The most rows that are joined; 256 by default. A larger call runs alone. */
  maxBatch?: number;
  /** The most rows that may wait; 4,096 by default. A call beyond that is refused with `DQ_QUEUE_FULL`. */
  maxQueued?: number;
}

interface Call<Tag> {
  /** A copy of the input's. */
  readonly data: Tensor['data'];
  readonly dtype: DType;
  /** The axes that count its rows. */
  readonly leading: readonly number[];
  readonly rows: number;
  readonly rowShape: readonly number[];
  readonly tag: Tag;
  resolve(result: Tensor): void;
  reject(error: unknown): void;
}

function tensorIn(workspace: Workspace, shape: readonly number[], dtype: DType): Tensor {
  return Tensor.from(workspace.floats(dtype, elementCount(shape)), shape, dtype);
}

function canJoin(a: Call<unknown>, b: Call<unknown>): boolean {
  const sameAxes = a.rowShape.length === b.rowShape.length;
  return a.dtype === b.dtype && sameAxes && a.rowShape.every((extent, axis) => extent === b.rowShape[axis]);
}

/** Handing a batch to another thread and back takes about 0.3 ms, so one this short runs on the event loop. */
const BRIEF_MS = 2;

function batchFunctionOf(layer: QLinear): BatchFunction<unknown> {
  const results = new Workspace();
  let last = { rows: 1, ms: Infinity };
  return async (x, { signal }) => {
    if (layer.device === 'cpu') {
      const [rows, started] = [x.shape[0] as number, performance.now()];
      const out = tensorIn(results, [rows, layer.outFeatures], x.dtype);
      if (last.ms * Math.max(rows / last.rows, 1) < BRIEF_MS) layer.forwardSync(x, { out });
      else await forwardPrivately(unwrapLayer('the layer', layer), x, { out, signal });
      if (rows > 0) last = { rows, ms: performance.now() - started };
      return out;
    }
    using input = await x.to(layer.device, { signal });
    using output = layer.forwardSync(input);
    return await output.to('cpu', { signal });
  };
}

/** An empty call takes room too. */
function roomFor({ rows }: { rows: number }): number {
  return Math.max(rows, 1);
}

/** Joins concurrent calls into one, so that the weights are read once for all. It never waits for more to come. */
export class Batcher<Tag = undefined> {
  readonly #run: BatchFunction<Tag>;
  readonly #inFeatures: number | undefined;
  readonly #maxBatch: number;
  readonly #maxQueued: number;
  // Not a Set, whose outgrown tables stay chained together and keep old calls' results from the quick collector.
  #waiting: Call<Tag>[] = [];
  // Fresh memory costs a third of a small batch's time. A function, which might keep its input, still gets that fresh.
  readonly #inputs = new Workspace();
  #spareCopies: Tensor['data'][] = [];
  #queued = 0;
  #running: { calls: Set<Call<Tag>>; controller: AbortController } | undefined;
  #scheduled = false;

  constructor(target: QLinear | BatchFunction<Tag>, options: BatcherOptions = {}) {
    const isLayer = target instanceof QLinear;
    if (!isLayer && typeof target !== 'function') throw invalid('the target', 'a QLinear or a function', target);
    checkOptionNames(options, ['maxBatch', 'maxQueued'], 'Batcher');
    const { maxBatch = 256, maxQueued = 4096 } = options;
    this.#run = isLayer ? batchFunctionOf(target) : target;
    this.#inFeatures = isLayer ? target.inFeatures : undefined;
    this.#maxBatch = wholeNumber('maxBatch', maxBatch, 1, Number.MAX_SAFE_INTEGER);
    this.#maxQueued = wholeNumber('maxQueued', maxQueued, 1, Number.MAX_SAFE_INTEGER);
  }

  /** The rows that wait for a batch. */
  get queued(): number {
    return this.#queued;
  }

  /** `x` is [..., inFeatures] for a layer and [rows, ...] for a function. It is on the CPU, and is read before this returns. */
  async forward(x: Tensor, options: AbortOptions & { tag?: Tag } = {}): Promise<Tensor> {
    checkOptionNames(options, this.#inFeatures === undefined ? ['tag', 'signal'] : ['signal'], 'Batcher.forward');
    const signal = optionalSignal(options.signal);
    // V8 is slow to slice a frozen array.
    const shape = [...checkTensor('the input', x).shape];
    const leading = this.#leadingAxes(shape);
    const rows = elementCount(leading);
    throwIfAborted(signal);
    this.#checkRoom(roomFor({ rows }));

    const { dtype } = x;
    const [data, rowShape, tag] = [this.#copy(x), shape.slice(leading.length), options.tag as Tag];
    let call!: Call<Tag>;
    const result = new Promise<Tensor>((resolve, reject) => {
      call = { data, dtype, leading, rows, rowShape, tag, resolve, reject };
    });
    this.#waiting.push(call);
    this.#queued += roomFor(call);
    this.#schedule();
    const stopListening = signal && onAbort(signal, () => this.#cancel(call, signal));
    try {
      return await result;
    } finally {
      stopListening?.();
    }
  }

  #leadingAxes(shape: readonly number[]): number[] {
    const width = this.#inFeatures;
    if (shape.length > 0 && width === undefined) return shape.slice(0, 1);
    if (shape.length > 0 && width === shape.at(-1)) return shape.slice(0, -1);
    const expected = width === undefined ? '[rows, ...]' : `[..., ${width}]`;
    throw new DqError('DQ_SHAPE_MISMATCH', `the input must have shape ${expected}, got ${show(shape)}`);
  }

  #checkRoom(rows: number): void {
    const most = this.#maxQueued;
    if (rows > most) throw new DqError('DQ_LIMIT_EXCEEDED', `a call of ${rows} rows never fits a maxQueued of ${most}`);
    if (this.#queued + rows > most)
      throw new DqError('DQ_QUEUE_FULL', `${this.#queued} rows are waiting, and maxQueued is ${most}; try again later`);
  }

  #copy({ data, dtype }: Tensor): Tensor['data'] {
    const spare = this.#spareCopies.pop();
    const copy =
      spare?.length === data.length && spare.byteLength === data.byteLength ? spare : allocate(dtype, data.length);
    copy.set(data);
    return copy;
  }

  #join(calls: readonly Call<Tag>[], rows: number): Tensor {
    const { rowShape, dtype } = calls[0] as Call<Tag>;
    const shape = [rows, ...rowShape];
    const x = this.#inFeatures === undefined ? emptyTensor(shape, dtype) : tensorIn(this.#inputs, shape, dtype);
    let filled = 0;
    for (const { data } of calls) {
      x.data.set(data, filled);
      filled += data.length;
    }
    this.#spareCopies = calls.map(({ data }) => data);
    return x;
  }

  #cancel(call: Call<Tag>, signal: AbortSignal): void {
    const place = this.#waiting.indexOf(call);
    if (place >= 0) {
      this.#waiting.splice(place, 1);
      this.#queued -= roomFor(call);
    }
    call.reject(aborted(signal));
    if (this.#running?.calls.delete(call) && this.#running.calls.size === 0) this.#running.controller.abort();
  }

  #schedule(): void {
    if (this.#scheduled || this.#waiting.length === 0) return;
    this.#scheduled = true;
    // After this turn of the event loop, in which the callers that were just answered may call again.
    setImmediate(async () => {
      await this.#runBatch(this.#takeBatch());
      this.#scheduled = false;
      this.#schedule();
    });
  }

  /** The oldest call, and those of its kind that follow, as far as they fit. */
  #takeBatch(): Call<Tag>[] {
    const calls: Call<Tag>[] = [];
    let rows = 0;
    this.#waiting = this.#waiting.filter((call) => {
      if (calls[0] && (rows > this.#maxBatch || !canJoin(call, calls[0]))) return true;
      rows += call.rows;
      if (calls[0] && rows > this.#maxBatch) return true;
      calls.push(call);
      this.#queued -= roomFor(call);
      return false;
    });
    return calls;
  }

  async #runBatch(calls: Call<Tag>[]): Promise<void> {
    if (calls[0] === undefined) return;
    const controller = new AbortController();
    this.#running = { calls: new Set(calls), controller };
    try {
      const tags: Tag[] = [];
      for (const { rows, tag } of calls) for (let row = 0; row < rows; row++) tags.push(tag);
      const x = this.#join(calls, tags.length);
      const run = this.#run;
      answer(calls, x.shape[0] as number, await run(x, { tags, signal: controller.signal }));
    } catch (error) {
      for (const call of calls) call.reject(error);
    }
    this.#running = undefined;
  }
}

/** With copies, so that no caller can reach another's rows. */
function answer(calls: readonly Call<unknown>[], allRows: number, result: Tensor): void {
  const [count, ...rowShape] = checkTensor("the batch function's result", result).shape;
  if (count !== allRows)
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `the batch function must return ${allRows} rows, got shape ${show(result.shape)}`,
    );
  let first = 0;
  for (const { leading, resolve } of calls) {
    const own = emptyTensor([...leading, ...rowShape], result.dtype);
    own.data.set(result.data.subarray(first, first + own.data.length));
    first += own.data.length;
    resolve(own);
  }
}
