/** A UNet's forward pass. Images have their channels last, so that a pixel is a token. */

import { type Tensor, viewOf } from '../../core/tensor.js';
import type { OutputOptions } from '../../ops/linear/forward-options.js';
import { type GroupNorm, rearrange } from '../../ops/rearrange.js';
import type { Precision } from '../../sampling/denoiser.js';
import { BlockPasses, type Inputs, type Sources, timeFeatures } from '../diffusion/passes.js';
import type { BlockPlan, UnetConfig } from './unet-config.js';

export const OUTER_LAYERS = {
  timeIn: 'time_embedding.linear_1',
  timeOut: 'time_embedding.linear_2',
  first: 'conv_in',
  last: 'conv_out',
} as const;

export interface Block extends BlockPlan {
  /** The names of its layers, by role and in the order in which they run. */
  layers: Record<string, string>;
  norms: GroupNorm[];
}

export interface Network {
  config: UnetConfig;
  blocks: Block[];
  finalNorm: GroupNorm & { weight: Tensor };
}

export class Passes extends BlockPasses {
  protected readonly blocks: number;
  protected readonly sources: Sources;
  readonly #network: Network;
  readonly #skips: Set<number | undefined>;
  #batch = 0;

  constructor(network: Network, sources: Sources) {
    super(network.finalNorm.weight.device);
    this.blocks = network.blocks.length;
    this.sources = sources;
    this.#network = network;
    this.#skips = new Set(network.blocks.map(({ skip }) => skip));
  }

  carried(index: number): Tensor[] {
    const later = this.#network.blocks.slice(index).flatMap(({ skip = index }) => (skip < index - 1 ? [skip] : []));
    return [index - 1, ...later].map((block) => this.#resultOf(block));
  }

  async block(index: number, precision: Precision = {}): Promise<void> {
    const block = this.#network.blocks[index] as Block;
    const [x, out] = [this.#resultOf(index - 1), this.#resultOf(index)];
    if (block.kind === 'resnet') return this.#resnet(block, x, out, precision);
    if (block.kind === 'attention') return this.#attention(block, x, out, precision);
    await this.#one(block.name, block.kind === 'up' ? await this.#doubled(x) : x, { out }, precision);
  }

  async finish(channels: number): Promise<Tensor> {
    const { config, finalNorm } = this.#network;
    const [height, width] = config.shape;
    const pixels = await this.#one(
      OUTER_LAYERS.last,
      await this.#normed(this.#resultOf(this.blocks - 1), finalNorm),
      {},
    );
    const axes = [
      [this.#batch, height * width * config.outChannels],
      [channels, 1],
      [height * width, config.outChannels],
    ] as const;
    return this.ops.rearrange(pixels, axes, this.take('image', [this.#batch, channels, height, width]), this.signal);
  }

  protected async embed({ x, timesteps }: Inputs): Promise<void> {
    const {
      shape: [height, width, features],
      inChannels,
      timeWidth,
      frequencyShift,
      cosinesFirst,
    } = this.#network.config;
    this.#batch = timesteps.length;
    const time = await this.copy('time', timeFeatures(timesteps, features, frequencyShift, cosinesFirst), this.signal);
    const hidden = await this.#one(OUTER_LAYERS.timeIn, time, { activation: 'silu' });
    // Every resnet starts with this SiLU.
    await this.#one(OUTER_LAYERS.timeOut, hidden, {
      activation: 'silu',
      out: this.take('condition', [this.#batch, timeWidth]),
    });
    const axes = [
      [this.#batch, inChannels * height * width],
      [height * width, 1],
      [inChannels, height * width],
    ] as const;
    const pixels = await rearrange(x, axes, this.take('pixels', [this.#batch, height, width, inChannels]), this.signal);
    await this.#one(OUTER_LAYERS.first, pixels, { out: this.#resultOf(-1) });
  }

  /** One that a later block reads again has memory of its own. The rest take turns in two buffers, by shape. */
  #resultOf(index: number): Tensor {
    const { shape } = this.#network.blocks[index] ?? this.#network.config;
    return this.take(this.#skips.has(index) ? `skip ${index}` : `result ${index % 2} ${shape}`, [
      this.#batch,
      ...shape,
    ]);
  }

  async #one(
    name: string,
    input: Tensor,
    output: OutputOptions,
    precision?: Precision,
    key = 'hidden',
  ): Promise<Tensor> {
    return (await this.apply({ [key]: name }, input, {}, output, precision))[0] as Tensor;
  }

  #normed(x: Tensor, norm: GroupNorm): Promise<Tensor> {
    return this.ops.groupNorm(x, norm, this.take('normed', x.shape), this.signal);
  }

  #doubled(x: Tensor): Promise<Tensor> {
    const [batch = 0, height = 0, width = 0, channels = 0] = x.shape;
    const axes = [
      [batch * height, width * channels],
      [2, 0],
      [width, channels],
      [2, 0],
      [channels, 1],
    ] as const;
    return this.ops.rearrange(x, axes, this.take('normed', [batch, 2 * height, 2 * width, channels]), this.signal);
  }

  async #resnet(
    { layers, norms, skip, inChannels, shape }: Block,
    given: Tensor,
    out: Tensor,
    precision: Precision,
  ): Promise<void> {
    const { timeWidth, modulates } = this.#network.config;
    const [first, second] = norms as [GroupNorm, GroupNorm];
    const [batch, channels] = [this.#batch, shape[2]];
    const x =
      skip === undefined
        ? given
        : await this.ops.joinRows(
            [given, this.#resultOf(skip)],
            this.take('joined', given.shape.with(-1, inChannels)),
            this.signal,
          );
    const hidden = await this.#one(layers.first as string, await this.#normed(x, first), {}, precision);
    let time = await this.#one(
      layers.time as string,
      this.take('condition', [batch, timeWidth]),
      {},
      undefined,
      'time terms',
    );
    if (modulates)
      time = await this.ops.rearrange(
        time,
        [
          [2, channels],
          [batch, 2 * channels],
          [channels, 1],
        ],
        this.take('modulation', time.shape),
        this.signal,
      );
    const part = (index: number): Tensor => viewOf(time, index * batch * channels, [batch, channels]);
    const normed = await this.#normed(hidden, {
      ...second,
      ...(modulates ? { scale: part(0), shift: part(1) } : { added: time }),
    });
    const residual = layers.shortcut === undefined ? x : await this.#one(layers.shortcut, x, {}, precision, 'shortcut');
    await this.#one(layers.second as string, normed, { residual, out }, precision);
  }

  async #attention(
    { name, layers: { projection, ...qkv }, norms: [norm], shape: [height, width, channels] }: Block,
    x: Tensor,
    out: Tensor,
    precision: Precision,
  ): Promise<void> {
    const asTokens = (images: Tensor): Tensor => viewOf(images, 0, [this.#batch, height * width, channels]);
    const [query, key, value] = (await this.apply(
      qkv,
      asTokens(norm ? await this.#normed(x, norm) : x),
      {},
      {},
      precision,
    )) as [Tensor, Tensor, Tensor];
    const mixed = await this.attend(name, [query, key, value], channels / (this.#network.config.headWidth ?? channels));
    await this.#one(projection as string, mixed, { residual: asTokens(x), out: asTokens(out) }, precision);
  }
}
