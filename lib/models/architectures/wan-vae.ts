/** The decoder of Wan 2.1's VAE. Its convolutions look two frames back, so it takes one latent frame at a time and remembers those. */
import { elementCount } from '../../core/dtype.js';
import { sumOf } from '../../core/sum.js';
import { Tensor, viewOf } from '../../core/tensor.js';
import { splitColumns } from '../../ops/columns.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayerRef, LayoutBuilder, TensorRef } from '../layout.js';
import type { Pass } from '../pass.js';
import type { DecoderNetwork, DecoderSizes } from '../tasks/pipeline/decoder.js';
import { DECODER } from '../tasks/pipeline/index.js';
import { upsampling } from './image-layers.js';

/** The statistics of the published model's latents, which are diffusers' defaults. */
const MEANS = [
  -0.7571, -0.7089, -0.9113, 0.1075, -0.1745, 0.9653, -0.1517, 1.5508, 0.4134, -0.0715, 0.5517, -0.3632, -0.1922,
  -0.9497, 0.2503, -0.2921,
];
const DEVIATIONS = [
  2.8184, 1.4541, 2.3275, 2.6558, 1.2196, 1.7708, 2.6052, 2.0743, 3.2687, 2.1526, 2.8652, 1.5579, 1.6382, 1.1253,
  2.8251, 1.916,
];
/** PyTorch's `normalize` has a floor of 1e-12 on the length. */
const EPSILON = 1e-24;

interface Config extends DecoderSizes {
  /** Of each level, from the coarsest. */
  widths: number[];
  /** Whether the upsampler after each level doubles the frames too. */
  doublesTime: boolean[];
  resnets: number;
  means: number[];
  deviations: number[];
}

function readConfig(fields: ConfigFields): Config {
  // These belong to Wan 2.2.
  fields.allowOnly({ is_residual: [false], patch_size: [] });
  const base = fields.count('decoder_base_dim', fields.count('base_dim', 96));
  const widths = fields
    .counts('dim_mult', [1, 2, 4, 4])
    .map((factor) => base * factor)
    .reverse();
  const doublesTime = fields
    .flags('temperal_downsample', [false, true, true])
    .toReversed()
    .slice(0, widths.length - 1);
  if (doublesTime.length !== widths.length - 1) throw fields.invalid('temperal_downsample');
  const channels = fields.count('z_dim', 16);
  const resnets = fields.count('num_res_blocks', 2) + 1;
  const frameFloats = widths.map((width, level) => 4 ** level * width);
  return {
    channels,
    colours: fields.count('out_channels', 3),
    scale: 2 ** (widths.length - 1),
    frameScale: 2 ** doublesTime.filter(Boolean).length,
    // Two frames for each convolution, and some sixteen of the largest in hand.
    floatsPerLatent: sumOf(frameFloats, (floats) => 4 * resnets * floats) + 16 * Math.max(...frameFloats),
    widths,
    doublesTime,
    resnets,
    means: fields.numbers('latents_mean', MEANS, channels),
    deviations: fields.numbers('latents_std', DEVIATIONS, channels),
  };
}

interface Activations {
  /** What one latent frame has become so far, each [1, height, width, channels]. */
  frames: Tensor[];
  /** How many latent frames went before this one. */
  age: number;
}

type Block = DecoderNetwork<Activations>['blocks'][number];
type CausalConvolution = (
  pass: Pass,
  frame: Tensor,
  isFirst: boolean,
  output: { out: Tensor; residual?: Tensor },
) => Promise<Tensor>;

/** A convolution over a frame and the two before it is a plain one over their channels side by side. */
function causalConvolution(
  layout: LayoutBuilder,
  name: string,
  filters: number,
  channels: number,
  side = 3,
): CausalConvolution {
  const layer = layout.convolution(name, [filters, channels, 3, side, side], { padding: 'same' }, { needsBias: true });
  const zeros = layout.constant(`${name}.zeros`, () => Tensor.zeros([2 * channels]));
  return async (pass, frame, isFirst, output) => {
    const [, height = 0, width = 0] = frame.shape;
    const past = pass.take(`past of ${name}`, frame.shape.with(-1, 2 * channels));
    if (isFirst)
      await pass.ops.rearrange({
        source: pass.tensor(zeros),
        axes: [
          [height * width, 0],
          [2 * channels, 1],
        ],
        out: past,
      });
    const joined = pass.take('joined', frame.shape.with(-1, 3 * channels));
    await pass.ops.joinRows({ parts: [past, frame], out: joined });
    await pass.ops.elementwise({ input: splitColumns(joined, [channels, 2 * channels])[1], out: past });
    return pass.linear(layer, joined, output);
  };
}

function pointwise(layout: LayoutBuilder, name: string, filters: number, channels: number): LayerRef {
  return layout.flattened(name, [filters, channels, 1, 1, 1], { needsBias: true });
}

/** The SiLU of an RMS norm over each pixel's channels. */
async function activated(pass: Pass, input: Tensor, gamma: TensorRef): Promise<Tensor> {
  const out = pass.take('normed', input.shape);
  await pass.ops.rowNorm({ input, norm: { kind: 'rms', epsilon: EPSILON, weight: pass.tensor(gamma) }, out });
  await pass.ops.elementwise({ input: out, activation: 'silu', out });
  return out;
}

