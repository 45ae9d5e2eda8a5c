/** The encoders of T5 and UMT5: no positions, but a learned bias on attention for each distance between two tokens. */
import { Tensor, viewOf } from '../../core/tensor.js';
import type { AnyActivation } from '../../ops/elementwise.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayerRef, LayoutBuilder } from '../layout.js';
import type { Pass } from '../pass.js';
import { ENCODER } from '../tasks/encoder/index.js';
import type { EncoderNetwork } from '../tasks/encoder/network.js';
import { ANY_ACTIVATIONS, type Stream } from '../tasks/language/network.js';

const NAMES = ['t5', 'mt5', 'umt5'];
/** Any length runs, and this is what the models were trained on. */
const CONTEXT_LENGTH = 512;

interface Config {
  blocks: number;
  heads: number;
  headWidth: number;
  epsilon: number;
  activation: AnyActivation;
  isGated: boolean;
  buckets: number;
  farthest: number;
  /** T5 has one table of biases, and UMT5 one in each block. */
  sharesBias: boolean;
}

/** By `feed_forward_proj`, in which a gated GELU is the one with tanh. */
const MLPS: Readonly<Record<string, Pick<Config, 'activation' | 'isGated'>>> = Object.fromEntries(
  Object.entries(ANY_ACTIVATIONS).flatMap(([name, activation]) => [
    [name, { activation, isGated: false }],
    [`gated-${name}`, { activation: name === 'gelu' ? 'gelu-tanh' : activation, isGated: true }],
  ]),
);

function readConfig(fields: ConfigFields): Config {
  const isFirstT5 = fields.values.model_type === 't5';
  const buckets = fields.count('relative_attention_num_buckets', 32, 4);
  return {
    blocks: fields.count('num_layers', isFirstT5 ? 6 : 8),
    heads: fields.count('num_heads', isFirstT5 ? 8 : 6),
    headWidth: fields.count('d_kv', 64),
    epsilon: fields.epsilon('layer_norm_epsilon', 1e-6),
    ...fields.choice('feed_forward_proj', isFirstT5 ? 'relu' : 'gated-gelu', MLPS),
    buckets,
    farthest: fields.count('relative_attention_max_distance', 128, (buckets >> 2) + 1),
    sharesBias: fields.values.model_type !== 'umt5',
  };
}

/** Near distances have a bucket each, and far ones share them on a logarithmic scale. */
function bucketOf(distance: number, { buckets, farthest }: Config): number {
  const half = buckets >> 1;
  const exact = half >> 1;
  const size = Math.abs(distance);
  // Rounded as in transformers, since some distances lie exactly on the edge of a bucket.
  const share = Math.fround(Math.fround(Math.log(Math.fround(size / exact))) / Math.fround(Math.log(farthest / exact)));
  const far = Math.min(exact + Math.trunc(Math.fround(share * (half - exact))), half - 1);
  return (distance > 0 ? half : 0) + (size < exact ? size : far);
}

/** [heads, 2 * tokens]: the bias of each distance from a query to a key, starting at 1 - tokens. */
function biasLines({ data }: Tensor, tokens: number, config: Config): Tensor {
  const lines = Tensor.zeros([config.heads, 2 * tokens]);
  for (let place = 0; place < 2 * tokens; place++) {
    const row = bucketOf(place + 1 - tokens, config) * config.heads;
    for (let head = 0; head < config.heads; head++) lines.data[head * 2 * tokens + place] = data[row + head] as number;
  }
  return lines;
}

/** [1, heads, tokens, tokens]. Repeats of a line, read in rows that are one shorter, move along it by one in each row. */
async function spreadBias(pass: Pass, lines: Tensor): Promise<Tensor> {
  const [heads = 0, length = 0] = lines.shape;
  const tokens = length / 2;
  const each = tokens * length;
  const repeats = await pass.rearrange(
    lines,
    [
      [heads, length],
      [tokens, 0],
      [length, 1],
    ],
    'repeated lines',
    [heads * each],
  );
  const skewed = viewOf(repeats, tokens - 1, [heads * each - (tokens - 1)]);
  return pass.rearrange(
    skewed,
    [
      [heads, each],
      [tokens, length - 1],
      [tokens, 1],
    ],
    'bias',
    [1, heads, tokens, tokens],
  );
}

