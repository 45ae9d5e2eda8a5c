/** The decoder of the VAE that Stable Diffusion, DiT, FLUX and Z-Image share the shape of. */
import { unsupported } from '../../core/errors.js';
import type { Tensor } from '../../core/tensor.js';
import { series } from '../../sampling/levels.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayoutBuilder } from '../layout.js';
import type { Pass } from '../pass.js';
import type { DecoderNetwork, DecoderSizes } from '../tasks/pipeline/decoder.js';
import { DECODER } from '../tasks/pipeline/index.js';
import { convolution, groupNorm, imageAttention, upsampling } from './image-layers.js';

const NAMES = ['AutoencoderKL', 'AutoencoderKLFlux2'];
const EPSILON = 1e-6;
/** FLUX.2 keeps its latents' statistics for each place of a square of this side. */
const STATISTICS_SIDE = 2;

interface Config extends DecoderSizes {
  /** Of each level, from the coarsest. */
  widths: number[];
  resnets: number;
  groups: number;
  hasAttention: boolean;
  hasFirstMix: boolean;
  /** A factor and a shift, or else the epsilon of the batch norm that stands for them. */
  scaling: { factor: number; shift: number } | { epsilon: number };
}

/** The image, a spare one that trades places with it, and the input of a convolution. They serve the whole decoder. */
const BUFFERS = ['image', 'other image', 'normed'] as const;

/** In floats for each latent. */
function largestImage(widths: readonly number[]): number {
  return Math.max(...widths.map((width, level) => 4 ** level * Math.max(width, widths[level - 1] ?? 0)));
}

function readConfig(fields: ConfigFields): Config {
  const isFlux2 = fields.values._class_name === 'AutoencoderKLFlux2';
  fields.allowOnly({ act_fn: ['silu', 'swish'] });
  if ([fields.values.up_block_types ?? []].flat().some((type) => type !== 'UpDecoderBlock2D'))
    throw unsupported('a decoder with up_block_types other than UpDecoderBlock2D');
  const all = fields.counts('block_out_channels', isFlux2 ? [128, 256, 512, 512] : [64]);
  const widths = fields.counts('decoder_block_out_channels', all, all.length).toReversed();
  const groups = fields.count('norm_num_groups', 32);
  if (widths.length === 0 || widths.some((width) => width % groups !== 0)) throw fields.invalid('block_out_channels');
  return {
    channels: fields.count('latent_channels', isFlux2 ? 32 : 4),
    colours: fields.count('out_channels', 3),
    scale: 2 ** (widths.length - 1),
    floatsPerLatent: (BUFFERS.length + 0.25) * largestImage(widths),
    widths,
    resnets: fields.count('layers_per_block', isFlux2 ? 2 : 1) + 1,
    groups,
    hasAttention: fields.flag('mid_block_add_attention', true),
    hasFirstMix: fields.flag('use_post_quant_conv', true),
    scaling: isFlux2
      ? { epsilon: fields.epsilon('batch_norm_eps', 1e-4) }
      : { factor: fields.positive('scaling_factor', 0.18215), shift: fields.finite('shift_factor', 0) },
  };
}

interface Activations {
  image: Tensor;
  key: string;
  spareKey: string;
}

type Block = DecoderNetwork<Activations>['blocks'][number];

/** The spare memory becomes the image's. */
function nextImage(pass: Pass, activations: Activations, shape: readonly number[]): Tensor {
  const { key, spareKey } = activations;
  Object.assign(activations, { image: pass.take(spareKey, shape), key: spareKey, spareKey: key });
  return activations.image;
}

function resnet(layout: LayoutBuilder, { groups }: Config, name: string, width: number, before: number): Block {
  const settings = { groups, epsilon: EPSILON, activation: 'silu' } as const;
  const firstNorm = groupNorm(layout, `${name}.norm1`, before, settings);
  const first = convolution(layout, `${name}.conv1`, width, before);
  const secondNorm = groupNorm(layout, `${name}.norm2`, width, settings);
  const second = convolution(layout, `${name}.conv2`, width, width);
  const shortcut = width === before ? undefined : convolution(layout, `${name}.conv_shortcut`, width, before, 1);

  return {
    async run(pass, activations) {
      const { image } = activations;
      const shape = image.shape.with(-1, width);
      const hidden = await pass.linear(first, await firstNorm(pass, image), {
        out: pass.take(activations.spareKey, shape),
      });
      const normed = await secondNorm(pass, hidden);
      const residual = shortcut
        ? await pass.linear(shortcut, image, { out: nextImage(pass, activations, shape) })
        : image;
      await pass.linear(second, normed, { residual, out: residual });
    },
  };
}

