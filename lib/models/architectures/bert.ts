/** BERT, RoBERTa and XLM-RoBERTa: learned positions, attention both ways, and a layer norm after each residual. */
import { DqError } from '../../core/errors.js';
import type { Activation } from '../../ops/elementwise.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayoutBuilder, NormRef } from '../layout.js';
import { ENCODER } from '../tasks/encoder/index.js';
import type { EncoderNetwork } from '../tasks/encoder/network.js';
import { ACTIVATIONS, positionsOf } from '../tasks/language/network.js';

const NAMES = ['bert', 'roberta', 'xlm-roberta'];

interface Config {
  blocks: number;
  heads: number;
  epsilon: number;
  activation: Activation;
  /** RoBERTa's positions start after its padding token's id. */
  firstPosition: number;
}

/** The defaults are those of transformers. */
function readConfig(fields: ConfigFields): Config {
  fields.allowOnly({ add_cross_attention: [false], is_decoder: [false], position_embedding_type: ['absolute'] });
  return {
    blocks: fields.count('num_hidden_layers', 12),
    heads: fields.count('num_attention_heads', 12),
    epsilon: fields.epsilon('layer_norm_eps', 1e-12),
    activation: fields.choice('hidden_act', 'gelu', ACTIVATIONS),
    firstPosition: fields.values.model_type === 'bert' ? 0 : fields.count('pad_token_id', 1, 0) + 1,
  };
}

/** The first checkpoints have TensorFlow's names. */
function layerNorm(layout: LayoutBuilder, name: string, width: number, epsilon: number): NormRef {
  if (layout.has(name)) return layout.layerNorm(name, width, epsilon);
  return { epsilon, weight: layout.tensor(`${name}.gamma`, [width]), bias: layout.tensor(`${name}.beta`, [width]) };
}

function block(layout: LayoutBuilder, config: Config, name: string, width: number): EncoderNetwork['blocks'][number] {
  const { epsilon, activation } = config;
  const qkv = [
    layout.linear(`${name}.attention.self.query`, width, width),
    layout.linear(`${name}.attention.self.key`, width, width),
    layout.linear(`${name}.attention.self.value`, width, width),
  ] as const;
  const attention = layout.attention(`${name}.attention`, width / config.heads);
  const attentionOut = layout.linear(`${name}.attention.output.dense`, width, width);
  const mlpIn = layout.linear(`${name}.intermediate.dense`, undefined, width);
  const mlpOut = layout.linear(`${name}.output.dense`, width, mlpIn.outFeatures);
  const attentionNorm = layerNorm(layout, `${name}.attention.output.LayerNorm`, width, epsilon);
  const mlpNorm = layerNorm(layout, `${name}.output.LayerNorm`, width, epsilon);

  return {
    async run(pass, { stream }) {
      const [queries, keys, values] = await pass.linears(qkv, stream);
      const mixed = await pass.attention(attention, { queries, keys, values });
      await pass.linear(attentionOut, mixed, { residual: stream, out: stream });
      await pass.normalise(stream, attentionNorm);
      const hidden = await pass.linear(mlpIn, stream, { activation });
      await pass.linear(mlpOut, hidden, { residual: stream, out: stream });
      await pass.normalise(stream, mlpNorm);
    },
  };
}

function build(layout: LayoutBuilder, config: Config): EncoderNetwork {
  // A model that was saved with a head has a prefix.
  const prefix = ['bert.', 'roberta.'].find((own) => layout.has(`${own}embeddings.word_embeddings`)) ?? '';
  const table = layout.linear(`${prefix}embeddings.word_embeddings`, undefined, undefined);
  const width = table.inFeatures;
  if (width % config.heads !== 0)
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `num_attention_heads is ${config.heads}, which does not divide the width of ${width}`,
    );
  const positions = layout.linear(`${prefix}embeddings.position_embeddings`, undefined, width);
  const types = layout.linear(`${prefix}embeddings.token_type_embeddings`, undefined, width);
  const norm = layerNorm(layout, `${prefix}embeddings.LayerNorm`, width, config.epsilon);
  const blocks = layout.repeat(config.blocks, (index) =>
    block(layout, config, `${prefix}encoder.layer.${index}`, width),
  );

  return {
    table,
    blocks,
    contextLength: positions.outFeatures - config.firstPosition,
    async embed(pass, input) {
      const own = positionsOf(input).map((position) => config.firstPosition + position);
      const stream = pass.take('stream', [input.sequences.length, own.length, width]);
      const ids = input.sequences.flat();
      await pass.lookup(table, ids, stream);
      await pass.lookup(types, new Uint32Array(ids.length), stream, true);
      await pass.lookup(
        positions,
        input.sequences.flatMap(() => own),
        stream,
        true,
      );
      await pass.normalise(stream, norm);
      return { stream };
    },
    finish: async (_, { stream }) => stream,
    carried: (_, { stream }) => [stream],
  };
}

export const BERT: Architecture<Config, EncoderNetwork> = {
  names: NAMES,
  task: ENCODER,
  matches: ({ model_type: type }) => NAMES.includes(type as string),
  readConfig,
  build,
};
