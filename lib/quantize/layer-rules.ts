/** Which linear layers of the known model families are quantized, by name. */

export type Treatment = 'quantize' | 'weight-only' | 'embedding';

/** `layers` are regular expressions for what follows "<block>.<number>.", in which a dot is literal. */
function rule(treatment: Treatment, block: string, ...layers: string[]): [RegExp, Treatment] {
  return [new RegExp(`(^|.)(${block}).\\d+.(${layers.join('|')})$`.replaceAll('.', '\\.')), treatment];
}

// Only what is inside blocks: a model's own embeddings, timestep MLP and output head stay as they are.
// AdaLN modulation sees one token per step, so quantizing its activations would save nothing.
const RULES = [
  // FLUX, DiT, PixArt and Wan, as diffusers names them.
  rule(
    'quantize',
    '(single_)?transformer_blocks|blocks',
    'attn\\d?.(to_[qkv]|to_q?kv|to_out.0|add_[qkv]_proj|to_added_q?kv|to_add_out)',
    '(ff|ff_context|ffn).net.(0.proj|2)',
    'proj_(mlp|out)',
  ),
  rule('weight-only', '(single_)?transformer_blocks', '(norm|norm1|norm1_context).linear'),
  // In diffusers' DiT every block has its own, and in float they would be over a quarter of a 4-bit model.
  rule('embedding', 'transformer_blocks', 'norm1.emb.(timestep_embedder.linear_[12]|class_embedder.embedding_table)'),
  // Diffusers' UNets.
  rule('weight-only', 'resnets', 'time_emb_proj'),
  // FLUX, as its authors name it.
  rule('quantize', '(double|single)_blocks', '(img|txt)_attn.(qkv|proj)', '(img|txt)_mlp.[02]', 'linear[12]'),
  rule('weight-only', '(double|single)_blocks', '(img_mod|txt_mod|modulation).lin'),
  // DiT, PixArt and Wan, as their authors name them.
  rule(
    'quantize',
    'blocks',
    'attn.(qkv|proj)',
    '(mlp.)?fc[12]',
    'cross_attn.(q_linear|kv_linear|proj)',
    '(self|cross)_attn.([qkvo]|[kv]_img)',
    'ffn.[02]',
  ),
  rule('weight-only', 'blocks', 'adaLN_modulation.1'),
  // GPT-2.
  rule('quantize', 'h', 'attn.(c_attn|c_proj)', 'mlp.(c_fc|c_proj)'),
  // Llama and its relatives, as transformers and as Meta name them.
  rule(
    'quantize',
    'layers',
    'self_attn.([qkvo]|qkv)_proj',
    '(mlp|mlp.experts.\\d+|mlp.shared_experts?).(gate|up|down|gate_up)_proj',
    'attention.w[qkvo]',
    '(feed_forward|block_sparse_moe.experts.\\d+).w[123]',
  ),
];

/** Parts of all-in-one checkpoints, whose layers have the same names as the main model's. */
const SIDE_MODELS =
  /(^|\.)(text_encoders?(_\d)?|cond_stage_model|conditioner|vae|first_stage_model|vision_(tower|model)|visual)\./;

/** Undefined for a layer that is left alone. */
export function builtInTreatment(layer: string): Treatment | undefined {
  return SIDE_MODELS.test(layer) ? undefined : RULES.find(([pattern]) => pattern.test(layer))?.[1];
}

/** The second layer of an MLP, in the families whose MLPs usually have a plain GELU. */
export function usuallyFollowsGelu(layer: string): boolean {
  return /\.(mlp\.(c_proj|fc2)|(ff|ff_context|ffn)\.net\.2|ffn\.2|(img|txt)_mlp\.2)$/.test(layer);
}

/** It becomes a layer whose input is a one-hot label. */
export function isClassTable(layer: string): boolean {
  return layer.endsWith('.embedding_table');
}
