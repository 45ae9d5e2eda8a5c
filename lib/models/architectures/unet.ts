/** diffusers' unconditional UNet2DModel. Images have their channels last, so that a pixel is a token. */
import { type Tensor, viewOf } from '../../core/tensor.js';
import type { GroupNormArguments } from '../../ops/norms.js';
import type { Architecture } from '../architecture.js';
import type { LayerRef, LayoutBuilder } from '../layout.js';
import type { Pass } from '../pass.js';
import { DIFFUSION } from '../tasks/diffusion/index.js';
import { type DiffusionNetwork, timeFeatures } from '../tasks/diffusion/network.js';
import { presetsFor } from '../tasks/diffusion/presets.js';
import { type BlockPlan, readConfig, type UnetConfig } from './unet-config.js';

/** A sample counts as a token for each so many pixels, as a DiT's would. */
const PIXELS_PER_TOKEN = 16;
const BIASED = { needsBias: true };

interface Activations {
  /** The SiLU of the time's embedding, which every resnet starts with. */
  condition: Tensor;
  /** The memory of a block's result. -1 is the first convolution. */
  resultOf(block: number): Tensor;
}

/** Writes `out` from `x`, which is the result of the block before. */
type Step = (pass: Pass, x: Tensor, out: Tensor, activations: Activations) => Promise<unknown>;
type GroupNorm = (
  pass: Pass,
  input: Tensor,
  terms?: Pick<GroupNormArguments, 'added' | 'scale' | 'shift'>,
) => Promise<Tensor>;

function groupNorm(
  layout: LayoutBuilder,
  name: string,
  channels: number,
  settings: Pick<GroupNormArguments, 'groups' | 'epsilon' | 'activation'>,
): GroupNorm {
  const affine = layout.layerNorm(name, channels, settings.epsilon, true);
  return async (pass, input, terms) => {
    const { weight, bias } = pass.norm(affine);
    const out = pass.take('normed', input.shape);
    await pass.ops.groupNorm({ ...settings, ...terms, input, weight, bias, out });
    return out;
  };
}

function convolution(layout: LayoutBuilder, name: string, filters: number, channels: number, side = 3): LayerRef {
  return layout.convolution(name, [filters, channels, side, side], { padding: 'same' }, BIASED);
}

function resnet(layout: LayoutBuilder, { epsilon, timeWidth, modulates }: UnetConfig, plan: BlockPlan): Step {
  const {
    name,
    inChannels,
    groups,
    skip,
    shape: [, , channels],
  } = plan;
  const first = convolution(layout, `${name}.conv1`, channels, inChannels);
  const timeForm = { ...BIASED, treatment: 'weight-only' } as const;
  const time = layout.linear(`${name}.time_emb_proj`, (modulates ? 2 : 1) * channels, timeWidth, timeForm);
  const shortcut =
    inChannels === channels
      ? undefined
      : layout.convolution(
          `${name}.conv_shortcut`,
          [channels, inChannels, 1, 1],
          {},
          { ...BIASED, treatment: 'shortcut' },
        );
  const second = convolution(layout, `${name}.conv2`, channels, channels);
  const firstNorm = groupNorm(layout, `${name}.norm1`, inChannels, { groups, epsilon, activation: 'silu' });
  const secondNorm = groupNorm(layout, `${name}.norm2`, channels, { groups, epsilon, activation: 'silu' });

  const timeTerms = async (pass: Pass, condition: Tensor): Promise<Parameters<GroupNorm>[2]> => {
    const added = await pass.linear(time, condition);
    if (!modulates) return { added };
    const batch = condition.shape[0] as number;
    const halves = await pass.rearrange(
      added,
      [
        [2, channels],
        [batch, 2 * channels],
        [channels, 1],
      ],
      'modulation',
      added.shape,
    );
    return { scale: viewOf(halves, 0, [batch, channels]), shift: viewOf(halves, batch * channels, [batch, channels]) };
  };
  return async (pass, given, out, { condition, resultOf }) => {
    const x = skip === undefined ? given : pass.take('joined', given.shape.with(-1, inChannels));
    if (skip !== undefined) await pass.ops.joinRows({ parts: [given, resultOf(skip)], out: x });
    const hidden = await pass.linear(first, await firstNorm(pass, x));
    const normed = await secondNorm(pass, hidden, await timeTerms(pass, condition));
    await pass.linear(second, normed, { residual: shortcut ? await pass.linear(shortcut, x) : x, out });
  };
}

