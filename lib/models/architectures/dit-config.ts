/** The config.json of diffusers' DiT. A key either has diffusers' effect here, or is refused. */
import { parseJsonObject } from '../../checkpoint/containers/json.js';
import { show, unsupported } from '../../core/errors.js';
import { checkConfigKeys, checkSide, configNumbers } from './config-fields.js';

export interface DitConfig {
  blocks: number;
  heads: number;
  width: number;
  inChannels: number;
  outChannels: number;
  patchSize: number;
  /** Patches along a side. */
  grid: number;
  /** The label of this number is no class. */
  classes: number;
  activation: 'gelu' | 'gelu-tanh';
  mlpEpsilon: number;
  mlpNormIsAffine: boolean;
  name: unknown;
}

const NUMBERS = [
  'num_layers',
  'num_attention_heads',
  'attention_head_dim',
  'in_channels',
  'out_channels',
  'patch_size',
  'sample_size',
  'num_embeds_ada_norm',
  'norm_eps',
];
/** They change nothing in a forward pass in f32. */
const INERT = ['dropout', 'norm_num_groups', 'upcast_attention'];
/** The values that each other key may have, besides null. From the fifth on they are the older Transformer2DModel's. */
const CHOICES: Readonly<Record<string, readonly unknown[]>> = {
  activation_fn: ['gelu-approximate', 'gelu'],
  attention_bias: [true, false],
  norm_elementwise_affine: [true, false],
  norm_type: ['ada_norm_zero'],
  attention_type: ['default'],
  caption_channels: [],
  cross_attention_dim: [],
  double_self_attention: [false],
  interpolation_scale: [1],
  num_vector_embeds: [],
  only_cross_attention: [false],
  use_additional_conditions: [false],
  use_linear_projection: [false],
};

export function isDitConfig({ _class_name: name, norm_type: norm }: Record<string, unknown>): boolean {
  return name === 'DiTTransformer2DModel' || (name === 'Transformer2DModel' && norm === 'ada_norm_zero');
}

export function readConfig(text: string): DitConfig {
  const config = parseJsonObject(text, 'config.json');
  if (!isDitConfig(config))
    throw unsupported(`_class_name ${show(config._class_name)}, in place of "DiTTransformer2DModel",`);
  checkConfigKeys(config, [...NUMBERS, ...INERT], CHOICES);
  const { count, epsilon } = configNumbers(config);
  const [heads, inChannels] = [count('num_attention_heads', 16), count('in_channels', 4)];
  const [side, patchSize] = [checkSide(count('sample_size', 32)), count('patch_size', 2)];
  const width = heads * count('attention_head_dim', 72);
  if (side % patchSize !== 0) throw unsupported(`a sample_size of ${side} with a patch_size of ${patchSize}`);
  if (width % 4 !== 0) throw unsupported(`a width of ${width}, which is no multiple of 4,`);
  return {
    blocks: count('num_layers', 28),
    heads,
    width,
    inChannels,
    outChannels: count('out_channels', inChannels),
    patchSize,
    grid: side / patchSize,
    classes: count('num_embeds_ada_norm', 1000),
    activation: config.activation_fn === 'gelu' ? 'gelu' : 'gelu-tanh',
    mlpEpsilon: epsilon('norm_eps', 1e-5),
    mlpNormIsAffine: config.norm_elementwise_affine === true,
    name: config._name_or_path,
  };
}
