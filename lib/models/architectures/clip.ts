/** CLIP's text model: learned positions and causal attention. The token that ends a text stands for all of it. */
import { DqError } from '../../core/errors.js';
import type { AnyActivation } from '../../ops/elementwise.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayerRef, LayoutBuilder } from '../layout.js';
import { ANY_ACTIVATIONS, positionsOf } from '../tasks/language/network.js';
import { POOLING } from '../tasks/pipeline/index.js';
import type { PoolingNetwork } from '../tasks/pipeline/pooling.js';

/** The first configs give this id, which is wrong. There the end token is the one with the highest. */
const OLD_END_ID = 2;

interface Config {
  blocks: number;
  width: number;
  headWidth: number;
  epsilon: number;
  activation: AnyActivation;
  endId: number;
}

function readConfig(fields: ConfigFields): Config {
  const width = fields.count('hidden_size', 512);
  const heads = fields.count('num_attention_heads', 8);
  if (width % heads !== 0)
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `num_attention_heads is ${heads}, which does not divide the width of ${width}`,
    );
  return {
    blocks: fields.count('num_hidden_layers', 12),
    width,
    headWidth: width / heads,
    epsilon: fields.epsilon('layer_norm_eps', 1e-5),
    activation: fields.choice('hidden_act', 'quick_gelu', ANY_ACTIVATIONS),
    endId: fields.count('eos_token_id', 49407, 0),
  };
}

function block(
  layout: LayoutBuilder,
  { width, headWidth, epsilon, activation }: Config,
  name: string,
): PoolingNetwork['blocks'][number] {
  const square = (layer: string): LayerRef => layout.linear(`${name}.self_attn.${layer}`, width, width);
  const qkv = [square('q_proj'), square('k_proj'), square('v_proj')] as const;
  const attention = layout.attention(`${name}.self_attn`, headWidth);
  const attentionOut = square('out_proj');
  const up = layout.linear(`${name}.mlp.fc1`, undefined, width);
  const down = layout.linear(`${name}.mlp.fc2`, width, up.outFeatures);
  const attentionNorm = layout.layerNorm(`${name}.layer_norm1`, width, epsilon);
  const mlpNorm = layout.layerNorm(`${name}.layer_norm2`, width, epsilon);

  return {
    async run(pass, { stream }) {
      const [queries, keys, values] = await pass.linears(qkv, stream, { norm: attentionNorm });
      const mixed = await pass.attention(attention, { queries, keys, values, causal: true });
      await pass.linear(attentionOut, mixed, { residual: stream, out: stream });
      const hidden = await pass.activated(up, stream, { norm: mlpNorm, activation });
      await pass.linear(down, hidden, { residual: stream, out: stream });
    },
  };
}

function build(layout: LayoutBuilder, config: Config): PoolingNetwork {
  const { width, endId } = config;
  // transformers 5 saves the model without this prefix.
  const prefix = layout.has('text_model.final_layer_norm') ? 'text_model.' : '';
  const table = layout.linear(`${prefix}embeddings.token_embedding`, undefined, width);
  const positions = layout.linear(`${prefix}embeddings.position_embedding`, undefined, width);
  const finalNorm = layout.layerNorm(`${prefix}final_layer_norm`, width, config.epsilon);

  return {
    table,
    contextLength: positions.outFeatures,
    blocks: layout.repeat(config.blocks, (index) => block(layout, config, `${prefix}encoder.layers.${index}`)),
    async embed(pass, input) {
      const own = positionsOf(input);
      const stream = pass.take('stream', [input.sequences.length, own.length, width]);
      await pass.lookup(table, input.sequences.flat(), stream);
      await pass.lookup(
        positions,
        input.sequences.flatMap(() => own),
        stream,
        true,
      );
      return { stream };
    },
    async finish(pass, { stream }) {
      await pass.normalise(stream, finalNorm);
      return stream;
    },
    carried: (_, { stream }) => [stream],
    pooledPlace: (ids) => Math.max(ids.indexOf(endId === OLD_END_ID ? Math.max(...ids) : endId), 0),
  };
}

export const CLIP: Architecture<Config, PoolingNetwork> = {
  names: ['clip_text_model'],
  task: POOLING,
  matches: (config) => config.model_type === 'clip_text_model',
  readConfig,
  build,
};
