/** FLUX.2: FLUX.1's shape with gated MLPs, no biases, and one modulation for all blocks of a kind. */
import { type Spelling, spell, spellBlocks } from '../../checkpoint/spellings.js';
import type { DType } from '../../core/dtype.js';
import type { Tensor } from '../../core/tensor.js';
import { splitColumns } from '../../ops/columns.js';
import { series } from '../../sampling/levels.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayoutBuilder } from '../layout.js';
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
  readFluxSizes,
  type Streams,
  sharedSpellings,
  sidesOf,
} from './flux-blocks.js';

interface Config extends FluxSizes {
  hiddenWidth: number;
  timeWidth: number;
  theta: number;
}

interface Activations extends Streams {
  /** The text's and the picture's in the double blocks, and then that of the single blocks. */
  modulations: Tensor[][];
}

type Block = PromptedNetwork<Activations>['blocks'][number];

function readConfig(fields: ConfigFields): Config {
  const usual = {
    in_channels: 128,
    num_layers: 8,
    num_single_layers: 48,
    num_attention_heads: 48,
    joint_attention_dim: 15360,
    axes_dims_rope: [32, 32, 32, 32],
  };
  const ratio = fields.positive('mlp_ratio', 3);
  const sizes = readFluxSizes(fields, usual, fields.epsilon('eps', 1e-6), 12 + 3 * ratio);
  const timeWidth = fields.count('timestep_guidance_channels', 256);
  if (timeWidth % 2 !== 0) throw fields.invalid('timestep_guidance_channels');
  return {
    ...sizes,
    hiddenWidth: Math.trunc(sizes.width * ratio),
    timeWidth,
    theta: fields.positive('rope_theta', 2000),
  };
}

/** Memory for the widest layers' results and inputs, in which the double blocks' narrower ones fit too. */
function takeWide(
  pass: Pass,
  { width, hiddenWidth }: Config,
  tokens: number,
  dtype: DType,
): { fused: Tensor; joined: Tensor } {
  return {
    fused: pass.take('fused', [1, tokens, 3 * width + 2 * hiddenWidth], dtype),
    joined: pass.take('joined', [1, tokens, width + hiddenWidth], dtype),
  };
}

function doubleBlock(layout: LayoutBuilder, config: Config, name: string): Block {
  const { width, hiddenWidth, norm } = config;
  const attend = jointAttention(layout, `${name}.attn`, config);
  const mlps = ['ff_context', 'ff'].map((own) => ({
    up: layout.linear(`${name}.${own}.linear_in`, 2 * hiddenWidth, width),
    down: layout.linear(`${name}.${own}.linear_out`, width, hiddenWidth),
  }));

  return {
    async run(pass, activations) {
      const { stream, textTokens, modulations } = activations;
      await attend(pass, activations, modulations);
      for (const [side, { up, down }] of mlps.entries()) {
        const [, , , shift, scale, gate] = modulations[side] as Tensor[];
        const own = sidesOf(stream, textTokens)[side] as Tensor;
        const dtype = await pass.dtypeFor(down);
        // Memory that grew for the single blocks would make a recorded pass start again.
        takeWide(pass, config, stream.shape[1] as number, dtype);
        const fused = pass.take('fused', own.shape.with(-1, 2 * hiddenWidth), dtype);
        await pass.linear(up, own, { norm, modulation: { shift, scale }, out: fused });
        const [input, factor] = splitColumns(fused, [hiddenWidth, hiddenWidth]);
        const hidden = pass.take('joined', own.shape.with(-1, hiddenWidth), dtype);
        await pass.ops.elementwise({ input, activation: 'silu', factor, out: hidden });
        await pass.linear(down, hidden, { gate, residual: own, out: own });
      }
    },
  };
}