function resnet(layout: LayoutBuilder, name: string, width: number, before: number): Block {
  const firstNorm = layout.floats(`${name}.norm1.gamma`, [before]);
  const first = causalConvolution(layout, `${name}.conv1`, width, before);
  const secondNorm = layout.floats(`${name}.norm2.gamma`, [width]);
  const second = causalConvolution(layout, `${name}.conv2`, width, width);
  const shortcut = width === before ? undefined : pointwise(layout, `${name}.conv_shortcut`, width, before);

  return {
    async run(pass, { frames, age }) {
      for (const [index, frame] of frames.entries()) {
        const isFirst = age === 0 && index === 0;
        const shape = frame.shape.with(-1, width);
        const hidden = await first(pass, await activated(pass, frame, firstNorm), isFirst, {
          out: pass.take('hidden', shape),
        });
        const residual = shortcut
          ? await pass.linear(shortcut, frame, { out: pass.take(`${name} ${index}`, shape) })
          : frame;
        frames[index] = await second(pass, await activated(pass, hidden, secondNorm), isFirst, {
          residual,
          out: residual,
        });
      }
    },
  };
}

/** Within each frame, with one head. */
function attention(layout: LayoutBuilder, name: string, width: number): Block {
  const norm = { kind: 'rms', epsilon: EPSILON, weight: layout.floats(`${name}.norm.gamma`, [width]) } as const;
  const fused = layout.flattened(`${name}.to_qkv`, [3 * width, width, 1, 1]);
  const site = layout.attention(name, width);
  const projection = layout.flattened(`${name}.proj`, [width, width, 1, 1]);
  return {
    async run(pass, { frames }) {
      for (const frame of frames) {
        const tokens = viewOf(frame, 0, [1, (frame.shape[1] as number) * (frame.shape[2] as number), width]);
        const [queries, keys, values] = splitColumns(await pass.linear(fused, tokens, { norm }), [width, width, width]);
        await pass.linear(projection, await pass.attention(site, { queries, keys, values }), {
          residual: tokens,
          out: tokens,
        });
      }
    },
  };
}

function upsampler(layout: LayoutBuilder, name: string, width: number, doublesTime: boolean): Block {
  const inTime = doublesTime ? causalConvolution(layout, `${name}.time_conv`, 2 * width, width, 1) : undefined;
  const upsample = upsampling(layout, `${name}.resample.1`, width >> 1, width);
  return {
    async run(pass, activations) {
      const { frames, age } = activations;
      activations.frames = [];
      for (const [index, frame] of frames.entries()) {
        // The clip's first frame stays one, and is no part of the past here.
        const pair =
          age > 0
            ? await inTime?.(pass, frame, age === 1 && index === 0, {
                out: pass.take('hidden', frame.shape.with(-1, 2 * width)),
              })
            : undefined;
        for (const input of pair ? splitColumns(pair, [width, width]) : [undefined]) {
          if (input) await pass.ops.elementwise({ input, out: frame });
          const [, lines = 0, columns = 0] = frame.shape;
          const out = pass.take(`${name} ${activations.frames.length}`, [1, 2 * lines, 2 * columns, width >> 1]);
          await upsample(pass, frame, 'joined', out);
          activations.frames.push(out);
        }
      }
    },
  };
}

function build(layout: LayoutBuilder, config: Config): DecoderNetwork<Activations> {
  const { channels, widths, colours } = config;
  const [widest = 0] = widths;
  const narrowest = widths.at(-1) as number;
  const mix = pointwise(layout, 'post_quant_conv', channels, channels);
  const first = causalConvolution(layout, 'decoder.conv_in', widest, channels);
  const blocks: Block[] = [];
  const add = (declare: () => Block): unknown => blocks.push(...layout.repeat(1, declare));
  add(() => resnet(layout, 'decoder.mid_block.resnets.0', widest, widest));
  add(() => attention(layout, 'decoder.mid_block.attentions.0', widest));
  add(() => resnet(layout, 'decoder.mid_block.resnets.1', widest, widest));
  for (const [level, width] of widths.entries()) {
    const name = `decoder.up_blocks.${level}`;
    const before = level === 0 ? width : (widths[level - 1] as number) >> 1;
    for (let index = 0; index < config.resnets; index++)
      add(() => resnet(layout, `${name}.resnets.${index}`, width, index > 0 ? width : before));
    if (level + 1 < widths.length)
      add(() => upsampler(layout, `${name}.upsamplers.0`, width, config.doublesTime[level] as boolean));
  }
  const finalNorm = layout.floats('decoder.norm_out.gamma', [narrowest]);
  const last = causalConvolution(layout, 'decoder.conv_out', colours, narrowest);

  return {
    blocks,
    scaling: () => ({ side: 1, scales: config.deviations, shifts: config.means }),
    async embed(pass, { latents, frame }) {
      const mixed = await pass.linear(mix, await pass.upload('latents', latents));
      const out = pass.take('start', mixed.shape.with(-1, widest));
      return { frames: [await first(pass, mixed, frame === 0, { out })], age: frame };
    },
    async finish(pass, { frames, age }) {
      const shape = (frames[0] as Tensor).shape.with(-1, colours);
      const pixels = pass.take('pixels', shape.with(0, frames.length));
      for (const [index, frame] of frames.entries()) {
        const out = viewOf(pixels, index * elementCount(shape), shape);
        await last(pass, await activated(pass, frame, finalNorm), age === 0 && index === 0, { out });
      }
      return pixels;
    },
    carried: (_, { frames }) => frames,
  };
}

export const WAN_VAE: Architecture<Config, DecoderNetwork> = {
  names: ['AutoencoderKLWan'],
  task: DECODER,
  matches: (config) => config._class_name === 'AutoencoderKLWan',
  isPart: () => true,
  readConfig,
  build,
};
