/** Wan 2.1's text-to-video transformer: attention over all frames' patches, and then to the text. */
import { type Spelling, spell, spellBlocks } from '../../checkpoint/spellings.js';
import type { Tensor } from '../../core/tensor.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { AttentionRef, LayerRef, LayoutBuilder, NormRef, TensorRef } from '../layout.js';
import type { Pass } from '../pass.js';
import {
  type DenoiserSizes,
  embedder,
  fromPatches,
  type Grid,
  gridOf,
  type PromptedNetwork,
  partsOf,
  placesIn,
  toPatches,
  uploadRope,
  uploadTime,
} from '../tasks/pipeline/denoiser.js';
import { PROMPTED } from '../tasks/pipeline/index.js';

const THETA = 10000;

interface Config extends DenoiserSizes {
  blocks: number;
  width: number;
  headWidth: number;
  hiddenWidth: number;
  textWidth: number;
  timeWidth: number;
  hasCrossNorm: boolean;
  norm: NormRef;
}

function readConfig(fields: ConfigFields): Config {
  const channels = fields.count('in_channels', 16);
  // The others are for the models that take a picture too.
  fields.allowOnly({
    qk_norm: ['rms_norm_across_heads'],
    out_channels: [channels],
    image_dim: [],
    added_kv_proj_dim: [],
  });
  const headWidth = fields.count('attention_head_dim', 128);
  const timeWidth = fields.count('freq_dim', 256);
  if (headWidth % 2 !== 0) throw fields.invalid('attention_head_dim');
  if (timeWidth % 2 !== 0) throw fields.invalid('freq_dim');
  const width = headWidth * fields.count('num_attention_heads', 40);
  const hiddenWidth = fields.count('ffn_dim', 13824);
  const most = fields.count('rope_max_seq_len', 1024);
  return {
    channels,
    patch: fields.counts('patch_size', [1, 2, 2], 3) as unknown as Grid,
    mostTokens: [most, most, most],
    floatsPerToken: 6 * width + 1.25 * hiddenWidth,
    blocks: fields.count('num_layers', 40),
    width,
    headWidth,
    hiddenWidth,
    textWidth: fields.count('text_dim', 4096),
    timeWidth,
    hasCrossNorm: fields.flag('cross_attn_norm', true),
    norm: { epsilon: fields.epsilon('eps', 1e-6) },
  };
}

interface Activations {
  stream: Tensor;
  text: Tensor;
  rope: Tensor;
  /** The time's embedding, and its projection to which each block adds a table of its own. */
  time: Tensor;
  projected: Tensor;
  shape: readonly number[];
}

interface AttentionLayers {
  query: LayerRef;
  key: LayerRef;
  value: LayerRef;
  /** Each is over all heads. */
  queryNorm: NormRef;
  keyNorm: NormRef;
  site: AttentionRef;
  out: LayerRef;
}

function attentionLayers(layout: LayoutBuilder, { width, headWidth, norm }: Config, name: string): AttentionLayers {
  const square = (layer: string): LayerRef => layout.linear(`${name}.${layer}`, width, width);
  return {
    query: square('to_q'),
    key: square('to_k'),
    value: square('to_v'),
    queryNorm: layout.rmsNorm(`${name}.norm_q`, width, norm.epsilon),
    keyNorm: layout.rmsNorm(`${name}.norm_k`, width, norm.epsilon),
    site: layout.attention(name, headWidth),
    out: square('to_out.0'),
  };
}

async function attend(
  pass: Pass,
  { queryNorm, keyNorm, site, out }: AttentionLayers,
  [queries, keys, values]: readonly [Tensor, Tensor, Tensor],
  rope?: Tensor,
): Promise<Tensor> {
  await pass.normalise(queries, queryNorm);
  await pass.normalise(keys, keyNorm);
  const turn = rope && { table: rope, interleaved: true };
  return pass.attention(site, { queries, keys, values, turn, dtype: await pass.dtypeFor(out) });
}

/** The rows of `table + row`. */
async function modulationOf(pass: Pass, table: TensorRef, row: Tensor, width: number): Promise<Tensor[]> {
  const out = pass.take('modulation', row.shape);
  await pass.ops.elementwise({ input: pass.tensor(table), addend: row, out });
  return partsOf(out, width);
}