function singleBlock(layout: LayoutBuilder, config: Config, name: string): Block {
  const { width, headWidth, hiddenWidth, norm } = config;
  const first = layout.linear(`${name}.to_qkv_mlp_proj`, 3 * width + 2 * hiddenWidth, width);
  const [queryNorm, keyNorm] = ['norm_q', 'norm_k'].map((own) =>
    layout.rmsNorm(`${name}.${own}`, headWidth, norm.epsilon),
  );
  const attention = layout.attention(name, headWidth);
  const last = layout.linear(`${name}.to_out`, width, width + hiddenWidth);

  return {
    async run(pass, { stream, rope, modulations }) {
      const [shift, scale, gate] = modulations[2] as Tensor[];
      const { fused, joined } = takeWide(pass, config, stream.shape[1] as number, await pass.dtypeFor(last));
      await pass.linear(first, stream, { norm, modulation: { shift, scale }, out: fused });
      const [queries, keys, values, input, factor] = splitColumns(fused, [
        width,
        width,
        width,
        hiddenWidth,
        hiddenWidth,
      ]);
      const [ofAttention, ofMlp] = splitColumns(joined, [width, hiddenWidth]);
      const turn = { table: rope, interleaved: true, queryNorm, keyNorm };
      const out = pass.writesColumns ? ofAttention : undefined;
      const mixed = await pass.attention(attention, { queries, keys, values, turn, out });
      if (!out) await pass.ops.elementwise({ input: mixed, out: ofAttention });
      await pass.ops.elementwise({ input, activation: 'silu', factor, out: ofMlp });
      await pass.linear(last, joined, { gate, residual: stream, out: stream });
    },
  };
}

function build(layout: LayoutBuilder, config: Config): PromptedNetwork<Activations> {
  const { width, patch, ropeWidths, theta, timeWidth } = config;
  const { start, finish } = fluxEnds(layout, config);
  const ofTime = embedder(layout, 'time_guidance_embed.timestep_embedder', width, timeWidth);
  const ofGuidance = layout.has('time_guidance_embed.guidance_embedder.linear_1')
    ? embedder(layout, 'time_guidance_embed.guidance_embedder', width, timeWidth)
    : undefined;
  const modulation = [
    layout.linear('double_stream_modulation_txt.linear', 6 * width, width),
    layout.linear('double_stream_modulation_img.linear', 6 * width, width),
    layout.linear('single_stream_modulation.linear', 3 * width, width),
  ];

  return {
    blocks: [
      ...layout.repeat(config.doubleBlocks, (index) => doubleBlock(layout, config, `transformer_blocks.${index}`)),
      ...layout.repeat(config.singleBlocks, (index) =>
        singleBlock(layout, config, `single_transformer_blocks.${index}.attn`),
      ),
    ],
    async embed(pass, { x, timesteps: [timestep = 0], text, guidance }) {
      let condition = await ofTime(pass, await uploadTime(pass, 'time', timestep, timeWidth));
      if (ofGuidance && guidance !== undefined)
        condition = await ofGuidance(pass, await uploadTime(pass, 'guidance', 1000 * guidance, timeWidth), condition);
      await pass.ops.elementwise({ input: condition, activation: 'silu', out: condition });
      const modulations = (await pass.linears(modulation, condition)).map((row) => partsOf(row, width));
      const textTokens = text.shape[1] as number;
      const positions = [
        ...series(textTokens, (token) => [0, 0, 0, token]),
        ...placesIn(gridOf(x.shape, patch)).map((place) => [...place, 0]),
      ];
      const rope = await uploadRope(pass, ropeWidths, theta, positions);
      return { stream: await start(pass, x, text), textTokens, rope, condition, modulations, shape: x.shape };
    },
    finish,
    carried: (_, { stream }) => [stream],
  };
}

function spellings(): Spelling[] {
  return [
    ...sharedSpellings('time_guidance_embed'),
    ...spellBlocks('transformer_blocks', ['double_blocks'], {
      'img_mlp.0': 'ff.linear_in',
      'img_mlp.2': 'ff.linear_out',
      'txt_mlp.0': 'ff_context.linear_in',
      'txt_mlp.2': 'ff_context.linear_out',
    }),
    ...spellBlocks('single_transformer_blocks', ['single_blocks'], {
      linear1: 'attn.to_qkv_mlp_proj',
      linear2: 'attn.to_out',
    }),
    ...spell({ '(double_stream_modulation_(?:img|txt)|single_stream_modulation).lin': '$1.linear' }),
  ];
}

export const FLUX2: Architecture<Config, PromptedNetwork> = {
  names: ['Flux2Transformer2DModel'],
  task: PROMPTED,
  matches: (config) => config._class_name === 'Flux2Transformer2DModel',
  spellings,
  readConfig,
  build,
};
