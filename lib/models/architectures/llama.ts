/** Llama 2 and 3, SmolLM2, Mistral, Qwen2 and Qwen3: RMS norms, RoPE, grouped queries and a gated MLP. */
import { DqError, show, unsupported } from '../../core/errors.js';
import type { Tensor } from '../../core/tensor.js';
import type { Activation } from '../../ops/elementwise.js';
import { ropeAxis, ropeTable, yarnGain } from '../../ops/rope.js';
import type { RopeScaling } from '../../ops/rope-scaling.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayoutBuilder } from '../layout.js';
import { LANGUAGE } from '../tasks/language/index.js';
import {
  ACTIVATIONS,
  type LanguageBlock,
  type LanguageNetwork,
  positionsOf,
  type Stream,
  USUAL_WINDOW,
} from '../tasks/language/network.js';

/** Where the families differ. The numbers are transformers' defaults, for keys that a config leaves out. */
interface Family {
  positions: number;
  kvHeads?: number;
  headWidth?: number;
  /** Queries and keys get an RMS norm for each head. */
  hasHeadNorms?: boolean;
  /** Which blocks `sliding_window` applies to. */
  slides: 'none' | 'all' | 'by layer';
}

const FAMILIES: Readonly<Record<string, Family>> = {
  llama: { positions: 2048, slides: 'none' },
  mistral: { positions: 131072, kvHeads: 8, slides: 'all' },
  qwen2: { positions: 32768, kvHeads: 32, slides: 'by layer' },
  qwen3: { positions: 32768, kvHeads: 32, headWidth: 128, hasHeadNorms: true, slides: 'by layer' },
};

/** Keys that forks of these models use to change the maths, with the values that change nothing. */
const NOT_IMPLEMENTED = {
  attention_chunk_size: [],
  attention_multiplier: [],
  attn_logit_softcapping: [],
  clip_qkv: [],
  embedding_multiplier: [1],
  final_logit_softcapping: [],
  is_causal: [true],
  logits_scaling: [1],
  no_rope_layers: [],
  num_experts: [0, 1],
  num_local_experts: [0, 1],
  partial_rotary_factor: [1],
  residual_multiplier: [1],
  rope_interleaved: [false],
  use_mrope: [false],
};

interface Config {
  blocks: number;
  heads: number;
  kvHeads: number;
  /** Default: the width over the heads. */
  headWidth: number | undefined;
  hasHeadNorms: boolean;
  epsilon: number;
  activation: Activation;
  theta: number;
  scaling: RopeScaling | undefined;
  /** GGUF files give Llama 3's scaling as a divisor for each frequency. */
  divisors: readonly number[] | undefined;
  contextLength: number;
  windowOf(block: number): number | undefined;
}

function readYarn(rope: ConfigFields, originalContextLength: number, positions: number): RopeScaling {
  const factor = rope.positive('factor', positions / originalContextLength);
  const { mscale, mscale_all_dim: forAll } = rope.values;
  const usualGain =
    mscale && forAll
      ? yarnGain(factor, rope.positive('mscale')) / yarnGain(factor, rope.positive('mscale_all_dim'))
      : yarnGain(factor);
  return {
    type: 'yarn',
    factor,
    originalContextLength,
    attentionFactor: rope.positive('attention_factor', usualGain),
    betaFast: rope.positive('beta_fast', 32),
    betaSlow: rope.positive('beta_slow', 1),
    truncate: rope.flag('truncate', true),
  };
}

