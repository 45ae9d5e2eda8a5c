/** Reads a GPT-2 checkpoint, in float or quantized. */
import { parseJsonObject } from '../../checkpoint/containers/json.js';
import type { SourceModel } from '../../checkpoint/sources/source-model.js';
import { readTokenizer } from '../../checkpoint/sources/tokenizer-files.js';
import { DqError, show, unsupported, within } from '../../core/errors.js';
import type { Tensor } from '../../core/tensor.js';
import { FloatLinear } from '../../layers/float-layer.js';
import type { Block, Network } from '../gpt2/network.js';
import { type Held, type Parts, readParts } from '../parts.js';
import { configNumbers } from './config-fields.js';

const ACTIVATIONS: Readonly<Record<string, Network['activation']>> = {
  gelu_new: 'gelu-tanh',
  gelu_fast: 'gelu-tanh',
  gelu_pytorch_tanh: 'gelu-tanh',
  gelu: 'gelu',
  silu: 'silu',
  swish: 'silu',
};

export const HEAD = 'lm_head';

export interface Loaded extends Held<Network> {
  tokenizer: string | undefined;
}

interface Config {
  blocks: number;
  heads: number;
  epsilon: number;
  activation: Network['activation'];
  tied: boolean;
  attentionScale(block: number, headWidth: number): number;
}

/** The defaults are those of transformers. */
function readConfig(text: string): Config {
  const config = parseJsonObject(text, 'config.json');
  const { model_type: type, activation_function: activation = 'gelu_new' } = config;
  if (type !== 'gpt2') throw unsupported(`model_type ${show(type)}, in place of "gpt2",`);
  if (config.add_cross_attention) throw unsupported('add_cross_attention');
  if (!Object.hasOwn(ACTIVATIONS, activation as string)) throw unsupported(`activation_function ${show(activation)}`);
  const { count, epsilon } = configNumbers(config);
  return {
    blocks: count('n_layer', 12),
    heads: count('n_head', 12),
    epsilon: epsilon('layer_norm_epsilon', 1e-5),
    activation: ACTIVATIONS[activation as string],
    tied: config.tie_word_embeddings !== false,
    attentionScale: (block, headWidth) =>
      (config.scale_attn_weights === false ? 1 : headWidth ** -0.5) /
      (config.scale_attn_by_inverse_layer_idx ? block + 1 : 1),
  };
}

async function readBlock(
  parts: Parts,
  name: string,
  width: number,
  epsilon: number,
): Promise<Omit<Block, 'attentionScale'>> {
  const layers = [`${name}.attn.c_attn`, `${name}.attn.c_proj`, `${name}.mlp.c_fc`, `${name}.mlp.c_proj`] as const;
  parts.layer(layers[0], 3 * width, width);
  parts.layer(layers[1], width, width);
  parts.layer(layers[3], width, parts.layer(layers[2], undefined, width).attributes.outFeatures);
  return {
    layers,
    attentionNorm: await parts.norm(`${name}.ln_1`, width, epsilon),
    mlpNorm: await parts.norm(`${name}.ln_2`, width, epsilon),
  };
}

async function buildNetwork(parts: Parts, config: Config, signal?: AbortSignal): Promise<Network> {
  const { heads, epsilon, activation } = config;
  const prefix = parts.has('transformer.wte') ? 'transformer.' : '';
  const tokenTable = await parts.table(`${prefix}wte`);
  const [vocabulary, width] = tokenTable.shape as [number, number];
  if (width % heads !== 0)
    throw new DqError('DQ_SHAPE_MISMATCH', `n_head is ${heads}, which does not divide the width of ${width}`);
  const blocks: Block[] = [];
  for (let index = 0; index < config.blocks; index++) {
    blocks.push({
      ...(await readBlock(parts, `${prefix}h.${index}`, width, epsilon)),
      attentionScale: config.attentionScale(index, width / heads),
    });
  }
  const headName = config.tied && !parts.layers.has(HEAD) ? `${prefix}wte` : HEAD;
  if (parts.layers.has(headName)) parts.layer(headName, vocabulary, width);
  const floatHead = async (): Promise<Tensor> =>
    config.tied ? tokenTable : parts.tensor(`${HEAD}.weight`, [vocabulary, width]);
  return {
    heads,
    activation,
    tokenTable,
    positionTable: await parts.table(`${prefix}wpe`, width),
    blocks,
    finalNorm: await parts.norm(`${prefix}ln_f`, width, epsilon),
    head: parts.layers.has(headName) ? headName : await FloatLinear.pack(await floatHead(), undefined, signal),
  };
}

export async function loadGpt2(model: SourceModel, signal?: AbortSignal): Promise<Loaded> {
  const { parts, config, text, quantized } = await readParts(model, readConfig, signal);
  return {
    network: await within(show(model.label), () => buildNetwork(parts, config, signal)),
    layers: parts.layers,
    tensors: parts.tensors,
    config: text,
    tokenizer: await (quantized ? quantized.readTokenizer() : readTokenizer(model)),
  };
}
