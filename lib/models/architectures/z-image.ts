/** Z-Image: a few blocks refine the picture and the text apart, and the rest take both in one row of tokens. */
import { type Spelling, spell, spellBlocks } from '../../checkpoint/spellings.js';
import { roundUp } from '../../core/dtype.js';
import { Tensor, viewOf } from '../../core/tensor.js';
import { series } from '../../sampling/levels.js';
import type { Architecture } from '../architecture.js';
import type { ConfigFields } from '../config-fields.js';
import type { LayerRef, LayoutBuilder, TensorRef } from '../layout.js';
import type { Pass } from '../pass.js';
import {
  type DenoiserSizes,
  embedder,
  fromPatches,
  gridOf,
  PLAIN_NORM,
  type PromptedNetwork,
  partsOf,
  placesIn,
  readRopeWidths,
  tokensOf,
  toPatches,
  uploadRope,
  uploadTime,
} from '../tasks/pipeline/denoiser.js';
import { PROMPTED } from '../tasks/pipeline/index.js';

const TIME_FEATURES = 256;
const WIDEST_CONDITION = 256;
/** The picture and the text are each padded to a multiple of so many tokens, with a learned one that is attended to. */
const TOKEN_MULTIPLE = 32;
const HEAD_NORM_EPSILON = 1e-5;

interface Config extends DenoiserSizes {
  blocks: number;
  refiners: number;
  width: number;
  headWidth: number;
  textWidth: number;
  epsilon: number;
  hasHeadNorms: boolean;
  theta: number;
  timeScale: number;
  ropeWidths: number[];
}

function readConfig(fields: ConfigFields): Config {
  fields.allowOnly({ siglip_feat_dim: [] });
  const width = fields.count('dim', 3840);
  const headWidth = width / fields.count('n_heads', 30);
  const [, mostLines = 0, mostColumns = 0] = fields.counts('axes_lens', [1024, 512, 512], 3);
  return {
    channels: fields.count('in_channels', 16),
    patch: [1, 2, 2],
    mostTokens: [1, mostLines, mostColumns],
    floatsPerToken: 22 * width,
    blocks: fields.count('n_layers', 30),
    refiners: fields.count('n_refiner_layers', 2, 0),
    width,
    headWidth,
    textWidth: fields.count('cap_feat_dim', 2560),
    epsilon: fields.epsilon('norm_eps', 1e-5),
    hasHeadNorms: fields.flag('qk_norm', true),
    theta: fields.positive('rope_theta', 256),
    timeScale: fields.positive('t_scale', 1000),
    ropeWidths: readRopeWidths(fields, 'axes_dims', [32, 48, 48], headWidth),
  };
}

/** Some tokens, with their angles. */
interface Tokens {
  stream: Tensor;
  rope: Tensor;
}

interface Activations {
  picture: Tokens;
  text: Tokens;
  /** The picture's and then the text's, in the same memory. */
  both: Tokens;
  condition: Tensor;
  /** Of the latents, and how many tokens they are without the padding. */
  shape: readonly number[];
  patches: number;
}

type Side = 'picture' | 'text' | 'both';

