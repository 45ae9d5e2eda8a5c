/** Phi-1.5 and Phi-2, as the example of docs/internals/adding-a-model.md. test/models/new-architecture.test.ts runs it. */

import type { Tensor } from '../lib/core/tensor.js';
import type { Architecture } from '../lib/models/architecture.js';
import type { ConfigFields } from '../lib/models/config-fields.js';
import type { LayoutBuilder } from '../lib/models/layout.js';
import { LANGUAGE } from '../lib/models/tasks/language/index.js';
import { ACTIVATIONS, type LanguageNetwork, positionsOf, USUAL_WINDOW } from '../lib/models/tasks/language/network.js';
import type { Activation } from '../lib/ops/elementwise.js';
import { ropeAxis, ropeTable } from '../lib/ops/rope.js';

interface Config {
  blocks: number;
  heads: number;
  contextLength: number;
  epsilon: number;
  activation: Activation;
  theta: number;
  turnedShare: number;
}

type Phi = LanguageNetwork<{ stream: Tensor; rope: Tensor }>;

function readConfig(fields: ConfigFields): Config {
  fields.allowOnly({ qk_layernorm: [false], rope_scaling: [] });
  const rope = fields.section('rope_parameters');
  rope.allowOnly({ rope_type: ['default'] });
  return {
    blocks: fields.count('num_hidden_layers', 24),
    heads: fields.count('num_attention_heads', 32),
    contextLength: fields.count('max_position_embeddings', 2048),
    epsilon: fields.epsilon('layer_norm_eps', 1e-5),
    activation: fields.choice('hidden_act', 'gelu_new', ACTIVATIONS),
    theta: rope.positive('rope_theta', fields.positive('rope_theta', 10000)),
    turnedShare: rope.positive('partial_rotary_factor', fields.positive('partial_rotary_factor', 0.5)),
  };
}

function build(layout: LayoutBuilder, config: Config): Phi {
  const { contextLength, epsilon, activation } = config;
  const [table, head] = layout.tied('model.embed_tokens', 'lm_head');
  const width = table.inFeatures;
  const headWidth = width / config.heads;

  const blocks = layout.repeat<Phi['blocks'][number]>(config.blocks, (index) => {
    const name = `model.layers.${index}`;
    const norm = layout.layerNorm(`${name}.input_layernorm`, width, epsilon);
    const q = layout.linear(`${name}.self_attn.q_proj`, width, width);
    const k = layout.linear(`${name}.self_attn.k_proj`, width, width);
    const v = layout.linear(`${name}.self_attn.v_proj`, width, width);
    const attention = layout.attention(`${name}.self_attn`, headWidth);
    const dense = layout.linear(`${name}.self_attn.dense`, width, width);
    const fc1 = layout.linear(`${name}.mlp.fc1`, undefined, width);
    const fc2 = layout.linear(`${name}.mlp.fc2`, width, fc1.outFeatures);
    return {
      async run(pass, { stream, rope }) {
        // Attention and the MLP both read the block's input, so neither is added until both have.
        const [queries, keys, values] = await pass.linears([q, k, v], stream, { norm });
        const hidden = await pass.linear(fc1, stream, { norm, activation });
        for (const each of [queries, keys]) await pass.ops.rope({ values: each, headWidth, table: rope });
        const mixed = await pass.attention(attention, { queries, keys, values, causal: true });
        await pass.linear(dense, mixed, { residual: stream, out: stream });
        await pass.linear(fc2, hidden, { residual: stream, out: stream });
      },
    };
  });

  const finalNorm = layout.layerNorm('model.final_layernorm', width, epsilon);
  const axis = ropeAxis(Math.floor(headWidth * config.turnedShare), config.theta);
  return {
    table,
    head,
    blocks,
    contextLength,
    windowLength: Math.min(contextLength, USUAL_WINDOW),
    addsSpecialTokens: true,
    async embed(pass, input) {
      const positions = positionsOf(input);
      const stream = pass.take('stream', [input.sequences.length, positions.length, width]);
      await pass.lookup(table, input.sequences.flat(), stream);
      return { stream, rope: await pass.upload('rope', await ropeTable([axis], positions)) };
    },
    finish: (pass, { stream }) => pass.linear(head, stream, { norm: finalNorm }),
    carried: (_, { stream }) => [stream],
  };
}

export const PHI: Architecture<Config, LanguageNetwork> = {
  names: ['phi'],
  task: LANGUAGE,
  matches: (config) => config.model_type === 'phi',
  readConfig,
  build,
};