/** transformers 5 keeps all of it in rope_parameters, and earlier ones in rope_theta and rope_scaling. */
function readRope(fields: ConfigFields, positions: number): Pick<Config, 'theta' | 'scaling'> {
  const rope = fields.section(fields.values.rope_scaling ? 'rope_scaling' : 'rope_parameters');
  rope.allowOnly({ partial_rotary_factor: [1], mrope_section: [], full_attention: [], sliding_attention: [] });
  const key = 'original_max_position_embeddings';
  const originalContextLength = fields.count(key, rope.count(key, positions));
  const read = rope.choice<() => RopeScaling | undefined>(rope.has('rope_type') ? 'rope_type' : 'type', 'default', {
    default: () => undefined,
    linear: () => ({ type: 'linear', factor: rope.positive('factor') }),
    llama3: () => ({
      type: 'llama3',
      factor: rope.positive('factor'),
      originalContextLength,
      lowFrequencyFactor: rope.positive('low_freq_factor'),
      highFrequencyFactor: rope.positive('high_freq_factor'),
    }),
    yarn: () => readYarn(rope, originalContextLength, positions),
  });
  return { theta: rope.positive('rope_theta', fields.positive('rope_theta', 10000)), scaling: read() };
}

function readDivisors(fields: ConfigFields): Config['divisors'] {
  const divisors = fields.values.rope_freq_factors ?? undefined;
  if (
    divisors === undefined ||
    (Array.isArray(divisors) && divisors.every((each) => typeof each === 'number' && each > 0))
  )
    return divisors;
  throw fields.invalid('rope_freq_factors');
}

function readWindows(fields: ConfigFields, { slides }: Family, blocks: number): Config['windowOf'] {
  const isOn = slides === 'all' || (slides === 'by layer' && fields.flag('use_sliding_window', false));
  const window = isOn && fields.values.sliding_window !== null ? fields.count('sliding_window', 4096) : undefined;
  const types = fields.values.layer_types ?? undefined;
  if (types === undefined) {
    const first = slides === 'by layer' ? fields.count('max_window_layers', 28, 0) : 0;
    return (block) => (block >= first ? window : undefined);
  }
  if (!Array.isArray(types) || types.length !== blocks) throw fields.invalid('layer_types');
  const other = types.findIndex((type) => type !== 'full_attention' && !(type === 'sliding_attention' && window));
  if (other >= 0) throw unsupported(`${show(types[other])} in layer_types, with this model's sliding_window,`);
  return (block) => (types[block] === 'sliding_attention' ? window : undefined);
}

function readConfig(fields: ConfigFields): Config {
  const family = fields.choice('model_type', 'llama', FAMILIES);
  fields.allowOnly(NOT_IMPLEMENTED);
  const blocks = fields.count('num_hidden_layers', 32);
  const heads = fields.count('num_attention_heads', 32);
  const kvHeads =
    fields.values.num_key_value_heads === null ? heads : fields.count('num_key_value_heads', family.kvHeads ?? heads);
  if (heads % kvHeads !== 0)
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `num_key_value_heads is ${kvHeads}, which does not divide the ${heads} heads`,
    );
  const positions = fields.count('max_position_embeddings', family.positions);
  const { theta, scaling } = readRope(fields, positions);
  return {
    blocks,
    heads,
    kvHeads,
    headWidth: fields.has('head_dim') ? fields.count('head_dim') : family.headWidth,
    hasHeadNorms: family.hasHeadNorms ?? false,
    epsilon: fields.epsilon('rms_norm_eps', 1e-6),
    activation: fields.choice('hidden_act', 'silu', ACTIVATIONS),
    theta,
    scaling,
    divisors: readDivisors(fields),
    // Qwen's instructions for a longer context add YaRN, and leave max_position_embeddings as it is.
    contextLength: Math.max(
      positions,
      scaling?.type === 'yarn' ? Math.floor(scaling.factor * scaling.originalContextLength) : 0,
    ),
    windowOf: readWindows(fields, family, blocks),
  };
}

interface Activations extends Stream {
  /** The cosines and sines of the tokens' positions. */
  rope: Tensor;
  keyMask?: Tensor;
}

interface Sizes {
  width: number;
  headWidth: number;
}

