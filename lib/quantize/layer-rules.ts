/** Which layers of a model with no architecture here are quantized: by name in the known families, and else by structure. */

/** All but the first keep float activations. A `shortcut` carries a UNet's whole signal, with no residual path around it. */
export type Treatment = 'quantize' | 'weight-only' | 'embedding' | 'shortcut';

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
  rule('shortcut', 'resnets|(in|out)put_blocks', 'conv_shortcut', '\\d+.skip_connection'),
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

/** Undefined for a layer that the names of the known families leave alone. */
export function builtInTreatment(layer: string): Treatment | undefined {
  return SIDE_MODELS.test(layer) ? undefined : RULES.find(([pattern]) => pattern.test(layer))?.[1];
}

/** Lists that hold blocks even if a file has only one. A UNet's middle block has no number. */
const BLOCK_LIST = /(^|\.|_)(blocks?|layers?|h|resblocks|refiner)\.\d+\.|(^|\.)mid(dle)?_block\./;
const EMBEDDER_OR_HEAD = /embed|(^|[._])(emb|heads?|pooler|classifier|final_layer|relative_attention_bias)(\.|$)/;
const MODULATION = /modulation|(^|[._])(mod|ada_?ln|emb_layers|time_emb_proj)(\.|$)|norm\w*\.linear(_\d)?$/i;
const ROUTER = /(^|[._])(router|shared_expert_gate)(\.|$)/;
const ADAPTER = /(^|[._])lo(ra|kr)[._]/;
/** Below this the scales and the padding take more than the codes save. */
const LEAST_SIDE = 16;

/** Tells from all of a file's names what each weight is for. */
export class Structure {
  readonly #names: ReadonlySet<string>;
  /** The lists in which two numbered modules have a tensor of the same name. */
  readonly #repeated = new Set<string>();
  readonly #withExperts = new Set<string>();
  readonly #hasMainModel: boolean;

  constructor(names: Iterable<string>) {
    this.#names = new Set(names);
    const seen = new Set<string>();
    for (const name of this.#names) {
      const [, list, inside] = /^(.*?)(?:^|\.)\d+\.(.+\..+)$/s.exec(name) ?? [];
      if (list !== undefined && seen.has(`${list}\0${inside}`)) this.#repeated.add(list);
      seen.add(`${list}\0${inside}`);
      const owner = /^(.*\.)(experts|switch_mlp)\./s.exec(name)?.[1];
      if (owner) this.#withExperts.add(owner);
    }
    // CLIP's two towers are its model. Elsewhere a tower serves a model that has blocks of its own.
    this.#hasMainModel = [...this.#names].some(
      (name) => this.isInBlock(name) && !SIDE_MODELS.test(name) && !name.startsWith('text_model.'),
    );
  }

  /** The blocks inside an embedder or a head do not count. */
  isInBlock(name: string): boolean {
    const numbered = /^(.*?)(?:^|\.)\d+\./s.exec(name);
    const start = BLOCK_LIST.exec(name) ?? (numbered && this.#repeated.has(numbered[1] as string) ? numbered : null);
    return start !== null && !EMBEDDER_OR_HEAD.test(name.slice(0, start.index + start[0].length));
  }

  /** Routers and embeddings stay in float on purpose, wherever they are. */
  isLeftOnPurpose(layer: string): boolean {
    const owner = /^(.*\.)(gate|gate\.wg)$/s.exec(layer)?.[1];
    const isRouter =
      ROUTER.test(layer) ||
      (owner !== undefined &&
        (this.#withExperts.has(owner) || (/(mlp|moe)\.$/.test(owner) && !this.#names.has(`${owner}up.weight`))));
    return isRouter || (EMBEDDER_OR_HEAD.test(layer) && !MODULATION.test(layer));
  }

  treatmentOf(layer: string, features: readonly number[]): Treatment | undefined {
    const known = builtInTreatment(layer);
    if (
      known ||
      !this.isInBlock(`${layer}.weight`) ||
      this.isLeftOnPurpose(layer) ||
      Math.min(...features) < LEAST_SIDE
    )
      return known;
    // PyTorch's MultiheadAttention reads its layers' weights itself, so they cannot be swapped.
    const isRead = this.#names.has(`${layer.slice(0, layer.lastIndexOf('.'))}.in_proj_weight`);
    if (isRead || ADAPTER.test(`${layer}.`) || (this.#hasMainModel && SIDE_MODELS.test(layer))) return undefined;
    return MODULATION.test(layer) ? 'weight-only' : 'quantize';
  }
}

/** Whether a budget may take a weight of this shape from outside the blocks. */
export function isWorthABudget(shape: readonly number[]): boolean {
  return shape.length === 2 && Math.min(...shape) >= LEAST_SIDE;
}

/** As diffusers and Stability name the convolutions that have a stride of 1 and keep the image's size. */
export function keepsImageSize(layer: string): boolean {
  return /(resnets\.\d+\.conv(1|2|_shortcut)|upsamplers\.\d+\.conv|proj_(in|out)|conv_(inverted|point)|(in|out)_layers\.\d|skip_connection)$/.test(
    layer,
  );
}

/** The second layer of an MLP, in the families whose MLPs usually have a plain GELU. */
export function usuallyFollowsGelu(layer: string): boolean {
  return /\.(mlp\.(c_proj|fc2)|(ff|ff_context|ffn)\.net\.2|ffn\.2|(img|txt)_mlp\.2)$/.test(layer);
}

/** It becomes a layer whose input is a one-hot label. */
export function isClassTable(layer: string): boolean {
  return layer.endsWith('.embedding_table');
}
