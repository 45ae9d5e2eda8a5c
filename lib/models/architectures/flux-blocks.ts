/** What FLUX.1 and FLUX.2 share: text and picture in one row of tokens, with weights of their own in the double blocks. */
import { type Spelling, spell, spellBlocks } from '../../checkpoint/spellings.js';
import type { DType } from '../../core/dtype.js';
import type { Tensor } from '../../core/tensor.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayerRef, LayoutBuilder, NormRef } from '../layout.js';
import type { Pass } from '../pass.js';
import {
  type DenoiserSizes,
  fromPatches,
  partsOf,
  readRopeWidths,
  tokensOf,
  toPatches,
} from '../tasks/pipeline/denoiser.js';

export interface FluxSizes extends DenoiserSizes {
  doubleBlocks: number;
  singleBlocks: number;
  headWidth: number;
  width: number;
  textWidth: number;
  ropeWidths: number[];
  norm: NormRef;
}

interface Defaults {
  in_channels: number;
  num_layers: number;
  num_single_layers: number;
  num_attention_heads: number;
  joint_attention_dim: number;
  axes_dims_rope: number[];
}

/** `rowsHeld` is how many rows of the model's width a pass holds for each token. */
export function readFluxSizes(fields: ConfigFields, usual: Defaults, epsilon: number, rowsHeld: number): FluxSizes {
  const length = fields.count('in_channels', usual.in_channels);
  // With more inputs than outputs, a model takes a picture too, as FLUX.1 Fill does.
  fields.allowOnly({ patch_size: [1], out_channels: [length] });
  if (length % 4 !== 0) throw fields.invalid('in_channels');
  const headWidth = fields.count('attention_head_dim', 128);
  const width = headWidth * fields.count('num_attention_heads', usual.num_attention_heads);
  return {
    channels: length / 4,
    patch: [1, 2, 2],
    floatsPerToken: rowsHeld * width,
    doubleBlocks: fields.count('num_layers', usual.num_layers, 0),
    singleBlocks: fields.count('num_single_layers', usual.num_single_layers, 0),
    headWidth,
    width,
    textWidth: fields.count('joint_attention_dim', usual.joint_attention_dim),
    ropeWidths: readRopeWidths(fields, 'axes_dims_rope', usual.axes_dims_rope, headWidth),
    norm: { epsilon },
  };
}

export interface Streams {
  /** [1, tokens, width], with the text first. */
  stream: Tensor;
  textTokens: number;
  rope: Tensor;
  /** The SiLU of the embedding of the time and all that is added to it. */
  condition: Tensor;
  /** Of the latents. */
  shape: readonly number[];
}

/** The text's tokens, and the picture's. */
export function sidesOf(all: Tensor, textTokens: number): [Tensor, Tensor] {
  return [tokensOf(all, 0, textTokens), tokensOf(all, textTokens)];
}

/** Memory for queries, keys and values, which all blocks share. */
export function takeOperands(pass: Pass, { shape }: Tensor, dtype: DType): [Tensor, Tensor, Tensor] {
  return [pass.take('queries', shape, dtype), pass.take('keys', shape, dtype), pass.take('values', shape, dtype)];
}

const SIDE_NAMES = [
  { qkv: ['add_q_proj', 'add_k_proj', 'add_v_proj'], norms: ['norm_added_q', 'norm_added_k'], out: 'to_add_out' },
  { qkv: ['to_q', 'to_k', 'to_v'], norms: ['norm_q', 'norm_k'], out: 'to_out.0' },
];

/** The first half of a double block. `modulations` has the text's and the picture's, which each start with a shift, a scale and a gate. */
export function jointAttention(
  layout: LayoutBuilder,
  name: string,
  { width, headWidth, norm }: FluxSizes,
): (pass: Pass, streams: Streams, modulations: readonly (readonly Tensor[])[]) => Promise<void> {
  const square = (layer: string): LayerRef => layout.linear(`${name}.${layer}`, width, width);
  const sides = SIDE_NAMES.map((names) => {
    const qkv = names.qkv.map(square);
    const [queryNorm, keyNorm] = names.norms.map((own) => layout.rmsNorm(`${name}.${own}`, headWidth, norm.epsilon));
    return { qkv, norms: { queryNorm, keyNorm }, out: square(names.out) };
  });
  const [ofText, ofPicture] = sides.map(({ norms }) => norms);
  const attention = layout.attention(name, headWidth);

  return async (pass, { stream, textTokens, rope }, modulations) => {
    const dtype = await pass.dtypeFor(...sides.map(({ out }) => out));
    const operands = takeOperands(pass, stream, dtype);
    const sideOf = (all: Tensor, side: number): Tensor => sidesOf(all, textTokens)[side] as Tensor;
    for (const [side, { qkv }] of sides.entries()) {
      const [shift, scale] = modulations[side] as Tensor[];
      const outputs = operands.map((all) => ({ out: sideOf(all, side) }));
      await pass.linears(qkv, sideOf(stream, side), { norm, modulation: { shift, scale } }, outputs);
    }
    const [queries, keys, values] = operands;
    const turn = { table: rope, interleaved: true, ...ofPicture, leading: { ...ofText, tokens: textTokens } };
    const mixed = await pass.attention(attention, { queries, keys, values, turn, dtype });
    for (const [side, { out }] of sides.entries()) {
      const residual = sideOf(stream, side);
      await pass.linear(out, sideOf(mixed, side), { gate: modulations[side]?.[2], residual, out: residual });
    }
  };
}

