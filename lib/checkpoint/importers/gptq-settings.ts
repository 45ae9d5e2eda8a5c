/** The settings of GPTQ and AWQ checkpoints, as AutoGPTQ, AutoAWQ, GPTQModel, AutoRound and transformers write them. */
import { corrupt, show } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { anyValueOf, checkFields, type KnownFields } from './importer.js';

type Fields = Record<string, unknown>;

const WHAT = 'the quantization config';
const INTEGERS = ['int', 'int_sym', 'int_asym', 'rtn_int_sym', 'opt_rtn_int_sym'];

/** What a rule for some layers may say. The fields with no list say how the model was calibrated or should be run. */
const LAYER_FIELDS: KnownFields = {
  ...anyValueOf(`bits group_size sym desc_act act_group_aware static_groups damp_percent damp_auto_increment mse scale_dtype
    act_data_type act_dynamic act_sym act_group_size`),
  pack_dtype: ['int32'],
  act_bits: [16, 32],
  super_bits: [],
  super_group_size: [],
};
const SHARED_FIELDS: KnownFields = {
  ...LAYER_FIELDS,
  ...anyValueOf(`dynamic modules_to_not_convert backend exllama_config tokenizer dataset true_sequential meta lm_head model_name_or_path
    model_file_base_name model_seqlen block_name_to_quantize module_name_preceding_first_block modules_in_block_to_quantize batch_size
    pad_token_id max_input_length cache_block_outputs use_cuda_fp16 use_exllama disable_exllama`),
  // AutoRound's.
  ...anyValueOf(`extra_config autoround_version provider amp enable_minmax_tuning enable_norm_bias_tuning enable_quanted_input
    gradient_accumulate_steps iters lr minmax_lr low_gpu_mem_usage nsamples seqlen to_quant_block_names quant_block_list train_bs`),
  data_type: INTEGERS,
  // GPTQModel's rotations and quantized activations run with the model.
  rotation: [],
  activation: [],
};
const GPTQ_FORMATS = ['gptq', 'gptq_v2'];
const GPTQ_FIELDS: KnownFields = {
  ...SHARED_FIELDS,
  quant_method: ['gptq', 'auto-round', 'intel/auto-round'],
  method: ['gptq'],
  format: GPTQ_FORMATS,
  checkpoint_format: GPTQ_FORMATS,
  packing_format: ['auto_round', 'auto_round:gptqmodel', 'auto_round:auto_gptq'],
  is_marlin_format: [false],
  awq_gemm_checkpoint: [false],
};
const GEMM = ['gemm', 'GEMM'];
const AWQ_FIELDS: KnownFields = {
  ...SHARED_FIELDS,
  ...anyValueOf('w_bit q_group_size do_fuse fuse_max_seq_len modules_to_fuse'),
  quant_method: ['awq', 'auto-round'],
  method: ['awq'],
  zero_point: [true, false],
  version: GEMM,
  format: GEMM,
  checkpoint_format: GEMM,
  packing_format: ['auto_round:auto_awq'],
};

/** One grid that layers of the model may have. Anything that the settings leave out is undefined. */
export interface Grid {
  /** GPTQModel's expression for the layers that have it. */
  pattern?: string;
  bits: unknown;
  groupSize: unknown;
  isSymmetric: boolean | undefined;
}

export interface Settings {
  /** The model's own comes first. A layer's tensors show which of the others it has. */
  grids: Grid[];
  /** GPTQ's first format stores each zero point less one. GPTQModel subtracts from whole words, so that a 0 borrows. */
  zeros: 'plain' | 'less-one' | 'less-one-by-word';
}

/** Undefined if the settings do not say. */
export function namesGptq(stored: unknown): boolean | undefined {
  const { quant_method: method, method: own, packing_format: packing } = isRecord(stored) ? stored : ({} as Fields);
  const named = packing ?? method ?? own;
  return named ? !/awq$/.test(String(named)) : undefined;
}

/** GPTQModel's `dynamic` and AutoRound's `extra_config`. A rule that only excludes layers leaves them in float. */
function layerRules(fields: Fields): Fields[] {
  return (['dynamic', 'extra_config'] as const).flatMap((name) => {
    const rules = fields[name] ?? {};
    if (!isRecord(rules)) throw corrupt(`${name} in ${WHAT} must be an object, got ${show(rules)}`);
    return Object.entries(rules)
      .filter(([pattern, rule]) => !pattern.startsWith('-:') && !(isRecord(rule) && (rule.bits as number) >= 16))
      .map(([pattern, rule]) => ({
        ...checkFields(rule, { ...LAYER_FIELDS, data_type: INTEGERS }, `${name} in ${WHAT}`),
        pattern: name === 'dynamic' ? pattern.replace(/^\+:/, '') : undefined,
      }));
  });
}

function zerosOf(fields: Fields): Settings['zeros'] {
  if (String(fields.quant_method).endsWith('auto-round')) {
    const packing = String(fields.packing_format ?? fields.backend ?? 'auto_round:auto_gptq');
    return /gptq/.test(packing) && !/gptqmodel/.test(packing) ? 'less-one' : 'plain';
  }
  if ((fields.checkpoint_format ?? fields.format) === 'gptq_v2') return 'plain';
  const writers = JSON.stringify(isRecord(fields.meta) ? (fields.meta.quantizer ?? '') : '');
  return fields.method || /gptqmodel/i.test(writers) ? 'less-one-by-word' : 'less-one';
}

export function checkSettings(stored: unknown, isGptq: boolean): Settings {
  const known = isGptq ? GPTQ_FIELDS : AWQ_FIELDS;
  // The scheme's name comes first, since it explains any other field that is not known.
  if (isRecord(stored))
    checkFields({ quant_method: stored.quant_method ?? null, method: stored.method ?? null }, known, WHAT);
  const fields = checkFields(stored, known, WHAT);
  const grids = [{}, ...layerRules(fields)].map((rule: Fields) => {
    const sym = rule.sym ?? fields.sym ?? (fields.zero_point === false ? true : undefined);
    return {
      pattern: rule.pattern as string | undefined,
      bits: rule.bits ?? fields.bits ?? fields.w_bit,
      groupSize: rule.group_size ?? fields.group_size ?? fields.q_group_size,
      isSymmetric: typeof sym === 'boolean' ? sym : undefined,
    };
  });
  return { grids, zeros: isGptq ? zerosOf(fields) : 'plain' };
}
