/** The names that FLUX, Wan and Z-Image have in different tools, as one name for each run of rows. */
import type { Features } from '../../core/description.js';
import { bareName } from '../names.js';

/** A layer's spellings, and the parts whose rows it stacks. Those have the names of diffusers, and of FLUX.1 for FLUX.2. */
type Spellings = readonly (readonly [spellings: string, ...parts: string[]])[];

const QKV = ['attn_to_q', 'attn_to_k', 'attn_to_v'];
const ADDED_QKV = ['attn_add_q_proj', 'attn_add_k_proj', 'attn_add_v_proj'];

/** As its authors, Nunchaku, XLabs and diffusers' FLUX.2 name them. */
const FLUX_DOUBLE_BLOCK: Spellings = [
  ['img_attn_qkv|qkv_proj|attn_to_qkv|qkv1', ...QKV],
  ['txt_attn_qkv|qkv_proj_context|attn_add_qkv_proj|attn_to_added_qkv|qkv2', ...ADDED_QKV],
  ['img_attn_proj|out_proj|proj1', 'attn_to_out_0'],
  ['txt_attn_proj|out_proj_context|proj2', 'attn_to_add_out'],
  ['img_mlp_0|mlp_fc1|ff_linear_in', 'ff_net_0_proj'],
  ['img_mlp_2|mlp_fc2|ff_linear_out', 'ff_net_2'],
  ['txt_mlp_0|mlp_context_fc1|ff_context_linear_in', 'ff_context_net_0_proj'],
  ['txt_mlp_2|mlp_context_fc2|ff_context_linear_out', 'ff_context_net_2'],
  ['img_mod_lin', 'norm1_linear'],
  ['txt_mod_lin', 'norm1_context_linear'],
];
const FLUX_SINGLE_BLOCK: Spellings = [
  ['linear1|attn_to_qkv_mlp_proj', ...QKV, 'proj_mlp'],
  ['qkv_proj|attn_to_qkv|qkv', ...QKV],
  ['mlp_fc1', 'proj_mlp'],
  ['linear2|proj', 'proj_out'],
  ['modulation_lin', 'norm_linear'],
  // Nunchaku cuts proj_out in two along its inputs.
  ['out_proj|attn_to_out', 'proj_out:left'],
  ['mlp_fc2', 'proj_out:right'],
];
const WAN_BLOCK: Spellings = [
  ...['q', 'k', 'v'].flatMap(
    (part): Spellings => [
      [`self_attn_${part}`, `attn1_to_${part}`],
      [`cross_attn_${part}`, `attn2_to_${part}`],
    ],
  ),
  ['self_attn_o', 'attn1_to_out_0'],
  ['cross_attn_o', 'attn2_to_out_0'],
  ['cross_attn_k_img', 'attn2_add_k_proj'],
  ['cross_attn_v_img', 'attn2_add_v_proj'],
  ['ffn_0', 'ffn_net_0_proj'],
  ['ffn_2', 'ffn_net_2'],
];
const Z_IMAGE_BLOCK: Spellings = [
  ['attention_qkv', 'attention_to_q', 'attention_to_k', 'attention_to_v'],
  ['attention_out', 'attention_to_out_0'],
];

/** The names of a list of blocks, the one that stands for them all, and its layers. */
const BLOCKS: [pattern: RegExp, list: string | undefined, layers: Spellings][] = [
  [/^(single_transformer_blocks|single_blocks)_(\d+)_(.+)$/, 'single_transformer_blocks', FLUX_SINGLE_BLOCK],
  [/^(transformer_blocks|double_blocks)_(\d+)_(.+)$/, 'transformer_blocks', FLUX_DOUBLE_BLOCK],
  [/^(blocks|vace_blocks)_(\d+)_(.+)$/, undefined, WAN_BLOCK],
  [/^(layers|noise_refiner|context_refiner)_(\d+)_(.+)$/, undefined, Z_IMAGE_BLOCK],
];

const OUTSIDE_BLOCKS: Spellings = [
  ['img_in|all_x_embedder_2-1', 'x_embedder'],
  ['txt_in', 'context_embedder'],
  ['final_layer_linear|head_head|all_final_layer_2-1_linear', 'proj_out'],
  // diffusers swaps the halves of FLUX's last modulation.
  ['final_layer_adaLN_modulation_1|all_final_layer_2-1_adaLN_modulation_1', 'final:shift', 'final:scale'],
  ['norm_out_linear', 'final:scale', 'final:shift'],
  ...[
    ['in_layer', 1],
    ['out_layer', 2],
  ].flatMap(
    ([layer, number]): Spellings => [
      [
        `time_in_${layer}|time_guidance_embed_timestep_embedder_linear_${number}`,
        `time_text_embed_timestep_embedder_linear_${number}`,
      ],
      [
        `guidance_in_${layer}|time_guidance_embed_guidance_embedder_linear_${number}`,
        `time_text_embed_guidance_embedder_linear_${number}`,
      ],
      [`vector_in_${layer}`, `time_text_embed_text_embedder_linear_${number}`],
    ],
  ),
  ['single_stream_modulation_lin', 'single_stream_modulation_linear'],
  ['double_stream_modulation_img_lin', 'double_stream_modulation_img_linear'],
  ['double_stream_modulation_txt_lin', 'double_stream_modulation_txt_linear'],
  ['time_projection_1', 'condition_embedder_time_proj'],
  ['time_embedding_0', 'condition_embedder_time_embedder_linear_1'],
  ['time_embedding_2', 'condition_embedder_time_embedder_linear_2'],
  ['text_embedding_0', 'condition_embedder_text_embedder_linear_1'],
  ['text_embedding_2', 'condition_embedder_text_embedder_linear_2'],
  ['img_emb_proj_1', 'condition_embedder_image_embedder_ff_net_0_proj'],
  ['img_emb_proj_3', 'condition_embedder_image_embedder_ff_net_2'],
];

/** Some rows of a matrix. */
export interface Piece {
  name: string;
  firstRow: number;
  rows: number;
}

function partsOf(layer: string, known: Spellings): readonly string[] {
  return known.find(([spellings]) => spellings.split('|').includes(layer))?.slice(1) ?? [layer];
}

function partNames(name: string, { inFeatures, outFeatures }: Features): readonly string[] {
  const bare = bareName(name);
  for (const [pattern, usualList, layers] of BLOCKS) {
    const [, list, block, layer] = pattern.exec(bare) ?? [];
    if (layer === undefined) continue;
    // FLUX.2 has this name for the whole of what Nunchaku's is a half of.
    const parts =
      layers === FLUX_SINGLE_BLOCK && layer === 'attn_to_out' && inFeatures > outFeatures
        ? ['proj_out']
        : partsOf(layer, layers);
    return parts.map((part) => `${usualList ?? list}_${block}_${part}`);
  }
  return partsOf(bare, OUTSIDE_BLOCKS);
}

export function piecesOf(name: string, features: Features): Piece[] {
  const { inFeatures, outFeatures } = features;
  const parts = partNames(name, features);
  // Beside an MLP, q, k and v are each as wide as the input.
  const each = parts.length > QKV.length ? inFeatures : outFeatures / parts.length;
  return parts.map((part, index) => ({
    name: part,
    firstRow: index * each,
    rows: index + 1 === parts.length ? outFeatures - index * each : each,
  }));
}
