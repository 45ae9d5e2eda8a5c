/** FLUX.1, schnell and dev: double blocks, and then single ones whose attention and MLP run side by side. */
import { type Spelling, spell, spellBlocks } from '../../checkpoint/spellings.js';
import type { DType } from '../../core/dtype.js';
import type { Tensor } from '../../core/tensor.js';
import { splitColumns } from '../../ops/columns.js';
import { series } from '../../sampling/levels.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayerRef, LayoutBuilder } from '../layout.js';
import type { Pass } from '../pass.js';
import {
  embedder,
  gridOf,
  type PromptedNetwork,
  partsOf,
  placesIn,
  uploadRope,
  uploadTime,
} from '../tasks/pipeline/denoiser.js';
import { PROMPTED } from '../tasks/pipeline/index.js';
import {
  type FluxSizes,
  fluxEnds,
  jointAttention,
  QKV,
  readFluxSizes,
  type Streams,
  sharedSpellings,
  sidesOf,
  takeOperands,
} from './flux-blocks.js';

const TIME_FEATURES = 256;
const THETA = 10000;
const MODULATION = { treatment: 'weight-only' } as const;

interface Config extends FluxSizes {
  pooledWidth: number;
}

type Block = PromptedNetwork<Streams>['blocks'][number];

function readConfig(fields: ConfigFields): Config {
  const usual = {
    in_channels: 64,
    num_layers: 19,
    num_single_layers: 38,
    num_attention_heads: 24,
    joint_attention_dim: 4096,
    axes_dims_rope: [16, 56, 56],
  };
  return { ...readFluxSizes(fields, usual, 1e-6, 16), pooledWidth: fields.count('pooled_projection_dim', 768) };
}

/** Memory for an MLP's hidden values, which all blocks share. */
function takeHidden(pass: Pass, { shape }: Tensor, { outFeatures }: LayerRef, dtype: DType): Tensor {
  return pass.take('hidden', shape.with(-1, outFeatures), dtype);
}

function doubleBlock(layout: LayoutBuilder, config: Config, name: string): Block {
  const { width, norm } = config;
  const modulation = ['norm1_context', 'norm1'].map((own) =>
    layout.linear(`${name}.${own}.linear`, 6 * width, width, MODULATION),
  );
  const attend = jointAttention(layout, `${name}.attn`, config);
  const mlps = ['ff_context', 'ff'].map((own) => ({
    up: layout.linear(`${name}.${own}.net.0.proj`, 4 * width, width),
    down: layout.linear(`${name}.${own}.net.2`, width, 4 * width),
  }));

  return {
    async run(pass, streams) {
      const { stream, textTokens, condition } = streams;
      const modulations = (await pass.linears(modulation, condition)).map((row) => partsOf(row, width));
      await attend(pass, streams, modulations);
      for (const [side, { up, down }] of mlps.entries()) {
        const [, , , shift, scale, gate] = modulations[side] as Tensor[];
        const own = sidesOf(stream, textTokens)[side] as Tensor;
        const out = sidesOf(takeHidden(pass, stream, up, await pass.dtypeFor(down)), textTokens)[side];
        const hidden = await pass.linear(up, own, { norm, modulation: { shift, scale }, activation: 'gelu-tanh', out });
        await pass.linear(down, hidden, { gate, residual: own, out: own });
      }
    },
  };
}

function singleBlock(layout: LayoutBuilder, { width, headWidth, norm }: Config, name: string): Block {
  const modulation = layout.linear(`${name}.norm.linear`, 3 * width, width, MODULATION);
  const qkv = QKV.map((own) => layout.linear(`${name}.${own}`, width, width));
  const up = layout.linear(`${name}.proj_mlp`, 4 * width, width);
  const [queryNorm, keyNorm] = ['norm_q', 'norm_k'].map((own) =>
    layout.rmsNorm(`${name}.attn.${own}`, headWidth, norm.epsilon),
  );
  const attention = layout.attention(`${name}.attn`, headWidth);
  // Nunchaku cuts the last layer in two along its inputs, and quantizes each part on its own.
  const lastLayers = layout.has(`${name}.mlp_fc2`)
    ? [layout.linear(`${name}.attn.to_out`, width, width), layout.linear(`${name}.mlp_fc2`, width, 4 * width)]
    : [layout.linear(`${name}.proj_out`, width, 5 * width)];

  return {
    async run(pass, { stream, rope, condition }) {
      const [shift, scale, gate] = partsOf(await pass.linear(modulation, condition), width);
      const dtype = await pass.dtypeFor(...lastLayers);
      const [queries, keys, values] = takeOperands(pass, stream, dtype);
      const joined = lastLayers.length === 1 ? pass.take('joined', stream.shape.with(-1, 5 * width), dtype) : undefined;
      const columns = joined && pass.writesColumns ? splitColumns(joined, [width, 4 * width]) : undefined;
      const hidden = columns?.[1] ?? takeHidden(pass, stream, up, dtype);
      await pass.linears([...qkv, up], stream, { norm, modulation: { shift, scale } }, [
        { out: queries },
        { out: keys },
        { out: values },
        { out: hidden, activation: 'gelu-tanh' },
      ]);
      const turn = { table: rope, interleaved: true, queryNorm, keyNorm };
      const mixed = await pass.attention(attention, { queries, keys, values, turn, dtype, out: columns?.[0] });
      const parts = [mixed, hidden] as Tensor[];
      if (joined && !columns) await pass.ops.joinRows({ parts, out: joined });
      for (const [index, layer] of lastLayers.entries())
        await pass.linear(layer, joined ?? (parts[index] as Tensor), { gate, residual: stream, out: stream });
    },
  };
}

