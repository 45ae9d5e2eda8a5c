/** llama.cpp's names and settings for the models that run here, as transformers has them. */
import { unsupported } from '../../../core/errors.js';
import type { GgufValues } from './values.js';

export const ROPE_FACTORS = 'rope_freqs.weight';

export interface GgufArchitecture {
  /** By llama.cpp's name, less the role. In a block's, N stands for its number. */
  names: Readonly<Record<string, string>>;
  /** Its converter puts each head's RoPE pairs side by side in the queries' and the keys' rows. */
  interleavesPairs?: boolean;
  /** `own` reads a key under the architecture's name. */
  config(own: Reader): Record<string, unknown>;
}

interface Reader {
  optional(key: string): unknown;
  needed(key: string): unknown;
}

const LLAMA_NAMES = {
  token_embd: 'model.embed_tokens',
  output_norm: 'model.norm',
  output: 'lm_head',
  'blk.N.attn_norm': 'model.layers.N.input_layernorm',
  'blk.N.attn_q': 'model.layers.N.self_attn.q_proj',
  'blk.N.attn_k': 'model.layers.N.self_attn.k_proj',
  'blk.N.attn_v': 'model.layers.N.self_attn.v_proj',
  'blk.N.attn_output': 'model.layers.N.self_attn.o_proj',
  'blk.N.ffn_norm': 'model.layers.N.post_attention_layernorm',
  'blk.N.ffn_gate': 'model.layers.N.mlp.gate_proj',
  'blk.N.ffn_up': 'model.layers.N.mlp.up_proj',
  'blk.N.ffn_down': 'model.layers.N.mlp.down_proj',
};

/** They change the maths, and no model that runs here has them. */
const UNKNOWN_KEYS = ['attention.scale', 'rope.scaling.attn_factor', 'rope.scaling.yarn_log_multiplier'];

function ropeOf({ optional }: Reader): Record<string, unknown> {
  const factor = optional('rope.scaling.factor') || optional('rope.scale_linear') || undefined;
  const type = optional('rope.scaling.type') ?? 'linear';
  return {
    rope_theta: optional('rope.freq_base'),
    rope_type: type === 'none' || factor === undefined ? 'default' : type,
    factor,
    original_max_position_embeddings: optional('rope.scaling.original_context_length'),
    attention_factor: optional('rope.scaling.yarn_attn_factor'),
    beta_fast: optional('rope.scaling.yarn_beta_fast'),
    beta_slow: optional('rope.scaling.yarn_beta_slow'),
  };
}

function llamaConfig(own: Reader): Record<string, unknown> {
  const { optional, needed } = own;
  const unknown = UNKNOWN_KEYS.find((key) => optional(key) !== undefined);
  if (unknown) throw unsupported(`the key ${unknown}`);
  const heads = needed('attention.head_count');
  const headWidth = optional('attention.key_length') ?? Number(needed('embedding_length')) / Number(heads);
  const turned = Number(optional('rope.dimension_count') ?? headWidth);
  return {
    hidden_size: needed('embedding_length'),
    intermediate_size: optional('feed_forward_length'),
    num_hidden_layers: needed('block_count'),
    num_attention_heads: heads,
    num_key_value_heads: optional('attention.head_count_kv') ?? heads,
    head_dim: headWidth,
    max_position_embeddings: needed('context_length'),
    rms_norm_eps: needed('attention.layer_norm_rms_epsilon'),
    rope_parameters: ropeOf(own),
    partial_rotary_factor: turned === headWidth ? undefined : turned / Number(headWidth),
    is_causal: optional('attention.causal'),
  };
}

const ARCHITECTURES: Readonly<Record<string, GgufArchitecture>> = {
  llama: { names: LLAMA_NAMES, interleavesPairs: true, config: llamaConfig },
  qwen2: { names: LLAMA_NAMES, config: llamaConfig },
  qwen3: {
    names: {
      ...LLAMA_NAMES,
      'blk.N.attn_q_norm': 'model.layers.N.self_attn.q_norm',
      'blk.N.attn_k_norm': 'model.layers.N.self_attn.k_norm',
    },
    config: llamaConfig,
  },
  gpt2: {
    names: {
      token_embd: 'transformer.wte',
      position_embd: 'transformer.wpe',
      output_norm: 'transformer.ln_f',
      output: 'lm_head',
      'blk.N.attn_norm': 'transformer.h.N.ln_1',
      'blk.N.attn_qkv': 'transformer.h.N.attn.c_attn',
      'blk.N.attn_output': 'transformer.h.N.attn.c_proj',
      'blk.N.ffn_norm': 'transformer.h.N.ln_2',
      'blk.N.ffn_up': 'transformer.h.N.mlp.c_fc',
      'blk.N.ffn_down': 'transformer.h.N.mlp.c_proj',
    },
    config: ({ needed }) => ({
      n_embd: needed('embedding_length'),
      n_layer: needed('block_count'),
      n_head: needed('attention.head_count'),
      n_positions: needed('context_length'),
      layer_norm_epsilon: needed('attention.layer_norm_epsilon'),
    }),
  },
};

export function ggufArchitecture(name: string | undefined): GgufArchitecture | undefined {
  return name !== undefined && Object.hasOwn(ARCHITECTURES, name) ? ARCHITECTURES[name] : undefined;
}

/** Undefined for a tensor that the architecture does not have. */
export function usualName({ names }: GgufArchitecture, name: string): string | undefined {
  const [, block, part, role] = /^(?:blk\.(0|[1-9]\d*)\.)?(\w+)\.(weight|bias)$/.exec(name) ?? [];
  const key = `${block === undefined ? '' : 'blk.N.'}${part}`;
  return Object.hasOwn(names, key) ? `${names[key]?.replace('N', block ?? '')}.${role}` : undefined;
}

export function configOf(name: string, values: GgufValues): Record<string, unknown> {
  const optional = (key: string): unknown => values.any(`${name}.${key}`);
  const needed = (key: string): unknown => values.need(`${name}.${key}`, optional(key));
  return { model_type: name, ...ggufArchitecture(name)?.config({ optional, needed }) };
}