/** The layers before the blocks and after them. */
export function fluxEnds(
  layout: LayoutBuilder,
  { width, channels, patch, textWidth, norm }: FluxSizes,
): {
  start(pass: Pass, x: Tensor, text: Tensor): Promise<Tensor>;
  finish(pass: Pass, streams: Streams): Promise<Tensor>;
} {
  const patches = layout.linear('x_embedder', width, 4 * channels);
  const context = layout.linear('context_embedder', width, textWidth);
  const modulation = layout.linear('norm_out.linear', 2 * width, width);
  const head = layout.linear('proj_out', 4 * channels, width);
  return {
    async start(pass, x, text) {
      const rows = await toPatches(pass, x, patch, 'channels first');
      const textTokens = text.shape[1] as number;
      const stream = pass.take('stream', [1, textTokens + (rows.shape[1] as number), width]);
      const [ofText, ofPicture] = sidesOf(stream, textTokens);
      await pass.linear(context, await pass.upload('text', text), { out: ofText });
      await pass.linear(patches, rows, { out: ofPicture });
      return stream;
    },
    async finish(pass, { stream, textTokens, condition, shape }) {
      const [scale, shift] = partsOf(await pass.linear(modulation, condition), width);
      const rows = await pass.linear(head, tokensOf(stream, textTokens), { norm, modulation: { shift, scale } });
      return fromPatches(pass, rows, shape, patch, 'channels first');
    },
  };
}

export const QKV = ['attn.to_q', 'attn.to_k', 'attn.to_v'];

/** The authors' names, which ComfyUI and GGUF files keep, and Nunchaku's. `time` is where diffusers has the time's embedders. */
export function sharedSpellings(time: string): Spelling[] {
  const headNorms = {
    '(?:img_attn.)?norm.query_norm.(?:scale|weight)|norm_q.weight': 'attn.norm_q.weight',
    '(?:img_attn.)?norm.key_norm.(?:scale|weight)|norm_k.weight': 'attn.norm_k.weight',
  };
  return [
    ...spellBlocks('transformer_blocks', ['double_blocks'], {
      ...headNorms,
      'txt_attn.norm.query_norm.(?:scale|weight)|norm_added_q.weight': 'attn.norm_added_q.weight',
      'txt_attn.norm.key_norm.(?:scale|weight)|norm_added_k.weight': 'attn.norm_added_k.weight',
      'img_attn.qkv|qkv_proj|attn.to_qkv': QKV,
      'txt_attn.qkv|qkv_proj_context|attn.add_qkv_proj|attn.to_added_qkv': [
        'attn.add_q_proj',
        'attn.add_k_proj',
        'attn.add_v_proj',
      ],
      'img_attn.proj|out_proj': 'attn.to_out.0',
      'txt_attn.proj|out_proj_context': 'attn.to_add_out',
    }),
    ...spellBlocks('single_transformer_blocks', ['single_blocks'], headNorms),
    ...spell({
      img_in: 'x_embedder',
      txt_in: 'context_embedder',
      'time_in.in_layer': `${time}.timestep_embedder.linear_1`,
      'time_in.out_layer': `${time}.timestep_embedder.linear_2`,
      'guidance_in.in_layer': `${time}.guidance_embedder.linear_1`,
      'guidance_in.out_layer': `${time}.guidance_embedder.linear_2`,
      'final_layer.linear': 'proj_out',
      // The authors have the shift first.
      'final_layer.adaLN_modulation.1': { to: ['norm_out.linear'], swapsHalves: true },
    }),
  ];
}
