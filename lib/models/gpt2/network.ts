/** GPT-2's forward pass, written once: the same code runs in float, quantized, and while it is being calibrated. */
import { DqError, show } from '../../core/errors.js';
import { KvCache, rowCount } from '../../core/ops.js';
import { emptyTensor, sliceRows, type Tensor } from '../../core/tensor.js';
import type { FloatLinear } from '../../layers/float-linear.js';
import { type ForwardOptions, forwardPrivately } from '../../layers/forward-options.js';
import type { Norm } from '../../layers/input-options.js';
import type { PackedLayer } from '../../layers/packed-layer.js';

export type Linear = FloatLinear | PackedLayer;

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

/** Gives the layer to run on these inputs, one for each sequence. Calibration quantizes it first. */
export type LayerSource = (name: string, inputs: readonly Tensor[], norm: Norm | undefined) => Linear | Promise<Linear>;

/** What a sequence has read so far. */
export interface History {
  length: number;
  readonly caches: readonly KvCache[];
}

function newCache({ heads, tokenTable }: Network, capacity: number): KvCache {
  return new KvCache({ heads, headWidth: (tokenTable.shape[1] as number) / heads, capacity });
}

export function newHistory(network: Network, capacity: number): History {
  return { length: 0, caches: network.blocks.map(() => newCache(network, capacity)) };
}

export function checkTokenIds({ tokenTable }: Network, ids: readonly number[]): readonly number[] {
  const bad = ids.findIndex((id) => !Number.isInteger(id) || id < 0 || id >= rowCount(tokenTable));
  if (bad < 0) return ids;
  throw new DqError(
    'DQ_INVALID_ARGUMENT',
    `token ${bad} is ${show(ids[bad])}, but the model's ids run from 0 to ${rowCount(tokenTable) - 1}`,
  );
}

function embed({ tokenTable, positionTable }: Network, ids: readonly number[], past: number): Tensor {
  const width = tokenTable.shape[1] as number;
  const stream = emptyTensor([ids.length, width], 'f32');
  for (const [index, id] of ids.entries()) {
    const row = sliceRows(tokenTable, id, 1).toFloat32Array();
    const position = sliceRows(positionTable, past + index, 1).toFloat32Array();
    for (let channel = 0; channel < width; channel++)
      stream.data[index * width + channel] = (row[channel] as number) + (position[channel] as number);
  }
  return stream;
}

/**
 * Returns each sequence's residual stream after the last block. All sequences pass one layer before any meets the next.
 * With a `history`, there is one sequence, which continues it.
 */
export async function runBlocks(
  network: Network,
  layerFor: LayerSource,
  sequences: readonly (readonly number[])[],
  { history, signal }: { history?: History; signal?: AbortSignal },
): Promise<Tensor[]> {
  const past = history?.length ?? 0;
  const streams = sequences.map((ids) => embed(network, ids, past));
  const each = async (
    inputs: readonly Tensor[],
    step: (input: Tensor, index: number) => Promise<Tensor>,
  ): Promise<Tensor[]> => {
    const outputs: Tensor[] = [];
    for (const [index, input] of inputs.entries()) outputs.push(await step(input, index));
    return outputs;
  };
  const project = async (name: string, options: ForwardOptions): Promise<Tensor[]> => {
    const layer = await layerFor(name, streams, options.norm);
    return each(streams, (stream) => forwardPrivately(layer, stream, { ...options, signal }));
  };
  const addToStreams = async (name: string, inputs: readonly Tensor[]): Promise<void> => {
    const layer = await layerFor(name, inputs, undefined);
    await each(inputs, (input, index) =>
      forwardPrivately(layer, input, { residual: streams[index], out: streams[index], signal }),
    );
  };

  for (const [index, { attentionNorm, mlpNorm, attentionScale, layers }] of network.blocks.entries()) {
    const [qkv, attentionOut, mlpIn, mlpOut] = layers;
    const attend = (tokens: Tensor): Promise<Tensor> =>
      (history?.caches[index] ?? newCache(network, rowCount(tokens))).attend(tokens, past, attentionScale, { signal });
    await addToStreams(attentionOut, await each(await project(qkv, { norm: attentionNorm }), attend));
    await addToStreams(mlpOut, await project(mlpIn, { norm: mlpNorm, activation: network.activation }));
  }
  if (history) history.length += sequences[0]?.length ?? 0;
  return streams;
}

export function logitsOf(
  { head, finalNorm }: Network,
  stream: Tensor,
  options: Pick<ForwardOptions, 'out' | 'signal'>,
): Promise<Tensor> {
  return forwardPrivately(head, stream, { norm: finalNorm, ...options });
}