function attention(layout: LayoutBuilder, { groups }: Config, name: string, width: number): Block {
  const attend = imageAttention(layout, name, width, { headWidth: width, groups, epsilon: EPSILON });
  return { run: (pass, { image }) => attend(pass, image, image) };
}

function upsampler(layout: LayoutBuilder, name: string, width: number): Block {
  const upsample = upsampling(layout, name, width, width);
  return {
    async run(pass, activations) {
      const { image } = activations;
      const [, lines = 0, columns = 0] = image.shape;
      await upsample(pass, image, 'normed', nextImage(pass, activations, [1, 2 * lines, 2 * columns, width]));
    },
  };
}

function scalingOf(layout: LayoutBuilder, { scaling, channels }: Config): DecoderNetwork['scaling'] {
  if ('factor' in scaling)
    return () => ({
      side: 1,
      scales: series(channels, () => 1 / scaling.factor),
      shifts: series(channels, () => scaling.shift),
    });
  const means = layout.floats('bn.running_mean', [STATISTICS_SIDE ** 2 * channels]);
  const variances = layout.floats('bn.running_var', [STATISTICS_SIDE ** 2 * channels]);
  return (pass) => ({
    side: STATISTICS_SIDE,
    scales: Array.from(pass.onHost(variances).data, (variance) => Math.sqrt(variance + scaling.epsilon)),
    shifts: Array.from(pass.onHost(means).data),
  });
}

function build(layout: LayoutBuilder, config: Config): DecoderNetwork<Activations> {
  const { channels, widths, groups } = config;
  const [widest = 0] = widths;
  const narrowest = widths.at(-1) as number;
  const mix = config.hasFirstMix ? convolution(layout, 'post_quant_conv', channels, channels, 1) : undefined;
  const first = convolution(layout, 'decoder.conv_in', widest, channels);
  const blocks: Block[] = [];
  const add = (declare: () => Block): unknown => blocks.push(...layout.repeat(1, declare));
  add(() => resnet(layout, config, 'decoder.mid_block.resnets.0', widest, widest));
  if (config.hasAttention) add(() => attention(layout, config, 'decoder.mid_block.attentions.0', widest));
  add(() => resnet(layout, config, 'decoder.mid_block.resnets.1', widest, widest));
  for (const [level, width] of widths.entries()) {
    const name = `decoder.up_blocks.${level}`;
    for (let index = 0; index < config.resnets; index++)
      add(() =>
        resnet(layout, config, `${name}.resnets.${index}`, width, index > 0 ? width : (widths[level - 1] ?? width)),
      );
    if (level + 1 < widths.length) add(() => upsampler(layout, `${name}.upsamplers.0.conv`, width));
  }
  const finalNorm = groupNorm(layout, 'decoder.conv_norm_out', narrowest, {
    groups,
    epsilon: EPSILON,
    activation: 'silu',
  });
  const last = convolution(layout, 'decoder.conv_out', config.colours, narrowest);

  return {
    blocks,
    scaling: scalingOf(layout, config),
    async embed(pass, { latents }) {
      const given = await pass.upload('latents', latents);
      // Memory that grew from level to level would leave each smaller piece for the collector.
      const [, lines = 0, columns = 0] = given.shape;
      for (const key of BUFFERS) pass.take(key, [lines + 1, columns + 1, largestImage(widths)]);
      const out = pass.take('image', given.shape.with(-1, widest));
      await pass.linear(first, mix ? await pass.linear(mix, given) : given, { out });
      return { image: out, key: 'image', spareKey: 'other image' };
    },
    finish: async (pass, { image }) => pass.linear(last, await finalNorm(pass, image)),
    carried: (_, { image }) => [image],
  };
}

export const VAE: Architecture<Config, DecoderNetwork> = {
  names: NAMES,
  task: DECODER,
  matches: ({ _class_name: name }) => NAMES.includes(name as string),
  isPart: () => true,
  readConfig,
  build,
};