interface Activations extends Stream {
  /** One for each table. */
  lines: Tensor[];
  /** If all blocks share it. */
  bias: Tensor | undefined;
}

function block(
  layout: LayoutBuilder,
  config: Config,
  index: number,
  width: number,
): EncoderNetwork<Activations>['blocks'][number] {
  const { heads, headWidth, epsilon, activation } = config;
  const name = `encoder.block.${index}.layer`;
  const projection = (layer: string): LayerRef =>
    layout.linear(`${name}.0.SelfAttention.${layer}`, heads * headWidth, width);
  const qkv = [projection('q'), projection('k'), projection('v')] as const;
  const attention = layout.attention(`${name}.0.SelfAttention`, headWidth);
  const attentionOut = layout.linear(`${name}.0.SelfAttention.o`, width, heads * headWidth);
  const first = layout.linear(`${name}.1.DenseReluDense.${config.isGated ? 'wi_0' : 'wi'}`, undefined, width);
  const up = config.isGated ? layout.linear(`${name}.1.DenseReluDense.wi_1`, first.outFeatures, width) : undefined;
  const down = layout.linear(`${name}.1.DenseReluDense.wo`, width, first.outFeatures);
  const attentionNorm = layout.rmsNorm(`${name}.0.layer_norm`, width, epsilon);
  const mlpInput = { norm: layout.rmsNorm(`${name}.1.layer_norm`, width, epsilon), activation };

  return {
    async run(pass, { stream, lines, bias: shared }) {
      const bias = shared ?? (await spreadBias(pass, lines[index] as Tensor));
      const [queries, keys, values] = await pass.linears(qkv, stream, { norm: attentionNorm });
      const dtype = await pass.dtypeFor(attentionOut);
      const mixed = await pass.attention(attention, { queries, keys, values, bias, scale: 1, dtype });
      const addToStream = { residual: stream, out: stream };
      await pass.linear(attentionOut, mixed, addToStream);
      if (up) await pass.gatedMlp([first, up, down], stream, mlpInput, addToStream);
      else await pass.linear(down, await pass.activated(first, stream, mlpInput), addToStream);
    },
  };
}

function build(layout: LayoutBuilder, config: Config): EncoderNetwork<Activations> {
  const table = layout.linear(layout.has('shared') ? 'shared' : 'encoder.embed_tokens', undefined, undefined);
  const width = table.inFeatures;
  const blocks = layout.repeat(config.blocks, (index) => block(layout, config, index, width));
  const biases = Array.from({ length: config.sharesBias ? 1 : blocks.length }, (_, index) =>
    layout.floats(`encoder.block.${index}.layer.0.SelfAttention.relative_attention_bias.weight`, [
      config.buckets,
      config.heads,
    ]),
  );
  const finalNorm = layout.rmsNorm('encoder.final_layer_norm', width, config.epsilon);

  return {
    table,
    blocks,
    contextLength: CONTEXT_LENGTH,
    refusesSpans: true,
    async embed(pass, { sequences }) {
      const tokens = sequences[0]?.length ?? 0;
      const stream = pass.take('stream', [sequences.length, tokens, width]);
      await pass.lookup(table, sequences.flat(), stream);
      const lines: Tensor[] = [];
      for (const own of biases) lines.push(await pass.upload(own.name, biasLines(pass.onHost(own), tokens, config)));
      return { stream, lines, bias: config.sharesBias ? await spreadBias(pass, lines[0] as Tensor) : undefined };
    },
    async finish(pass, { stream }) {
      await pass.normalise(stream, finalNorm);
      return stream;
    },
    carried: (_, { stream }) => [stream],
  };
}

export const T5: Architecture<Config, EncoderNetwork> = {
  names: NAMES,
  task: ENCODER,
  matches: ({ model_type: type }) => NAMES.includes(type as string),
  isPart: ({ architectures }) => !String(architectures).endsWith('EncoderModel'),
  readConfig,
  build,
};