function block(
  layout: LayoutBuilder,
  config: Config,
  name: string,
  side: Side,
): PromptedNetwork<Activations>['blocks'][number] {
  const { width, headWidth, epsilon } = config;
  const square = (layer: string): LayerRef => layout.linear(`${name}.attention.${layer}`, width, width);
  const qkv = [square('to_q'), square('to_k'), square('to_v')] as const;
  const [queryNorm, keyNorm] = config.hasHeadNorms
    ? ['norm_q', 'norm_k'].map((own) => layout.rmsNorm(`${name}.attention.${own}`, headWidth, HEAD_NORM_EPSILON))
    : [];
  const attention = layout.attention(`${name}.attention`, headWidth);
  const attentionOut = square('to_out.0');
  const gate = layout.linear(`${name}.feed_forward.w1`, undefined, width);
  const up = layout.linear(`${name}.feed_forward.w3`, gate.outFeatures, width);
  const down = layout.linear(`${name}.feed_forward.w2`, width, gate.outFeatures);
  const attentionNorm = layout.rmsNorm(`${name}.attention_norm1`, width, epsilon);
  const mlpNorm = layout.rmsNorm(`${name}.ffn_norm1`, width, epsilon);
  const attentionAfter = layout.floats(`${name}.attention_norm2.weight`, [width]);
  const mlpAfter = layout.floats(`${name}.ffn_norm2.weight`, [width]);
  const modulation =
    side === 'text'
      ? undefined
      : layout.linear(`${name}.adaLN_modulation.0`, 4 * width, Math.min(width, WIDEST_CONDITION), {
          treatment: 'weight-only',
        });

  /** stream += tanh(gate) * norm(result). The gate goes into the norm's weight, which is one row. */
  const addNormed = async (
    pass: Pass,
    stream: Tensor,
    result: Tensor,
    after: TensorRef,
    ownGate?: Tensor,
  ): Promise<void> => {
    const weight = ownGate ?? pass.tensor(after);
    if (ownGate)
      await pass.ops.elementwise({ input: ownGate, activation: 'tanh', factor: pass.tensor(after), out: ownGate });
    await pass.ops.rowNorm({ input: result, norm: { kind: 'rms', epsilon, weight }, out: result });
    await pass.ops.elementwise({ input: result, addend: stream, out: stream });
  };
  return {
    async run(pass, activations) {
      const { stream, rope } = activations[side];
      const [scale, attentionGate, mlpScale, mlpGate] = modulation
        ? partsOf(await pass.linear(modulation, activations.condition), width)
        : [];
      const [queries, keys, values] = await pass.linears(qkv, stream, { norm: attentionNorm, modulation: { scale } });
      const turn = { table: rope, interleaved: true, queryNorm, keyNorm };
      const dtype = await pass.dtypeFor(attentionOut);
      const mixed = await pass.attention(attention, { queries, keys, values, turn, dtype });
      await addNormed(
        pass,
        stream,
        await pass.linear(attentionOut, mixed, { out: queries }),
        attentionAfter,
        attentionGate,
      );
      const mlpInput = { norm: mlpNorm, modulation: { scale: mlpScale }, activation: 'silu' } as const;
      const result = await pass.gatedMlp([gate, up, down], stream, mlpInput, { out: queries });
      await addNormed(pass, stream, result, mlpAfter, mlpGate);
    },
  };
}

/** Fills a stream's tokens from `first` on with one token. */
async function pad(pass: Pass, stream: Tensor, first: number, token: TensorRef): Promise<void> {
  const out = tokensOf(stream, first);
  const [, count = 0, width = 0] = out.shape;
  if (count > 0)
    await pass.ops.rearrange({
      source: pass.tensor(token),
      axes: [
        [count, 0],
        [width, 1],
      ],
      out,
    });
}