function block(
  layout: LayoutBuilder,
  config: Config,
  name: string,
  index: number,
  { width, headWidth }: Sizes,
): LanguageBlock<Activations> {
  const { heads, kvHeads, epsilon, activation } = config;
  const qkv = [
    layout.linear(`${name}.self_attn.q_proj`, heads * headWidth, width),
    layout.linear(`${name}.self_attn.k_proj`, kvHeads * headWidth, width),
    layout.linear(`${name}.self_attn.v_proj`, kvHeads * headWidth, width),
  ] as const;
  const attention = layout.attention(`${name}.self_attn`, headWidth);
  const attentionOut = layout.linear(`${name}.self_attn.o_proj`, width, heads * headWidth);
  const gate = layout.linear(`${name}.mlp.gate_proj`, undefined, width);
  const up = layout.linear(`${name}.mlp.up_proj`, gate.outFeatures, width);
  const down = layout.linear(`${name}.mlp.down_proj`, width, gate.outFeatures);
  const attentionNorm = layout.rmsNorm(`${name}.input_layernorm`, width, epsilon);
  const mlpNorm = layout.rmsNorm(`${name}.post_attention_layernorm`, width, epsilon);
  const [queryNorm, keyNorm] = config.hasHeadNorms
    ? ['q_norm', 'k_norm'].map((norm) => layout.rmsNorm(`${name}.self_attn.${norm}`, headWidth, epsilon))
    : [];
  const window = config.windowOf(index);

  return {
    async run(pass, { stream, rope, keyMask }) {
      const [queries, keys, values] = await pass.linears(qkv, stream, { norm: attentionNorm });
      const turn = { table: rope, queryNorm, keyNorm };
      const dtype = await pass.dtypeFor(attentionOut);
      const mixed = await pass.attention(attention, {
        queries,
        keys,
        values,
        turn,
        causal: true,
        window,
        keyMask,
        dtype,
      });
      const addToStream = { residual: stream, out: stream };
      await pass.linear(attentionOut, mixed, addToStream);
      await pass.gatedMlp([gate, up, down], stream, { norm: mlpNorm, activation }, addToStream);
    },
  };
}

function build(layout: LayoutBuilder, config: Config): LanguageNetwork<Activations> {
  // A model that was saved without its head has no prefix.
  const prefix = layout.has('norm') ? '' : 'model.';
  const [table, head] = layout.tied(`${prefix}embed_tokens`, 'lm_head');
  const width = table.inFeatures;
  const { headWidth = Math.floor(width / config.heads), contextLength } = config;
  if (headWidth === 0 || headWidth % 2 !== 0)
    throw new DqError('DQ_SHAPE_MISMATCH', `a head is ${headWidth} wide, and RoPE needs an even width`);
  const blocks = layout.repeat(config.blocks, (index) =>
    block(layout, config, `${prefix}layers.${index}`, index, { width, headWidth }),
  );
  const finalNorm = layout.rmsNorm(`${prefix}norm`, width, config.epsilon);
  const { frequencies, gain } = ropeAxis(headWidth, config.theta, config.scaling);
  const { divisors = frequencies.map(() => 1) } = config;
  if (divisors.length !== frequencies.length)
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `RoPE has ${frequencies.length} frequencies, and ${divisors.length} factors`,
    );
  const axis = { frequencies: frequencies.map((frequency, pair) => frequency / (divisors[pair] as number)), gain };

  return {
    table,
    head,
    finalNorm,
    blocks,
    contextLength,
    windowLength: Math.min(contextLength, USUAL_WINDOW),
    addsSpecialTokens: true,
    async embed(pass, input) {
      const positions = positionsOf(input);
      const stream = pass.take('stream', [input.sequences.length, positions.length, width]);
      await pass.lookup(table, input.sequences.flat(), stream);
      const rope = await pass.upload('rope', await ropeTable([axis], positions, pass.signal));
      return { stream, rope, keyMask: input.keyMask && (await pass.upload('key mask', input.keyMask)) };
    },
    finish: (pass, { stream }) => pass.linear(head, stream, { norm: finalNorm }),
    carried: (_, { stream }) => [stream],
  };
}

export const LLAMA: Architecture<Config, LanguageNetwork> = {
  names: Object.keys(FAMILIES),
  task: LANGUAGE,
  matches: ({ model_type: type }) => typeof type === 'string' && Object.hasOwn(FAMILIES, type),
  readConfig,
  build,
};