function build(layout: LayoutBuilder, config: Config): PromptedNetwork<Streams> {
  const { width, patch, ropeWidths } = config;
  const { start, finish } = fluxEnds(layout, config);
  const ofTime = embedder(layout, 'time_text_embed.timestep_embedder', width, TIME_FEATURES);
  const ofPooled = embedder(layout, 'time_text_embed.text_embedder', width, config.pooledWidth);
  // The weights decide, so that a dev transformer runs in a schnell pipeline and the other way round.
  const ofGuidance = layout.has('time_text_embed.guidance_embedder.linear_1')
    ? embedder(layout, 'time_text_embed.guidance_embedder', width, TIME_FEATURES)
    : undefined;

  return {
    blocks: [
      ...layout.repeat(config.doubleBlocks, (index) => doubleBlock(layout, config, `transformer_blocks.${index}`)),
      ...layout.repeat(config.singleBlocks, (index) =>
        singleBlock(layout, config, `single_transformer_blocks.${index}`),
      ),
    ],
    async embed(pass, { x, timesteps: [timestep = 0], text, pooled, guidance = 0 }) {
      let sum = await ofTime(pass, await uploadTime(pass, 'time', timestep, TIME_FEATURES));
      if (ofGuidance)
        sum = await ofGuidance(pass, await uploadTime(pass, 'guidance', 1000 * guidance, TIME_FEATURES), sum);
      const condition = await ofPooled(pass, await pass.upload('pooled', pooled as Tensor), sum);
      await pass.ops.elementwise({ input: condition, activation: 'silu', out: condition });
      const textTokens = text.shape[1] as number;
      const positions = [...series(textTokens, () => [0, 0, 0]), ...placesIn(gridOf(x.shape, patch))];
      const rope = await uploadRope(pass, ropeWidths, THETA, positions);
      return { stream: await start(pass, x, text), textTokens, rope, condition, shape: x.shape };
    },
    finish,
    carried: (_, { stream }) => [stream],
  };
}

function spellings({ width }: Config): Spelling[] {
  return [
    ...sharedSpellings('time_text_embed'),
    ...spellBlocks('transformer_blocks', ['double_blocks'], {
      'img_mod.lin': 'norm1.linear',
      'txt_mod.lin': 'norm1_context.linear',
      'img_mlp.0|mlp_fc1': 'ff.net.0.proj',
      'img_mlp.2|mlp_fc2': 'ff.net.2',
      'txt_mlp.0|mlp_context_fc1': 'ff_context.net.0.proj',
      'txt_mlp.2|mlp_context_fc2': 'ff_context.net.2',
    }),
    ...spellBlocks('single_transformer_blocks', ['single_blocks'], {
      'modulation.lin': 'norm.linear',
      linear1: { to: [...QKV, 'proj_mlp'], rowsEach: width },
      linear2: 'proj_out',
      'qkv_proj|attn.to_qkv': QKV,
      mlp_fc1: 'proj_mlp',
      out_proj: 'attn.to_out',
    }),
    ...spell({
      'vector_in.in_layer': 'time_text_embed.text_embedder.linear_1',
      'vector_in.out_layer': 'time_text_embed.text_embedder.linear_2',
    }),
  ];
}

export const FLUX: Architecture<Config, PromptedNetwork> = {
  names: ['FluxTransformer2DModel'],
  task: PROMPTED,
  matches: (config) => config._class_name === 'FluxTransformer2DModel',
  spellings,
  readConfig,
  build,
};
