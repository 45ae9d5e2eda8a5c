/** GPT-2's forward pass, written once: the same code runs in float, quantized, and while it is being calibrated. */
import { Buffers } from '../../core/buffers.js';
import { DqError, show } from '../../core/errors.js';
import type { CacheShape } from '../../core/native.js';
import { rowCount } from '../../core/ops.js';
import { embed, KvCache } from '../../core/sequence-ops.js';
import type { Tensor } from '../../core/tensor.js';
import { type ForwardOptions, forwardPrivately } from '../../layers/forward-options.js';
import type { Norm } from '../../layers/input-options.js';
import type { Linear } from '../parts.js';
import type { LayerSource } from '../quantize.js';

export interface Block {
  attentionNorm: Norm;
  mlpNorm: Norm;
  attentionScale: number;
  /** The names of its layers, in the order in which they run. */
  layers: readonly [qkv: string, attentionOut: string, mlpIn: string, mlpOut: string];
}

export interface Network {
  heads: number;
  activation: ForwardOptions['activation'];
  tokenTable: Tensor;
  positionTable: Tensor;
  blocks: readonly Block[];
  finalNorm: Norm;
  head: Linear;
}

/** The memory of a series of passes, each on sequences of at most `capacity` tokens. */
export class Session extends Buffers {
  /** How many tokens the next pass continues from. */
  past = 0;
  readonly #remembers: boolean;
  readonly #shape: CacheShape;
  readonly #caches: KvCache[] = [];

  /** One that `remembers` keeps a cache for each block, and continues its one sequence from pass to pass. */
  constructor({ heads, tokenTable }: Network, capacity: number, remembers = false) {
    super(tokenTable.device);
    this.#remembers = remembers;
    this.#shape = { heads, headWidth: (tokenTable.shape[1] as number) / heads, capacity };
  }

  cacheFor(block: number): KvCache {
    const index = this.#remembers ? block : 0;
    this.#caches[index] ??= new KvCache(this.#shape, this.device);
    return this.#caches[index];
  }

  advance(tokens: number): void {
    if (this.#remembers) this.past += tokens;
  }

  override [Symbol.dispose](): void {
    for (const cache of this.#caches) cache.dispose();
    super[Symbol.dispose]();
  }
}

export function checkTokenIds({ tokenTable }: Network, ids: readonly number[]): readonly number[] {
  const bad = ids.findIndex((id) => !Number.isInteger(id) || id < 0 || id >= rowCount(tokenTable));
  if (bad < 0) return ids;
  throw new DqError(
    'DQ_INVALID_ARGUMENT',
    `token ${bad} is ${show(ids[bad])}, but the model's ids run from 0 to ${rowCount(tokenTable) - 1}`,
  );
}

/** Returns each sequence's residual stream after the last block. All sequences pass one layer before any meets the next. */
export async function runBlocks(
  network: Network,
  layerFor: LayerSource,
  sequences: readonly (readonly number[])[],
  session: Session,
  signal?: AbortSignal,
): Promise<Tensor[]> {
  const { past } = session;
  const width = network.tokenTable.shape[1] as number;
  const buffers = (key: string, columns: number): Tensor[] =>
    sequences.map(({ length }, index) => session.take(`${key} ${index}`, [length, columns]));
  const streams = buffers('stream', width);
  for (const [index, stream] of streams.entries()) {
    await embed(network.tokenTable, network.positionTable, sequences[index] as number[], past, stream);
  }
  const project = async (name: string, options: ForwardOptions): Promise<Tensor[]> => {
    const layer = await layerFor(name, streams, { norm: options.norm });
    const outputs = buffers('wide', layer.attributes.outFeatures);
    for (const [index, stream] of streams.entries())
      await forwardPrivately(layer, stream, { ...options, out: outputs[index], signal });
    return outputs;
  };
  const addToStreams = async (name: string, inputs: readonly Tensor[]): Promise<void> => {
    const layer = await layerFor(name, inputs, {});
    for (const [index, input] of inputs.entries()) {
      await forwardPrivately(layer, input, { residual: streams[index], out: streams[index], signal });
    }
  };

  const mixed = buffers('mixed', width);
  for (const [block, { attentionNorm, mlpNorm, attentionScale, layers }] of network.blocks.entries()) {
    const [qkv, attentionOut, mlpIn, mlpOut] = layers;
    for (const [index, tokens] of (await project(qkv, { norm: attentionNorm })).entries()) {
      await session.cacheFor(block).attend(tokens, past, attentionScale, mixed[index] as Tensor, signal);
    }
    await addToStreams(attentionOut, mixed);
    await addToStreams(mlpOut, await project(mlpIn, { norm: mlpNorm, activation: network.activation }));
  }
  session.advance(sequences[0]?.length ?? 0);
  return streams;
}

export function logitsOf(
  { head, finalNorm }: Network,
  stream: Tensor,
  options: Pick<ForwardOptions, 'out' | 'signal'>,
): Promise<Tensor> {
  return forwardPrivately(head, stream, { norm: finalNorm, ...options });
}
