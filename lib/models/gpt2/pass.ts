/** A pass that continues one sequence. A token's sixty operations take less time than handing each to a thread would. */
import { runJob } from '../../core/jobs.js';
import { callNative, type Job } from '../../core/native.js';
import { sliceRows, type Tensor } from '../../core/tensor.js';
import { addTarget, startCall } from '../../ops/linear/forward-options.js';
import { embed } from '../../ops/logits.js';
import { INFERENCE, type Linear, type Ops } from '../../ops/table.js';
import type { Loaded } from '../architectures/gpt2.js';
import { headOf, runBlock, type Session } from './network.js';

/** On the CPU its operations are recorded once, and then run as one job. A GPU queues them anyway. */
export class Pass {
  readonly #model: Loaded;
  readonly #session: Session;
  readonly #stream: Tensor;
  readonly #logits: Tensor;
  /** Attention's job depends on how many tokens went before. */
  readonly #recorded: (Job<void> | ((past: number) => Job<void>))[] = [];

  constructor(model: Loaded, session: Session, tokens: number) {
    const [vocabulary = 0, width = 0] = model.network.tokenTable.shape;
    this.#model = model;
    this.#session = session;
    this.#stream = session.take('stream', [tokens, width]);
    this.#logits = session.take('logits', [1, vocabulary]);
  }

  /** Returns the last token's logits, which last until the session's next pass. */
  async run(ids: readonly number[], signal?: AbortSignal): Promise<Tensor> {
    const { tokenTable, positionTable } = this.#model.network;
    const { past, device } = this.#session;
    await embed(tokenTable, positionTable, ids, past, this.#stream);
    if (device === 'cpu') {
      if (this.#recorded.length === 0) await this.#callOn(this.#recorder());
      const jobs = this.#recorded.map((step) => (typeof step === 'function' ? step(past) : step));
      await runJob((addon) => addon.sequenceJob(jobs), { signal });
    } else {
      await this.#callOn(INFERENCE, signal);
    }
    this.#session.advance(ids.length);
    return this.#logits;
  }

  /** The jobs would keep the layers' memory until they are collected. */
  [Symbol.dispose](): void {
    for (const step of this.#recorded) if (typeof step !== 'function') callNative((addon) => addon.dropJob(step));
  }

  #recorder(): Ops {
    return {
      ...INFERENCE,
      forward: async (layer, input, options) => {
        const call = startCall(layer, input, options);
        const result = addTarget(call, layer, input, options);
        this.#recorded.push(callNative((addon) => addon.privateForwardJob(...call)));
        return result;
      },
      attend: async (cache, qkv, _past, scale, out) =>
        void this.#recorded.push((past) => cache.attendJob(qkv, past, scale, out)),
    };
  }

  async #callOn(ops: Ops, signal?: AbortSignal): Promise<void> {
    const { network, layers } = this.#model;
    this.#session.ops = ops;
    for (const block of network.blocks.keys())
      await runBlock(network, block, (name) => layers.get(name) as Linear, [this.#stream], this.#session, signal);
    const last = sliceRows(this.#stream, (this.#stream.shape[0] as number) - 1, 1);
    await ops.forward(headOf(network, layers), last, { norm: network.finalNorm, out: this.#logits, signal });
  }
}
