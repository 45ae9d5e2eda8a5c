/** A DiT's forward pass. */

import { Tensor, viewOf } from '../../core/tensor.js';
import { forwardPrivately, type OutputOptions } from '../../ops/linear/forward-options.js';
import type { InputOptions, Norm } from '../../ops/linear/input-options.js';
import { rearrange } from '../../ops/rearrange.js';
import type { Linear } from '../../ops/table.js';
import type { Precision } from '../../sampling/denoiser.js';
import { BlockPasses, type Inputs, type Sources, timeFeatures } from '../diffusion/passes.js';
import type { DitConfig } from './dit-config.js';

/** A block's layers, in the order in which they run. */
export const LAYERS = {
  label: 'norm1.emb.class_embedder.embedding_table',
  timeIn: 'norm1.emb.timestep_embedder.linear_1',
  timeOut: 'norm1.emb.timestep_embedder.linear_2',
  modulation: 'norm1.linear',
  query: 'attn1.to_q',
  key: 'attn1.to_k',
  value: 'attn1.to_v',
  attentionOut: 'attn1.to_out.0',
  mlpIn: 'ff.net.0.proj',
  mlpOut: 'ff.net.2',
} as const;

export type Role = keyof typeof LAYERS;

export function layerName(block: number, role: Role): string {
  return `transformer_blocks.${block}.${LAYERS[role]}`;
}

export function attentionName(block: number): string {
  return `transformer_blocks.${block}.attn1`;
}

export const TIME_FEATURES = 256;
const PLAIN_NORM: Norm = { epsilon: 1e-6 };

export interface Network {
  config: DitConfig;
  patches: Linear;
  /** [tokens, width] */
  positions: Tensor;
  mlpNorms: readonly Norm[];
  finalModulation: Linear;
  head: Linear;
}

/** Each patch's column in the first half, and its row in the second. */
export function positionTable({ grid, width }: DitConfig): Tensor {
  const table = Tensor.zeros([grid * grid, width]);
  const quarter = width / 4;
  for (let token = 0; token < grid * grid; token++) {
    for (const [half, position] of [token % grid, Math.floor(token / grid)].entries()) {
      for (let index = 0, at = token * width + 2 * half * quarter; index < quarter; index++, at++) {
        const angle = position * 10000 ** (-index / quarter);
        table.data[at] = Math.sin(angle);
        table.data[at + quarter] = Math.cos(angle);
      }
    }
  }
  return table;
}

function oneHot(labels: readonly number[], choices: number): Tensor {
  const rows = Tensor.zeros([labels.length, choices]);
  for (const [row, label] of labels.entries()) rows.data[row * choices + label] = 1;
  return rows;
}

/** The embeddings of the labels are kept for as long as those stay. */
export class Passes extends BlockPasses {
  protected readonly blocks: number;
  protected readonly sources: Sources;
  readonly #network: Network;
  #embeddedLabels: string | undefined;
  #pass!: { stream: Tensor; time: Tensor; hot: Tensor | undefined; shift?: Tensor; scale?: Tensor };

  constructor(network: Network, sources: Sources) {
    super(network.positions.device);
    this.blocks = network.config.blocks;
    this.sources = sources;
    this.#network = network;
  }

  override async run(inputs: Inputs, channels: number, precision: Precision, signal?: AbortSignal): Promise<Tensor> {
    const known = this.#embeddedLabels === inputs.labels.join();
    if (!known) this.#embeddedLabels = undefined;
    const output = await super.run(inputs, channels, precision, signal);
    this.#embeddedLabels = inputs.labels.join();
    return output;
  }

