/** diffusers' class-conditional DiT: patches as tokens, and blocks that the time and the label modulate. */
import { unsupported } from '../../core/errors.js';
import { Tensor, viewOf } from '../../core/tensor.js';
import type { Activation } from '../../ops/elementwise.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayerRef, LayoutBuilder } from '../layout.js';
import type { Pass } from '../pass.js';
import { DIFFUSION } from '../tasks/diffusion/index.js';
import { checkSide, type DiffusionNetwork, timeFeatures } from '../tasks/diffusion/network.js';
import { presetsFor } from '../tasks/diffusion/presets.js';
import { PLAIN_NORM } from '../tasks/pipeline/denoiser.js';

const TIME_FEATURES = 256;

/** The values that are implemented. From the fourth key on they are the older Transformer2DModel's. */
const IMPLEMENTED = {
  attention_bias: [true, false],
  norm_elementwise_affine: [true, false],
  norm_type: ['ada_norm_zero'],
  attention_type: ['default'],
  caption_channels: [],
  cross_attention_dim: [],
  double_self_attention: [false],
  interpolation_scale: [1],
  num_vector_embeds: [],
  only_cross_attention: [false],
  use_additional_conditions: [false],
  use_linear_projection: [false],
};

interface Config {
  blocks: number;
  headWidth: number;
  width: number;
  inChannels: number;
  outChannels: number;
  patchSize: number;
  /** Patches along a side. */
  grid: number;
  classes: number;
  activation: Activation;
  mlpEpsilon: number;
  mlpNormIsAffine: boolean;
  name: unknown;
}

function readConfig(fields: ConfigFields): Config {
  fields.allowOnly(IMPLEMENTED);
  const headWidth = fields.count('attention_head_dim', 72);
  const width = headWidth * fields.count('num_attention_heads', 16);
  const inChannels = fields.count('in_channels', 4);
  const side = checkSide(fields.count('sample_size', 32));
  const patchSize = fields.count('patch_size', 2);
  if (side % patchSize !== 0) throw unsupported(`a sample_size of ${side} with a patch_size of ${patchSize}`);
  if (width % 4 !== 0) throw unsupported(`a width of ${width}, which is no multiple of 4,`);
  return {
    blocks: fields.count('num_layers', 28),
    headWidth,
    width,
    inChannels,
    outChannels: fields.count('out_channels', inChannels),
    patchSize,
    grid: side / patchSize,
    classes: fields.count('num_embeds_ada_norm', 1000),
    activation: fields.choice<Activation>('activation_fn', 'gelu-approximate', {
      'gelu-approximate': 'gelu-tanh',
      gelu: 'gelu',
    }),
    mlpEpsilon: fields.epsilon('norm_eps', 1e-5),
    mlpNormIsAffine: fields.flag('norm_elementwise_affine', false),
    name: fields.values._name_or_path,
  };
}

interface Activations {
  /** [batch, tokens, width] */
  stream: Tensor;
  time: Tensor;
  /** The labels, one-hot. */
  labels: Tensor;
  /** The head's shift and scale, which come from the first block's condition. */
  final?: Tensor[];
}

/** Each patch's column is in the first half, and its row in the second. */
function positionTable({ grid, width }: Config): Tensor {
  const table = Tensor.zeros([grid * grid, width]);
  const quarter = width / 4;
  for (let token = 0; token < grid * grid; token++) {
    for (const [half, position] of [token % grid, Math.floor(token / grid)].entries()) {
      for (let index = 0, at = token * width + 2 * half * quarter; index < quarter; index++, at++) {
        const angle = position * 10000 ** (-index / quarter);
        table.data[at] = Math.sin(angle);
        table.data[at + quarter] = Math.cos(angle);
      }
    }
  }
  return table;
}

function oneHot(labels: readonly number[], choices: number): Tensor {
  const rows = Tensor.zeros([labels.length, choices]);
  for (const [row, label] of labels.entries()) rows.data[row * choices + label] = 1;
  return rows;
}

/** Runs a layer whose result is several rows of `width` for each sample, and returns each as [batch, 1, width]. */
async function modulations(pass: Pass, layer: LayerRef, condition: Tensor): Promise<Tensor[]> {
  const [batch = 0, width = 0] = condition.shape;
  const parts = layer.outFeatures / width;
  const axes = [
    [parts, width],
    [batch, parts * width],
    [width, 1],
  ] as const;
  const apart = await pass.rearrange(await pass.linear(layer, condition), axes, `parts of ${layer.slot}`, [
    parts,
    batch,
    width,
  ]);
  return Array.from({ length: parts }, (_, part) => viewOf(apart, part * batch * width, [batch, 1, width]));
}

