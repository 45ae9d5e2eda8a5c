/** Runs a pipeline's text encoder on one prompt. It reads a block at a time, since it needs each only once. */
import { DqError } from '../core/errors.js';
import { Tensor } from '../core/tensor.js';
import type { NormRef } from '../models/layout.js';
import { Pass } from '../models/pass.js';
import type { ModelState } from '../models/state.js';
import type { EncoderNetwork } from '../models/tasks/encoder/network.js';
import type { Stream } from '../models/tasks/language/network.js';
import { checkTokenIds } from '../models/tasks/language/text.js';
import { eagerOps } from '../ops/table.js';
import type { PromptTokenizer, Tokenized } from './prompt-tokenizer.js';

export class TextEncoder<Built extends EncoderNetwork = EncoderNetwork & { finalNorm?: NormRef }> {
  readonly #model: ModelState<Built>;
  readonly #name: string;
  readonly #warn: (warning: string) => void;
  readonly tokenizer: PromptTokenizer;
  readonly signal: AbortSignal | undefined;

  constructor(
    name: string,
    model: ModelState<Built>,
    tokenizer: PromptTokenizer,
    job: { signal?: AbortSignal; warn(warning: string): void },
  ) {
    this.#name = name;
    this.#model = model;
    this.tokenizer = tokenizer;
    this.signal = job.signal;
    this.#warn = job.warn;
  }

  get network(): Built {
    return this.#model.network;
  }

  /** The prompt's ids, as a plain text or as a user's message. It warns if they were cut. */
  async idsOf(prompt: string, most: number, chat?: { thinks: boolean }): Promise<number[]> {
    const { tokenizer, signal } = this;
    const { ids, cut }: Tokenized = await (chat
      ? tokenizer.chat(prompt, chat.thinks, most, signal)
      : tokenizer.plain(prompt, most, signal));
    if (cut > 0)
      this.#warn(`the prompt was cut to the ${most} tokens that ${this.#name} takes, which leaves out its last ${cut}`);
    return ids;
  }

  /** [1, tokens, width], on the CPU. */
  async output(ids: readonly number[]): Promise<Tensor> {
    using pass = new Pass(this.#model);
    const activations = await this.#start(pass, ids, ids.length);
    await pass.runBlocks(activations);
    return (await this.network.finish(pass, activations)).to('cpu', { signal: this.signal });
  }

  /**
   * [1, tokens, layers * width]: transformers' `hidden_states` at these rising places, side by side. No token attends
   * to the padding, which starts at `length`.
   */
  async hiddenStates(ids: readonly number[], layers: readonly number[], length = ids.length): Promise<Tensor> {
    const { blocks, table, finalNorm } = this.network as EncoderNetwork & { finalNorm?: NormRef };
    const deepest = layers.at(-1) as number;
    if (deepest > blocks.length)
      throw new DqError(
        'DQ_SHAPE_MISMATCH',
        `the pipeline reads ${this.#name} after ${deepest} blocks, and it has ${blocks.length}`,
      );
    using pass = new Pass(this.#model);
    const activations = await this.#start(pass, ids, length);
    const { stream } = activations;
    const parts: Tensor[] = [];
    for (const [index, layer] of layers.entries()) {
      await pass.runBlocks(activations, layers[index - 1], layer);
      if (layer === blocks.length && finalNorm) await pass.normalise(stream, finalNorm);
      const part = Tensor.zeros(stream.shape);
      await part.copyFrom(stream, { signal: this.signal });
      parts.push(part);
    }
    const out = Tensor.zeros([1, ids.length, layers.length * table.inFeatures]);
    await eagerOps(this.signal).joinRows({ parts, out });
    return out;
  }

  async #start(pass: Pass, ids: readonly number[], length: number): Promise<Stream> {
    const keyMask =
      length < ids.length
        ? Tensor.from(new Float32Array(ids.length).fill(-Infinity, length), [1, ids.length])
        : undefined;
    const input = { sequences: [checkTokenIds(this.#model, ids)], keyMask };
    return (await pass.embed(input as never, this.signal)) as Stream;
  }
}