function attention(layout: LayoutBuilder, { epsilon, headWidth }: UnetConfig, plan: BlockPlan): Step {
  const {
    name,
    groups,
    shape: [height, width, channels],
  } = plan;
  // The older names are those of checkpoints from before diffusers 0.17.
  const square = (usual: string, older: string): LayerRef =>
    layout.linear(`${name}.${layout.has(`${name}.${older}`) ? older : usual}`, channels, channels, BIASED);
  const qkv = [square('to_q', 'query'), square('to_k', 'key'), square('to_v', 'value')] as const;
  const projection = square('to_out.0', 'proj_attn');
  const site = layout.attention(name, headWidth ?? channels, true);
  const norm = groups > 0 ? groupNorm(layout, `${name}.group_norm`, channels, { groups, epsilon }) : undefined;
  const asTokens = (images: Tensor): Tensor => viewOf(images, 0, [images.shape[0] as number, height * width, channels]);

  return async (pass, x, out) => {
    const [queries, keys, values] = await pass.linears(qkv, asTokens(norm ? await norm(pass, x) : x));
    const mixed = await pass.attention(site, { queries, keys, values });
    await pass.linear(projection, mixed, { residual: asTokens(x), out: asTokens(out) });
  };
}

function down(
  layout: LayoutBuilder,
  { padsDownsampling }: UnetConfig,
  { name, shape: [, , channels] }: BlockPlan,
): Step {
  const window = { stride: 2, padding: padsDownsampling ? 1 : ([0, 1, 0, 1] as const) };
  const layer = layout.convolution(name, [channels, channels, 3, 3], window, BIASED);
  return (pass, x, out) => pass.linear(layer, x, { out });
}

function up(layout: LayoutBuilder, _: UnetConfig, { name, shape: [, , channels] }: BlockPlan): Step {
  const layer = convolution(layout, name, channels, channels);
  return async (pass, x, out) => {
    const [batch = 0, height = 0, width = 0] = x.shape;
    const doubled = [
      [batch * height, width * channels],
      [2, 0],
      [width, channels],
      [2, 0],
      [channels, 1],
    ] as const;
    await pass.linear(layer, await pass.rearrange(x, doubled, 'normed', out.shape), { out });
  };
}

const STEPS = { resnet, attention, down, up };

function build(layout: LayoutBuilder, config: UnetConfig): DiffusionNetwork<Activations> {
  const { inChannels, outChannels, timeWidth, groups, epsilon, blocks: plans } = config;
  const [height, width, features] = config.shape;
  const pixels = height * width;
  const timeIn = layout.linear('time_embedding.linear_1', timeWidth, features, BIASED);
  const timeOut = layout.linear('time_embedding.linear_2', timeWidth, timeWidth, BIASED);
  const first = convolution(layout, 'conv_in', features, inChannels);
  const steps = layout.repeat(plans.length, (index) => {
    const plan = plans[index] as BlockPlan;
    return STEPS[plan.kind](layout, config, plan);
  });
  const last = convolution(layout, 'conv_out', outChannels, features);
  const finalNorm = groupNorm(layout, 'conv_norm_out', features, { groups, epsilon, activation: 'silu' });
  const skips = new Set(plans.map(({ skip }) => skip));

  return {
    name: config.name,
    classes: 0,
    tokens: Math.ceil(pixels / PIXELS_PER_TOKEN),
    outChannels,
    sampleShape: [inChannels, height, width],
    presets: presetsFor({ iterations: 300, blockIterations: 150, batchSize: 8, tokens: 2 ** 15 }),
    blocks: steps.map((step, index) => ({
      run: async (pass, activations) =>
        void (await step(pass, activations.resultOf(index - 1), activations.resultOf(index), activations)),
    })),
    async embed(pass, { x, timesteps }) {
      const batch = timesteps.length;
      // A result that a later block reads again has memory of its own. The rest take turns in two buffers, by shape.
      const resultOf = (index: number): Tensor => {
        const { shape } = plans[index] ?? config;
        return pass.take(skips.has(index) ? `skip ${index}` : `result ${index % 2} ${shape}`, [batch, ...shape]);
      };
      const time = await pass.upload(
        'time',
        timeFeatures(timesteps, features, config.frequencyShift, config.cosinesFirst),
      );
      const condition = await pass.linear(timeOut, await pass.linear(timeIn, time, { activation: 'silu' }), {
        activation: 'silu',
      });
      const channelsLast = [
        [batch, inChannels * pixels],
        [pixels, 1],
        [inChannels, pixels],
      ] as const;
      await pass.linear(first, await pass.rearrange(x, channelsLast, 'pixels', [batch, height, width, inChannels]), {
        out: resultOf(-1),
      });
      return { condition, resultOf };
    },
    async finish(pass, { resultOf }, channels = inChannels) {
      const out = await pass.linear(last, await finalNorm(pass, resultOf(plans.length - 1)));
      const batch = out.shape[0] as number;
      const channelsFirst = [
        [batch, pixels * outChannels],
        [channels, 1],
        [pixels, outChannels],
      ] as const;
      return pass.rearrange(out, channelsFirst, 'image', [batch, channels, height, width]);
    },
    carried(_, { resultOf }, index) {
      const later = plans.slice(index).flatMap(({ skip = index }) => (skip < index - 1 ? [skip] : []));
      return [index - 1, ...later].map(resultOf);
    },
  };
}

export const UNET: Architecture<UnetConfig, DiffusionNetwork> = {
  names: ['UNet2DModel'],
  task: DIFFUSION,
  needsLayout: true,
  matches: (config) => config._class_name === 'UNet2DModel',
  readConfig,
  build,
};