function block(
  layout: LayoutBuilder,
  config: Config,
  index: number,
  finalModulation: LayerRef,
): DiffusionNetwork<Activations>['blocks'][number] {
  const { width, activation, mlpEpsilon } = config;
  const name = `transformer_blocks.${index}`;
  const embedding = { treatment: 'embedding' } as const;
  const label = layout.linear(`${name}.norm1.emb.class_embedder.embedding_table`, width, config.classes + 1, {
    ...embedding,
    transposed: true,
  });
  const timeIn = layout.linear(`${name}.norm1.emb.timestep_embedder.linear_1`, width, TIME_FEATURES, embedding);
  const timeOut = layout.linear(`${name}.norm1.emb.timestep_embedder.linear_2`, width, width, embedding);
  const modulation = layout.linear(`${name}.norm1.linear`, 6 * width, width, { treatment: 'weight-only' });
  const square = (layer: string): LayerRef => layout.linear(`${name}.attn1.${layer}`, width, width);
  const qkv = [square('to_q'), square('to_k'), square('to_v')] as const;
  const attention = layout.attention(`${name}.attn1`, config.headWidth, true);
  const attentionOut = square('to_out.0');
  const mlpIn = layout.linear(`${name}.ff.net.0.proj`, undefined, width);
  const mlpOut = layout.linear(`${name}.ff.net.2`, width, mlpIn.outFeatures);
  const mlpNorm = config.mlpNormIsAffine
    ? layout.layerNorm(`${name}.norm3`, width, mlpEpsilon)
    : { epsilon: mlpEpsilon };

  return {
    async run(pass, activations) {
      const { stream, time, labels } = activations;
      const residual = await pass.linear(label, labels);
      const condition = await pass.linear(timeOut, await pass.linear(timeIn, time, { activation: 'silu' }), {
        residual,
      });
      await pass.ops.elementwise({ input: condition, activation: 'silu', out: condition });
      if (index === 0) activations.final = await modulations(pass, finalModulation, condition);
      const [shift, scale, gate, mlpShift, mlpScale, mlpGate] = await modulations(pass, modulation, condition);

      const [queries, keys, values] = await pass.linears(qkv, stream, {
        norm: PLAIN_NORM,
        modulation: { shift, scale },
      });
      const mixed = await pass.attention(attention, { queries, keys, values });
      await pass.linear(attentionOut, mixed, { gate, residual: stream, out: stream });
      const hidden = await pass.linear(mlpIn, stream, {
        norm: mlpNorm,
        modulation: { shift: mlpShift, scale: mlpScale },
        activation,
      });
      await pass.linear(mlpOut, hidden, { gate: mlpGate, residual: stream, out: stream });
    },
  };
}

function build(layout: LayoutBuilder, config: Config): DiffusionNetwork<Activations> {
  const { width, inChannels, outChannels, patchSize, grid, classes, name } = config;
  const side = grid * patchSize;
  const tokens = grid * grid;
  const patchLength = patchSize * patchSize * outChannels;
  const biased = { needsBias: true };
  const patches = layout.flattened('pos_embed.proj', [width, inChannels, patchSize, patchSize], biased);
  const positions = layout.constant('pos_embed.pos_embed', () => positionTable(config));
  const finalModulation = layout.linear('proj_out_1', 2 * width, width, biased);
  const head = layout.linear('proj_out_2', patchLength, width, biased);

  return {
    name,
    classes,
    tokens,
    outChannels,
    sampleShape: [inChannels, side, side],
    presets: presetsFor({ iterations: 600, blockIterations: 300, batchSize: 16, tokens: 2 ** 17 }),
    blocks: layout.repeat(config.blocks, (index) => block(layout, config, index, finalModulation)),
    async embed(pass, { x, timesteps, labels }) {
      const batch = labels.length;
      const samples = x.shape[0] as number;
      const asPatches = [
        [batch / samples, 0],
        [samples, inChannels * side * side],
        [grid, patchSize * side],
        [grid, patchSize],
        [inChannels, side * side],
        [patchSize, side],
        [patchSize, 1],
      ] as const;
      const rows = await pass.rearrange(x, asPatches, 'patches', [batch, tokens, patches.inFeatures]);
      const repeated = [
        [batch, 0],
        [tokens, width],
        [width, 1],
      ] as const;
      const stream = await pass.rearrange(pass.tensor(positions), repeated, 'stream', [batch, tokens, width]);
      return {
        stream: await pass.linear(patches, rows, { residual: stream, out: stream }),
        time: await pass.upload('time', timeFeatures(timesteps, TIME_FEATURES, 1, true)),
        labels: await pass.upload('labels', oneHot(labels, classes + 1)),
      };
    },
    async finish(pass, { stream, final: [shift, scale] = [] }, channels = inChannels) {
      const batch = stream.shape[0] as number;
      const out = await pass.linear(head, stream, { norm: PLAIN_NORM, modulation: { shift, scale } });
      const asImage = [
        [batch, tokens * patchLength],
        [channels, 1],
        [grid, grid * patchLength],
        [patchSize, patchSize * outChannels],
        [grid, patchLength],
        [patchSize, outChannels],
      ] as const;
      return pass.rearrange(out, asImage, 'image', [batch, channels, side, side]);
    },
    carried: (_, { stream }) => [stream],
  };
}

export const DIT: Architecture<Config, DiffusionNetwork> = {
  names: ['DiTTransformer2DModel'],
  task: DIFFUSION,
  matches: ({ _class_name: name, norm_type: norm }) =>
    name === 'DiTTransformer2DModel' || (name === 'Transformer2DModel' && norm === 'ada_norm_zero'),
  readConfig,
  build,
};