function block(layout: LayoutBuilder, config: Config, name: string): PromptedNetwork<Activations>['blocks'][number] {
  const { width, hiddenWidth, norm } = config;
  const table = layout.floats(`${name}.scale_shift_table`, [6, width]);
  const own = attentionLayers(layout, config, `${name}.attn1`);
  const cross = attentionLayers(layout, config, `${name}.attn2`);
  const crossNorm = config.hasCrossNorm ? layout.layerNorm(`${name}.norm2`, width, norm.epsilon) : undefined;
  const up = layout.linear(`${name}.ffn.net.0.proj`, hiddenWidth, width);
  const down = layout.linear(`${name}.ffn.net.2`, width, hiddenWidth);

  return {
    async run(pass, { stream, text, rope, projected }) {
      const [shift, scale, gate, mlpShift, mlpScale, mlpGate] = await modulationOf(pass, table, projected, width);
      const operands = await pass.linears([own.query, own.key, own.value], stream, {
        norm,
        modulation: { shift, scale },
      });
      await pass.linear(own.out, await attend(pass, own, operands, rope), { gate, residual: stream, out: stream });

      const queries = await pass.linear(cross.query, stream, { norm: crossNorm, out: operands[0] });
      const [keys, values] = await pass.linears([cross.key, cross.value], text);
      await pass.linear(cross.out, await attend(pass, cross, [queries, keys, values]), {
        residual: stream,
        out: stream,
      });

      const hidden = await pass.linear(up, stream, {
        norm,
        modulation: { shift: mlpShift, scale: mlpScale },
        activation: 'gelu-tanh',
        dtype: await pass.dtypeFor(down),
      });
      await pass.linear(down, hidden, { gate: mlpGate, residual: stream, out: stream });
    },
  };
}

function build(layout: LayoutBuilder, config: Config): PromptedNetwork<Activations> {
  const { width, headWidth, channels, patch, timeWidth, norm } = config;
  const patches = layout.flattened('patch_embedding', [width, channels, ...patch]);
  const ofTime = embedder(layout, 'condition_embedder.time_embedder', width, timeWidth);
  const projection = layout.linear('condition_embedder.time_proj', 6 * width, width);
  const ofText = embedder(layout, 'condition_embedder.text_embedder', width, config.textWidth, 'gelu-tanh');
  const table = layout.floats('scale_shift_table', [2, width]);
  const head = layout.linear('proj_out', patches.inFeatures, width);
  const side = 2 * Math.floor(headWidth / 6);

  return {
    blocks: layout.repeat(config.blocks, (index) => block(layout, config, `blocks.${index}`)),
    async embed(pass, { x, timesteps: [timestep = 0], text }) {
      const time = await ofTime(pass, await uploadTime(pass, 'time', timestep, timeWidth));
      const activated = pass.take('activated', time.shape);
      await pass.ops.elementwise({ input: time, activation: 'silu', out: activated });
      return {
        stream: await pass.linear(patches, await toPatches(pass, x, patch, 'channels first')),
        text: await ofText(pass, await pass.upload('text', text)),
        rope: await uploadRope(pass, [headWidth - 2 * side, side, side], THETA, placesIn(gridOf(x.shape, patch))),
        time,
        projected: await pass.linear(projection, activated),
        shape: x.shape,
      };
    },
    async finish(pass, { stream, time, shape }) {
      const twice = await pass.rearrange(
        time,
        [
          [2, 0],
          [width, 1],
        ],
        'time twice',
        [2 * width],
      );
      const [shift, scale] = await modulationOf(pass, table, twice, width);
      return fromPatches(
        pass,
        await pass.linear(head, stream, { norm, modulation: { shift, scale } }),
        shape,
        patch,
        'channels last',
      );
    },
    carried: (_, { stream }) => [stream],
  };
}

/** The authors' names, which ComfyUI and GGUF files keep. */
function spellings(): Spelling[] {
  const attention = (from: string, to: string): Record<string, string> => ({
    [`${from}.([qkv])`]: `${to}.to_$2`,
    [`${from}.o`]: `${to}.to_out.0`,
    [`${from}.(norm_[qk])`]: `${to}.$2`,
  });
  return [
    ...spellBlocks('blocks', [], {
      ...attention('self_attn', 'attn1'),
      ...attention('cross_attn', 'attn2'),
      'ffn.0': 'ffn.net.0.proj',
      'ffn.2': 'ffn.net.2',
      norm3: 'norm2',
      modulation: 'scale_shift_table',
    }),
    ...spell({
      'time_embedding.0': 'condition_embedder.time_embedder.linear_1',
      'time_embedding.2': 'condition_embedder.time_embedder.linear_2',
      'text_embedding.0': 'condition_embedder.text_embedder.linear_1',
      'text_embedding.2': 'condition_embedder.text_embedder.linear_2',
      'time_projection.1': 'condition_embedder.time_proj',
      'head.modulation': 'scale_shift_table',
      'head.head': 'proj_out',
    }),
  ];
}

export const WAN: Architecture<Config, PromptedNetwork> = {
  names: ['WanTransformer3DModel'],
  task: PROMPTED,
  matches: (config) => config._class_name === 'WanTransformer3DModel',
  spellings,
  readConfig,
  build,
};