function build(layout: LayoutBuilder, config: Config): PromptedNetwork<Activations> {
  const { width, channels, patch, textWidth, epsilon, refiners } = config;
  const conditionWidth = Math.min(width, WIDEST_CONDITION);
  const patchLayer = layout.linear('all_x_embedder.2-1', width, 4 * channels);
  const ofTime = embedder(layout, ['t_embedder.mlp.0', 't_embedder.mlp.2'], conditionWidth, TIME_FEATURES);
  const textNorm = layout.rmsNorm('cap_embedder.0', textWidth, epsilon);
  const textLayer = layout.linear('cap_embedder.1', width, textWidth);
  const picturePadding = layout.floats('x_pad_token', [width]);
  const textPadding = layout.floats('cap_pad_token', [width]);
  const finalModulation = layout.linear('all_final_layer.2-1.adaLN_modulation.1', width, conditionWidth);
  const head = layout.linear('all_final_layer.2-1.linear', 4 * channels, width);
  // The model's time runs from the noise to the picture, so its output is the flow negated.
  const negation = layout.constant('negation', () => Tensor.from(new Float32Array(4 * channels).fill(-1)));

  return {
    blocks: [
      ...layout.repeat(refiners, (index) => block(layout, config, `noise_refiner.${index}`, 'picture')),
      ...layout.repeat(refiners, (index) => block(layout, config, `context_refiner.${index}`, 'text')),
      ...layout.repeat(config.blocks, (index) => block(layout, config, `layers.${index}`, 'both')),
    ],
    async embed(pass, { x, timesteps: [timestep = 0], text: given }) {
      const places = placesIn(gridOf(x.shape, patch));
      const words = given.shape[1] as number;
      const pictureTokens = roundUp(places.length, TOKEN_MULTIPLE);
      const textTokens = roundUp(words, TOKEN_MULTIPLE);
      const rope = await uploadRope(pass, config.ropeWidths, config.theta, [
        ...places.map(([, line, column]) => [textTokens + 1, line, column]),
        ...series(pictureTokens - places.length, () => [0, 0, 0]),
        ...series(textTokens, (token) => [token + 1, 0, 0]),
      ]);
      const stream = pass.take('stream', [1, pictureTokens + textTokens, width]);
      const some = (first: number, count: number): Tokens => ({
        stream: tokensOf(stream, first, count),
        rope: viewOf(rope, first * config.headWidth, rope.shape.with(0, count)),
      });
      const picture = some(0, pictureTokens);
      const text = some(pictureTokens, textTokens);
      await pass.linear(patchLayer, await toPatches(pass, x, patch, 'channels last'), {
        out: tokensOf(stream, 0, places.length),
      });
      await pad(pass, picture.stream, places.length, picturePadding);
      await pass.linear(textLayer, await pass.upload('text', given), {
        norm: textNorm,
        out: tokensOf(text.stream, 0, words),
      });
      await pad(pass, text.stream, words, textPadding);
      const time = await uploadTime(pass, 'time', config.timeScale * (1 - timestep / 1000), TIME_FEATURES);
      return {
        picture,
        text,
        both: { stream, rope },
        condition: await ofTime(pass, time),
        shape: x.shape,
        patches: places.length,
      };
    },
    async finish(pass, { picture, condition, shape, patches }) {
      const activated = pass.take('activated', condition.shape);
      await pass.ops.elementwise({ input: condition, activation: 'silu', out: activated });
      const [scale] = partsOf(await pass.linear(finalModulation, activated), width);
      const options = { norm: PLAIN_NORM, modulation: { scale }, gate: pass.tensor(negation) };
      return fromPatches(
        pass,
        await pass.linear(head, tokensOf(picture.stream, 0, patches), options),
        shape,
        patch,
        'channels last',
      );
    },
    carried: (_, { both }) => [both.stream],
  };
}

/** ComfyUI's names, and Nunchaku's. */
function spellings(): Spelling[] {
  const inBlock = {
    'attention.(?:to_)?qkv': ['attention.to_q', 'attention.to_k', 'attention.to_v'],
    'attention.out': 'attention.to_out.0',
    'attention.q_norm': 'attention.norm_q',
    'attention.k_norm': 'attention.norm_k',
    'feed_forward.net.0.proj': ['feed_forward.w3', 'feed_forward.w1'],
    'feed_forward.net.2': 'feed_forward.w2',
  };
  return [
    ...['layers', 'noise_refiner', 'context_refiner'].flatMap((list) => spellBlocks(list, [], inBlock)),
    ...spell({ x_embedder: 'all_x_embedder.2-1', final_layer: 'all_final_layer.2-1' }),
  ];
}

export const Z_IMAGE: Architecture<Config, PromptedNetwork> = {
  names: ['ZImageTransformer2DModel'],
  task: PROMPTED,
  matches: (config) => config._class_name === 'ZImageTransformer2DModel',
  spellings,
  readConfig,
  build,
};
