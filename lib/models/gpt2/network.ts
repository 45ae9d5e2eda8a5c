/** GPT-2's forward pass, written once: the same code runs in float, quantized, in calibration and in training. */
import { Buffers } from '../../core/buffers.js';
import { DqError, show } from '../../core/errors.js';
import type { CacheShape } from '../../core/native.js';
import { sliceRows, type Tensor } from '../../core/tensor.js';
import { type ForwardOptions, forwardPrivately } from '../../ops/linear/forward-options.js';
import type { Norm } from '../../ops/linear/input-options.js';
import { embed, KvCache } from '../../ops/logits.js';
import { rowCount } from '../../ops/matrices.js';
import { INFERENCE, type Linear, type Ops } from '../../ops/table.js';
import type { Held } from '../parts.js';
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
  /** The name of a layer, or a float layer made from the model's tensors. */
  head: string | Linear;
}

/** The memory of a series of passes, each on sequences of at most `capacity` tokens. */
export class Session extends Buffers {
  /** How many tokens the next pass continues from. */
  past = 0;
  ops: Ops = INFERENCE;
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

/** Each stream is [tokens, width], or [sequences, tokens, width]. All pass one layer before any meets the next. */
export async function runBlock(
  network: Network,
  block: number,
  layerFor: LayerSource,
  streams: readonly Tensor[],
  session: Session,
  signal?: AbortSignal,
): Promise<void> {
  const { past, ops } = session;
  const { attentionNorm, mlpNorm, attentionScale, layers } = network.blocks[block] as Block;
  const [qkv, attentionOut, mlpIn, mlpOut] = layers;
  const buffers = (key: string, columns: number): Tensor[] =>
    streams.map(({ shape }, index) => session.take(`${key} ${index}`, shape.with(-1, columns)));
  const project = async (name: string, options: ForwardOptions): Promise<Tensor[]> => {
    const layer = await layerFor(name, streams, { norm: options.norm });
    const outputs = buffers('wide', layer.attributes.outFeatures);
    for (const [index, stream] of streams.entries())
      await ops.forward(layer, stream, { ...options, out: outputs[index] as Tensor, signal });
    return outputs;
  };
  const addToStreams = async (name: string, inputs: readonly Tensor[]): Promise<void> => {
    const layer = await layerFor(name, inputs, {});
    for (const [index, stream] of streams.entries())
      await ops.forward(layer, inputs[index] as Tensor, { residual: stream, out: stream, signal });
  };

  const mixed = buffers('mixed', network.tokenTable.shape[1] as number);
  const outputs = mixed.flatMap(sequencesOf);
  for (const [index, tokens] of (await project(qkv, { norm: attentionNorm })).flatMap(sequencesOf).entries())
    await ops.attend(session.cacheFor(block), tokens, past, attentionScale, outputs[index] as Tensor, signal);
  await addToStreams(attentionOut, mixed);
  await addToStreams(mlpOut, await project(mlpIn, { norm: mlpNorm, activation: network.activation }));
}

export function sequencesOf(stream: Tensor): Tensor[] {
  if (stream.shape.length === 2) return [stream];
  const [count = 0, tokens = 0] = stream.shape;
  return Array.from({ length: count }, (_, index) => sliceRows(stream, index * tokens, tokens));
}

/** Returns each sequence's residual stream after the last block. */
export async function runBlocks(
  network: Network,
  layerFor: LayerSource,
  sequences: readonly (readonly number[])[],
  session: Session,
  signal?: AbortSignal,
): Promise<Tensor[]> {
  const { tokenTable, positionTable, blocks } = network;
  const streams = sequences.map(({ length }, index) =>
    session.take(`stream ${index}`, [length, tokenTable.shape[1] as number]),
  );
  for (const [index, stream] of streams.entries())
    await embed(tokenTable, positionTable, sequences[index] as number[], session.past, stream);
  for (const block of blocks.keys()) await runBlock(network, block, layerFor, streams, session, signal);
  session.advance(sequences[0]?.length ?? 0);
  return streams;
}

export function headOf({ head }: Network, layers: ReadonlyMap<string, Linear>): Linear {
  return typeof head === 'string' ? (layers.get(head) as Linear) : head;
}

export function logitsOf(
  { network, layers }: Held<Network>,
  stream: Tensor,
  options: Pick<ForwardOptions, 'out' | 'signal'>,
): Promise<Tensor> {
  return forwardPrivately(headOf(network, layers), stream, { norm: network.finalNorm, ...options });
}