  carried(): Tensor[] {
    return [this.#pass.stream];
  }

  protected async embed({ x, timesteps, labels }: Inputs): Promise<void> {
    const { classes } = this.#network.config;
    const time = await this.copy('time', timeFeatures(timesteps, TIME_FEATURES, 1, true), this.signal);
    const hot =
      this.#embeddedLabels === labels.join()
        ? undefined
        : await this.copy('hot', oneHot(labels, classes + 1), this.signal);
    this.#pass = { stream: await this.#embedPatches(x, labels.length), time, hot };
  }

  async block(block: number, precision: Precision = {}): Promise<void> {
    const { stream, time, hot } = this.#pass;
    const condition = await this.#condition(block, time, hot);
    if (block === 0) {
      const { finalModulation } = this.#network;
      const out = this.take('final', condition.shape.with(-1, finalModulation.attributes.outFeatures));
      await this.ops.forward(finalModulation, condition, { out, signal: this.signal });
      [this.#pass.shift, this.#pass.scale] = await this.#split('final parts', out);
    }
    await this.#block(block, stream, condition, precision);
  }

  async finish(channels: number): Promise<Tensor> {
    const { config, head } = this.#network;
    const { grid, patchSize, outChannels } = config;
    const { stream, shift, scale } = this.#pass;
    const [batch, signal] = [stream.shape[0] as number, this.signal];
    const patchLength = head.attributes.outFeatures;
    const out = this.take('patches', [batch, grid * grid, patchLength]);
    await this.ops.forward(head, stream, { norm: PLAIN_NORM, modulation: { shift, scale }, out, signal });
    const image = this.take('image', [batch, channels, grid * patchSize, grid * patchSize]);
    return this.ops.rearrange(
      out,
      [
        [batch, grid * grid * patchLength],
        [channels, 1],
        [grid, grid * patchLength],
        [patchSize, patchSize * outChannels],
        [grid, patchLength],
        [patchSize, outChannels],
      ],
      image,
      signal,
    );
  }

  async #embedPatches(x: Tensor, batch: number): Promise<Tensor> {
    const { config, patches, positions } = this.#network;
    const { grid, patchSize, inChannels, width } = config;
    const [samples = 0, , side = 0] = x.shape;
    const rows = this.take('patches', [batch, grid * grid, patches.attributes.inFeatures]);
    await rearrange(
      x,
      [
        [batch / samples, 0],
        [samples, inChannels * side * side],
        [grid, patchSize * side],
        [grid, patchSize],
        [inChannels, side * side],
        [patchSize, side],
        [patchSize, 1],
      ],
      rows,
      this.signal,
    );
    const stream = this.take('stream', [batch, grid * grid, width]);
    await rearrange(
      positions,
      [
        [batch, 0],
        [grid * grid, width],
        [width, 1],
      ],
      stream,
      this.signal,
    );
    return forwardPrivately(patches, rows, { residual: stream, out: stream, signal: this.signal });
  }

  /** The SiLU of the block's own embedding of the time and the label. */
  async #condition(block: number, time: Tensor, hot: Tensor | undefined): Promise<Tensor> {
    const shape = [time.shape[0] as number, this.#network.config.width];
    const residual = this.take(`label ${block}`, shape);
    if (hot) await this.#apply(block, ['label'], hot, {}, { out: residual });
    const [hidden] = await this.#apply(block, ['timeIn'], time, {}, { activation: 'silu' });
    const [condition] = await this.#apply(block, ['timeOut'], hidden, {}, { residual });
    await this.ops.activate(condition, 'silu', this.signal);
    return condition;
  }

  async #block(block: number, stream: Tensor, condition: Tensor, precision: Precision): Promise<void> {
    const { config, mlpNorms } = this.#network;
    const [packed] = await this.#apply(block, ['modulation'], condition, {}, {});
    const [shift, scale, gate, mlpShift, mlpScale, mlpGate] = await this.#split('modulation parts', packed);
    const qkv = await this.#apply(
      block,
      ['query', 'key', 'value'],
      stream,
      { norm: PLAIN_NORM, modulation: { shift, scale } },
      {},
      precision,
    );
    const mixed = await this.attend(attentionName(block), qkv, config.heads);
    await this.#apply(block, ['attentionOut'], mixed, {}, { gate, residual: stream, out: stream }, precision);
    const prologue = { norm: mlpNorms[block], modulation: { shift: mlpShift, scale: mlpScale } };
    const [wide] = await this.#apply(block, ['mlpIn'], stream, prologue, { activation: config.activation }, precision);
    await this.#apply(block, ['mlpOut'], wide, {}, { gate: mlpGate, residual: stream, out: stream }, precision);
  }

  /** [batch, parts * width] as so many of [batch, 1, width]. */
  async #split(key: string, packed: Tensor): Promise<Tensor[]> {
    const { width } = this.#network.config;
    const [batch = 0, columns = 0] = packed.shape;
    const parts = columns / width;
    const apart = await this.ops.rearrange(
      packed,
      [
        [parts, width],
        [batch, columns],
        [width, 1],
      ],
      this.take(key, [parts, batch, width]),
      this.signal,
    );
    return Array.from({ length: parts }, (_, part) => viewOf(apart, part * batch * width, [batch, 1, width]));
  }

  async #apply<const Roles extends readonly Role[]>(
    block: number,
    roles: Roles,
    input: Tensor,
    options: InputOptions,
    output: OutputOptions,
    precision: Precision = {},
  ): Promise<{ [Index in keyof Roles]: Tensor }> {
    const names = Object.fromEntries(roles.map((role) => [role, layerName(block, role)]));
    return (await this.apply(names, input, options, output, precision)) as { [Index in keyof Roles]: Tensor };
  }
}
