/** The config.json of diffusers' UNet2DModel, as a list of blocks. */
import { DqError, show, unsupported } from '../../core/errors.js';
import { ConfigFields } from '../config-fields.js';
import { checkSide } from '../tasks/diffusion/network.js';

/** [height, width, channels] */
export type Shape = readonly [number, number, number];

export interface BlockPlan {
  kind: 'resnet' | 'attention' | 'down' | 'up';
  name: string;
  /** With the skip's. */
  inChannels: number;
  /** Of its result. */
  shape: Shape;
  groups: number;
  /** The block whose result it reads beside its input. -1 is the first convolution. */
  skip?: number;
}

export interface UnetConfig {
  inChannels: number;
  outChannels: number;
  /** After the first convolution. */
  shape: Shape;
  blocks: BlockPlan[];
  groups: number;
  epsilon: number;
  /** Undefined for a single head. */
  headWidth: number | undefined;
  timeWidth: number;
  frequencyShift: number;
  cosinesFirst: boolean;
  /** The time scales and shifts a resnet's second norm. Otherwise it is added before that. */
  modulates: boolean;
  /** Without it, a downsampler pads only below and on the right. */
  padsDownsampling: boolean;
  name: unknown;
}

/** The values that are implemented. */
const IMPLEMENTED = {
  act_fn: ['silu', 'swish'],
  add_attention: [true, false],
  center_input_sample: [false],
  class_embed_type: [],
  downsample_padding: [0, 1],
  downsample_type: ['conv'],
  flip_sin_to_cos: [true, false],
  freq_shift: [0, 1],
  mid_block_scale_factor: [1],
  mid_block_type: ['UNetMidBlock2D'],
  num_class_embeds: [],
  resnet_time_scale_shift: ['default', 'scale_shift'],
  time_embedding_type: ['positional'],
  upsample_type: ['conv'],
};
const USUAL = {
  block_out_channels: [224, 448, 672, 896],
  down_block_types: ['DownBlock2D', 'AttnDownBlock2D', 'AttnDownBlock2D', 'AttnDownBlock2D'],
  up_block_types: ['AttnUpBlock2D', 'AttnUpBlock2D', 'AttnUpBlock2D', 'UpBlock2D'],
};
const MAX_LAYERS = 64;

interface Level {
  channels: number;
  attendsDown: boolean;
  attendsUp: boolean;
}

/** One of the numbers that a key lists. */
function countIn(key: string, value: unknown): number {
  return new ConfigFields({ [key]: value }).count(key);
}

function readLevels(fields: ConfigFields): Level[] {
  const list = (key: keyof typeof USUAL, length?: number): unknown[] => {
    const value = fields.values[key] ?? USUAL[key];
    if (Array.isArray(value) && value.length > 0 && value.length === (length ?? value.length)) return value;
    throw new DqError('DQ_CORRUPT_FILE', `config.json has the invalid ${key} ${show(value)}`);
  };
  const widths = list('block_out_channels');
  const attends = (key: keyof typeof USUAL, plain: string): boolean[] =>
    list(key, widths.length).map((type) => {
      if (type !== plain && type !== `Attn${plain}`) throw unsupported(`the block type ${show(type)} in ${key}`);
      return type !== plain;
    });
  const down = attends('down_block_types', 'DownBlock2D');
  const up = attends('up_block_types', 'UpBlock2D').reverse();
  return widths.map((width, level) => ({
    channels: countIn('block_out_channels', width),
    attendsDown: down[level] as boolean,
    attendsUp: up[level] as boolean,
  }));
}

