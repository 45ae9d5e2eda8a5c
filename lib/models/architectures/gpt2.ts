/** GPT-2: learned positions, layer norms, and one layer for the queries, keys and values. */
import { DqError } from '../../core/errors.js';
import type { Activation } from '../../ops/elementwise.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayoutBuilder } from '../layout.js';
import { LANGUAGE } from '../tasks/language/index.js';
import { ACTIVATIONS, type LanguageBlock, type LanguageNetwork, positionsOf } from '../tasks/language/network.js';

interface Config {
  blocks: number;
  heads: number;
  epsilon: number;
  activation: Activation;
  scalesByWidth: boolean;
  scalesByDepth: boolean;
}

/** The defaults are those of transformers. */
function readConfig(fields: ConfigFields): Config {
  fields.allowOnly({ add_cross_attention: [false] });
  return {
    blocks: fields.count('n_layer', 12),
    heads: fields.count('n_head', 12),
    epsilon: fields.epsilon('layer_norm_epsilon', 1e-5),
    activation: fields.choice('activation_function', 'gelu_new', ACTIVATIONS),
    scalesByWidth: fields.values.scale_attn_weights !== false,
    scalesByDepth: Boolean(fields.values.scale_attn_by_inverse_layer_idx),
  };
}

function block(layout: LayoutBuilder, config: Config, name: string, index: number, width: number): LanguageBlock {
  const { epsilon, activation } = config;
  const form = { transposed: 'conv1d' } as const;
  const qkv = layout.linear(`${name}.attn.c_attn`, 3 * width, width, form);
  const attention = layout.attention(`${name}.attn`, width / config.heads);
  const attentionOut = layout.linear(`${name}.attn.c_proj`, width, width, form);
  const mlpIn = layout.linear(`${name}.mlp.c_fc`, undefined, width, form);
  const mlpOut = layout.linear(`${name}.mlp.c_proj`, width, mlpIn.outFeatures, form);
  const attentionNorm = layout.layerNorm(`${name}.ln_1`, width, epsilon);
  const mlpNorm = layout.layerNorm(`${name}.ln_2`, width, epsilon);
  const scale = (config.scalesByWidth ? attention.headWidth ** -0.5 : 1) / (config.scalesByDepth ? index + 1 : 1);

  return {
    async run(pass, { stream }) {
      const of = await pass.linear(qkv, stream, { norm: attentionNorm });
      const mixed = await pass.attention(attention, {
        queries: { of, first: 0, count: width },
        keys: { of, first: width, count: width },
        values: { of, first: 2 * width, count: width },
        scale,
        causal: true,
      });
      await pass.linear(attentionOut, mixed, { residual: stream, out: stream });
      const hidden = await pass.linear(mlpIn, stream, { norm: mlpNorm, activation });
      await pass.linear(mlpOut, hidden, { residual: stream, out: stream });
    },
  };
}

function build(layout: LayoutBuilder, config: Config): LanguageNetwork {
  const prefix = layout.has('transformer.wpe') ? 'transformer.' : '';
  const [table, head] = layout.tied(`${prefix}wte`, 'lm_head');
  const width = table.inFeatures;
  if (width % config.heads !== 0)
    throw new DqError('DQ_SHAPE_MISMATCH', `n_head is ${config.heads}, which does not divide the width of ${width}`);
  const positions = layout.linear(`${prefix}wpe`, undefined, width);
  const blocks = layout.repeat(config.blocks, (index) => block(layout, config, `${prefix}h.${index}`, index, width));
  const finalNorm = layout.layerNorm(`${prefix}ln_f`, width, config.epsilon);

  return {
    table,
    head,
    blocks,
    contextLength: positions.outFeatures,
    // Shorter windows would leave its later positions out of calibration and training.
    windowLength: positions.outFeatures,
    addsSpecialTokens: false,
    async embed(pass, input) {
      const stream = pass.take('stream', [input.sequences.length, input.sequences[0]?.length ?? 0, width]);
      await pass.lookup(table, input.sequences.flat(), stream);
      await pass.lookup(
        positions,
        input.sequences.flatMap(() => positionsOf(input)),
        stream,
        true,
      );
      return { stream };
    },
    finish: (pass, { stream }) => pass.linear(head, stream, { norm: finalNorm }),
    carried: (_, { stream }) => [stream],
  };
}

export const GPT2: Architecture<Config, LanguageNetwork> = {
  names: ['gpt2'],
  task: LANGUAGE,
  matches: (config) => config.model_type === 'gpt2',
  readConfig,
  build,
};
