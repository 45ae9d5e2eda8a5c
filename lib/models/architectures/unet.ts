/** diffusers' unconditional UNet2DModel. Images have their channels last, so that a pixel is a token. */
import { type Tensor, viewOf } from '../../core/tensor.js';
import type { Architecture } from '../architecture.js';
import type { LayoutBuilder } from '../layout.js';
import type { Pass } from '../pass.js';
import { DIFFUSION } from '../tasks/diffusion/index.js';
import { type DiffusionNetwork, timeFeatures } from '../tasks/diffusion/network.js';
import { presetsFor } from '../tasks/diffusion/presets.js';
import { BIASED, convolution, doubled, type GroupNorm, groupNorm, imageAttention } from './image-layers.js';
import { type BlockPlan, readConfig, type UnetConfig } from './unet-config.js';

/** A sample counts as a token for each so many pixels, as a DiT's would. */
const PIXELS_PER_TOKEN = 16;

interface Activations {
  /** The SiLU of the time's embedding, which every resnet starts with. */
  condition: Tensor;
  /** The memory of a block's result. -1 is the first convolution. */
  resultOf(block: number): Tensor;
}

/** Writes `out` from `x`, which is the result of the block before. */
type Step = (pass: Pass, x: Tensor, out: Tensor, activations: Activations) => Promise<unknown>;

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

function attention(
  layout: LayoutBuilder,
  { epsilon, headWidth }: UnetConfig,
  { name, groups, shape }: BlockPlan,
): Step {
  return imageAttention(layout, name, shape[2], { headWidth: headWidth ?? shape[2], groups, epsilon });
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
  return async (pass, x, out) => pass.linear(layer, await doubled(pass, x, 'normed'), { out });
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