function planBlocks(fields: ConfigFields, levels: readonly Level[], start: Shape, groups: number): BlockPlan[] {
  const config = fields.values;
  const layers = fields.count('layers_per_block', 2);
  if (layers > MAX_LAYERS)
    throw new DqError('DQ_LIMIT_EXCEEDED', `layers_per_block is ${layers}; the limit is ${MAX_LAYERS}`);
  const blocks: BlockPlan[] = [];
  const skips = [-1];
  const shapeAfter = (block: number): Shape => blocks[block]?.shape ?? start;
  const add = (kind: BlockPlan['kind'], name: string, channels: number, more: Partial<BlockPlan> = {}): number => {
    const [height, width, own] = shapeAfter(blocks.length - 1);
    const zoom = kind === 'down' ? 0.5 : kind === 'up' ? 2 : 1;
    const inChannels = own + (more.skip === undefined ? 0 : shapeAfter(more.skip)[2]);
    return blocks.push({ kind, name, inChannels, shape: [zoom * height, zoom * width, channels], groups, ...more }) - 1;
  };
  for (const [level, { channels, attendsDown }] of levels.entries()) {
    for (let layer = 0; layer < layers; layer++) {
      const resnet = add('resnet', `down_blocks.${level}.resnets.${layer}`, channels);
      skips.push(attendsDown ? add('attention', `down_blocks.${level}.attentions.${layer}`, channels) : resnet);
    }
    if (level + 1 < levels.length) skips.push(add('down', `down_blocks.${level}.downsamplers.0.conv`, channels));
  }
  if (config.mid_block_type !== null) {
    const { channels } = levels.at(-1) as Level;
    add('resnet', 'mid_block.resnets.0', channels);
    // diffusers leaves this one without a norm when the time modulates and it has no groups of its own.
    const usual = config.resnet_time_scale_shift === 'scale_shift' ? 0 : groups;
    const own = config.attn_norm_num_groups == null ? usual : fields.count('attn_norm_num_groups', groups);
    if (config.add_attention !== false) add('attention', 'mid_block.attentions.0', channels, { groups: own });
    add('resnet', 'mid_block.resnets.1', channels);
  }
  for (const [level, { channels, attendsUp }] of levels.toReversed().entries()) {
    for (let layer = 0; layer <= layers; layer++) {
      add('resnet', `up_blocks.${level}.resnets.${layer}`, channels, { skip: skips.pop() });
      if (attendsUp) add('attention', `up_blocks.${level}.attentions.${layer}`, channels);
    }
    if (level + 1 < levels.length) add('up', `up_blocks.${level}.upsamplers.0.conv`, channels);
  }
  return blocks;
}

export function readConfig(fields: ConfigFields): UnetConfig {
  const config = fields.values;
  fields.allowOnly(IMPLEMENTED);
  if (config.norm_num_groups === null || config.sample_size == null)
    throw unsupported('a model with no norm_num_groups or no sample_size');
  const sides: unknown[] =
    Array.isArray(config.sample_size) && config.sample_size.length === 2
      ? config.sample_size
      : [config.sample_size, config.sample_size];
  const [height = 0, width = 0] = sides.map((side) => checkSide(countIn('sample_size', side)));
  const levels = readLevels(fields);
  const shrink = 2 ** (levels.length - 1);
  if (height % shrink !== 0 || width % shrink !== 0)
    throw unsupported(`a sample_size of ${show(config.sample_size)}, which ${shrink} does not divide,`);
  const shape = [height, width, levels[0]?.channels as number] as const;
  const groups = fields.count('norm_num_groups', 32);
  const headWidth = config.attention_head_dim === null ? undefined : fields.count('attention_head_dim', 8);
  const blocks = planBlocks(fields, levels, shape, groups);
  for (const { kind, name, inChannels, shape: own, groups: parts } of blocks) {
    const divisors = kind === 'attention' ? [parts || 1, headWidth ?? 1] : kind === 'resnet' ? [parts] : [];
    if (divisors.some((divisor) => inChannels % divisor !== 0 || own[2] % divisor !== 0))
      throw unsupported(`${name}, whose norm_num_groups or attention_head_dim does not divide its channels,`);
  }
  if (shape[2] % 2 !== 0 || shape[2] < 4)
    throw unsupported(`a first block_out_channels of ${shape[2]}, which is odd or below 4,`);
  return {
    inChannels: fields.count('in_channels', 3),
    outChannels: fields.count('out_channels', 3),
    shape,
    blocks,
    groups,
    epsilon: fields.epsilon('norm_eps', 1e-5),
    headWidth,
    timeWidth: fields.count('time_embedding_dim', 4 * shape[2]),
    frequencyShift: config.freq_shift === 1 ? 1 : 0,
    cosinesFirst: config.flip_sin_to_cos !== false,
    modulates: config.resnet_time_scale_shift === 'scale_shift',
    padsDownsampling: config.downsample_padding !== 0,
    name: config._name_or_path,
  };
}
