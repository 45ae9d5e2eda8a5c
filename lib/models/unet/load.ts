/** Reads a diffusers UNet2DModel, in float or quantized. */

import type { Tensor } from '../../core/tensor.js';
import { checkWindow, type WindowOptions } from '../../ops/linear/window.js';
import type { GroupNorm } from '../../ops/rearrange.js';
import { type Block, type Network, OUTER_LAYERS, Passes } from '../architectures/unet.js';
import { type BlockPlan, readConfig, type UnetConfig } from '../architectures/unet-config.js';
import type { Reader } from '../diffusion/load.js';
import type { Parts } from '../parts.js';
import { presetsFor } from '../tasks/diffusion/presets.js';
import { tensorsOf } from '../tune.js';

/** The second names are those of checkpoints from before diffusers 0.17. */
const ATTENTION_LAYERS = {
  query: ['to_q', 'query'],
  key: ['to_k', 'key'],
  value: ['to_v', 'value'],
  projection: ['to_out.0', 'proj_attn'],
};
/** A sample counts as a token for each so many pixels, as a DiT's would. */
const PIXELS_PER_TOKEN = 16;

async function buildNetwork(parts: Parts, config: UnetConfig, signal?: AbortSignal): Promise<Network> {
  const { epsilon, timeWidth, modulates, padsDownsampling } = config;
  const linear = async (name: string, rows: number, columns: number): Promise<string> => {
    await parts.ownLayer(name, [rows, columns], undefined, signal);
    return name;
  };
  const convolution = async (
    name: string,
    filters: number,
    channels: number,
    side = 3,
    options: WindowOptions = { padding: 'same' },
  ): Promise<string> => {
    await parts.ownLayer(name, [filters, channels, side, side], checkWindow([side, side], options), signal);
    return name;
  };
  const norm = async (
    name: string,
    channels: number,
    groups: number,
    activation: GroupNorm['activation'],
  ): Promise<GroupNorm & { weight: Tensor }> => ({
    groups,
    epsilon,
    activation,
    weight: await parts.floats(`${name}.weight`, [channels]),
    bias: await parts.floats(`${name}.bias`, [channels]),
  });

  const partsOf = async ({
    kind,
    name,
    inChannels,
    shape: [, , channels],
    groups,
  }: BlockPlan): Promise<Pick<Block, 'layers' | 'norms'>> => {
    const layers: Block['layers'] = {};
    if (kind === 'attention') {
      for (const [role, [usual, older]] of Object.entries(ATTENTION_LAYERS))
        layers[role] = await linear(`${name}.${parts.has(`${name}.${older}`) ? older : usual}`, channels, channels);
      return { layers, norms: groups > 0 ? [await norm(`${name}.group_norm`, channels, groups, 'none')] : [] };
    }
    if (kind !== 'resnet') {
      const down = { stride: 2, padding: padsDownsampling ? 1 : ([0, 1, 0, 1] as const) };
      return {
        layers: { only: await convolution(name, channels, channels, 3, kind === 'down' ? down : undefined) },
        norms: [],
      };
    }
    layers.first = await convolution(`${name}.conv1`, channels, inChannels);
    layers.time = await linear(`${name}.time_emb_proj`, (modulates ? 2 : 1) * channels, timeWidth);
    if (inChannels !== channels) layers.shortcut = await convolution(`${name}.conv_shortcut`, channels, inChannels, 1);
    layers.second = await convolution(`${name}.conv2`, channels, channels);
    return {
      layers,
      norms: [
        await norm(`${name}.norm1`, inChannels, groups, 'silu'),
        await norm(`${name}.norm2`, channels, groups, 'silu'),
      ],
    };
  };

  const [, , width] = config.shape;
  await linear(OUTER_LAYERS.timeIn, timeWidth, width);
  await linear(OUTER_LAYERS.timeOut, timeWidth, timeWidth);
  await convolution(OUTER_LAYERS.first, width, config.inChannels);
  const blocks: Block[] = [];
  for (const plan of config.blocks) blocks.push({ ...plan, ...(await partsOf(plan)) });
  await convolution(OUTER_LAYERS.last, config.outChannels, width);
  return { config, blocks, finalNorm: await norm('conv_norm_out', width, config.groups, 'silu') };
}

export const UNET: Reader<UnetConfig, Network> = {
  readConfig,
  buildNetwork,
  family: {
    name: 'Unet',
    presets: presetsFor({ iterations: 300, blockIterations: 150, batchSize: 8, tokens: 2 ** 15 }),
    outlineOf({
      config: {
        inChannels,
        outChannels,
        shape: [height, width],
        name,
      },
      finalNorm,
    }) {
      const tokens = Math.ceil((height * width) / PIXELS_PER_TOKEN);
      return {
        sampleShape: [inChannels, height, width],
        outChannels,
        classes: 0,
        tokens,
        name,
        device: finalNorm.weight.device,
      };
    },
    blocksOf: ({ blocks }) =>
      blocks.map(({ kind, name, layers, norms }) => ({
        layers: Object.values(layers),
        tensors: tensorsOf(...norms),
        attention: kind === 'attention' ? name : undefined,
      })),
    finalTensorsOf: ({ finalNorm }) => tensorsOf(finalNorm),
    passesOf: (network, sources) => new Passes(network, sources),
  },
};
