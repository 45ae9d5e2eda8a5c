/** Reads a GPT-2 checkpoint, in float or quantized, and writes one back. */
import { writeCheckpoint } from '../../checkpoint/checkpoint-writer.js';
import { parseJsonObject } from '../../checkpoint/json.js';
import { addPackedLayers, packLayers } from '../../checkpoint/layer-files.js';
import { planModel } from '../../checkpoint/plan.js';
import { openQuantized } from '../../checkpoint/quantized-model.js';
import type { SourceModel, SourceTensor } from '../../checkpoint/source-model.js';
import { readTokenizer } from '../../checkpoint/tokenizer-files.js';
import { readFloatTensor, transpose, WeightReader } from '../../checkpoint/weight-reader.js';
import { DqError, show, throwIfAborted, unsupported, within } from '../../core/errors.js';
import { checkMatrixFinite } from '../../core/ops.js';
import { emptyTensor, type Tensor } from '../../core/tensor.js';
import { FloatLinear } from '../../layers/float-linear.js';
import type { Norm } from '../../layers/input-options.js';
import { PackedLayer } from '../../layers/packed-layer.js';
import { unwrapLayer, wrapLayer } from '../../layers/qlinear.js';
import type { Block, Linear, Network } from './network.js';

const ACTIVATIONS: Readonly<Record<string, Network['activation']>> = {
  gelu_new: 'gelu-tanh',
  gelu_fast: 'gelu-tanh',
  gelu_pytorch_tanh: 'gelu-tanh',
  gelu: 'gelu',
  silu: 'silu',
  swish: 'silu',
};

/** A model in memory. All names are the checkpoint's own. */
export interface Loaded {
  network: Network;
  layers: Map<string, Linear>;
  /** What the network holds besides its layers. */
  tensors: Map<string, Tensor>;
  config: string;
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
  const number = (name: string, usual: number, valid: (value: number) => boolean): number => {
    const value = config[name] ?? usual;
    if (typeof value === 'number' && valid(value)) return value;
    throw new DqError('DQ_CORRUPT_FILE', `config.json has the invalid ${name} ${show(value)}`);
  };
  const isCount = (value: number): boolean => Number.isInteger(value) && value > 0;
  return {
    blocks: number('n_layer', 12, isCount),
    heads: number('n_head', 12, isCount),
    epsilon: number('layer_norm_epsilon', 1e-5, (value) => value >= 0 && value <= 1),
    activation: ACTIVATIONS[activation as string],
    tied: config.tie_word_embeddings !== false,
    attentionScale: (block, headWidth) =>
      (config.scale_attn_weights === false ? 1 : headWidth ** -0.5) /
      (config.scale_attn_by_inverse_layer_idx ? block + 1 : 1),
  };
}

function expectShape(name: string, actual: readonly number[], expected: readonly (number | undefined)[]): void {
  if (
    actual.length === expected.length &&
    expected.every((extent, axis) => actual[axis] && (extent ?? actual[axis]) === actual[axis])
  )
    return;
  throw new DqError(
    'DQ_SHAPE_MISMATCH',
    `${show(name)} has shape ${show(actual)}, expected [${expected.map((extent) => extent ?? 'any').join(', ')}]`,
  );
}

/** Takes what the network needs from a checkpoint's layers and its other tensors. */
class Parts {
  readonly tensors = new Map<string, Tensor>();
  readonly #layers: ReadonlyMap<string, Linear>;
  readonly #stored: ReadonlyMap<string, SourceTensor>;
  readonly #read: (tensor: SourceTensor) => Promise<Tensor>;

  constructor(
    layers: ReadonlyMap<string, Linear>,
    stored: ReadonlyMap<string, SourceTensor>,
    read: (tensor: SourceTensor) => Promise<Tensor>,
  ) {
    this.#layers = layers;
    this.#stored = stored;
    this.#read = read;
  }

  has(name: string): boolean {
    return this.#layers.has(name) || this.#stored.has(`${name}.weight`);
  }

  async tensor(name: string, shape: readonly (number | undefined)[]): Promise<Tensor> {
    const stored = this.#stored.get(name);
    if (stored === undefined) throw new DqError('DQ_CORRUPT_FILE', `tensor ${show(name)} is missing`);
    expectShape(name, stored.shape, shape);
    const tensor = await this.#read(stored);
    this.tensors.set(name, tensor);
    return tensor;
  }

  /** An embedding, which `quantize --include` may have made a layer of. */
  async table(name: string, width?: number): Promise<Tensor> {
    const layer = this.#layers.get(name);
    if (!(layer instanceof PackedLayer)) return this.tensor(`${name}.weight`, [undefined, width]);
    this.layer(name, undefined, width);
    return wrapLayer(layer).dequantize();
  }

  layer(name: string, outFeatures: number | undefined, inFeatures: number | undefined): Linear {
    const layer = this.#layers.get(name);
    if (layer === undefined) throw new DqError('DQ_CORRUPT_FILE', `layer ${show(name)} is missing`);
    expectShape(name, [layer.attributes.outFeatures, layer.attributes.inFeatures], [outFeatures, inFeatures]);
    return layer;
  }

  async norm(name: string, width: number, epsilon: number): Promise<Norm> {
    return {
      epsilon,
      weight: await this.tensor(`${name}.weight`, [width]),
      bias: await this.tensor(`${name}.bias`, [width]),
    };
  }

  async block(name: string, width: number, epsilon: number): Promise<Omit<Block, 'attentionScale'>> {
    const layers = [`${name}.attn.c_attn`, `${name}.attn.c_proj`, `${name}.mlp.c_fc`, `${name}.mlp.c_proj`] as const;
    this.layer(layers[0], 3 * width, width);
    this.layer(layers[1], width, width);
    this.layer(layers[3], width, this.layer(layers[2], undefined, width).attributes.outFeatures);
    return {
      layers,
      attentionNorm: await this.norm(`${name}.ln_1`, width, epsilon),
      mlpNorm: await this.norm(`${name}.ln_2`, width, epsilon),
    };
  }
}

async function buildNetwork(
  parts: Parts,
  layers: ReadonlyMap<string, Linear>,
  config: Config,
  signal?: AbortSignal,
): Promise<Network> {
  const { heads, epsilon, activation } = config;
  const prefix = parts.has('transformer.wte') ? 'transformer.' : '';
  const tokenTable = await parts.table(`${prefix}wte`);
  const [vocabulary, width] = tokenTable.shape as [number, number];
  if (width % heads !== 0)
    throw new DqError('DQ_SHAPE_MISMATCH', `n_head is ${heads}, which does not divide the width of ${width}`);
  const blocks: Block[] = [];
  for (let index = 0; index < config.blocks; index++) {
    blocks.push({
      ...(await parts.block(`${prefix}h.${index}`, width, epsilon)),
      attentionScale: config.attentionScale(index, width / heads),
    });
  }
  const headName = config.tied && !layers.has('lm_head') ? `${prefix}wte` : 'lm_head';
  const floatHead = async (): Promise<Tensor> =>
    config.tied ? tokenTable : parts.tensor('lm_head.weight', [vocabulary, width]);
  return {
    heads,
    activation,
    tokenTable,
    positionTable: await parts.table(`${prefix}wpe`, width),
    blocks,
    finalNorm: await parts.norm(`${prefix}ln_f`, width, epsilon),
    head: layers.has(headName)
      ? parts.layer(headName, vocabulary, width)
      : await FloatLinear.pack(await floatHead(), undefined, signal),
  };
}

export async function loadGpt2(model: SourceModel, signal?: AbortSignal): Promise<Loaded> {
  const quantized = await openQuantized(model, { signal });
  const text = await (quantized ?? model).readConfig();
  if (text === undefined)
    throw new DqError('DQ_NOT_FOUND', `${show(model.label)} has no config.json, which says what model it is`);
  const config = await within(show(model.label), () => readConfig(text));
  const stored = new Map(
    Array.from(quantized?.otherTensors ?? model.tensors.values(), (tensor) => [tensor.name, tensor]),
  );
  const layers = new Map<string, Linear>();
  for (const [name, layer] of quantized ? await packLayers(quantized, signal) : [])
    layers.set(name, unwrapLayer(name, layer));

  const reader = new WeightReader();
  for (const planned of planModel(stored, {}).layers) {
    for (const tensor of [planned.weight, planned.bias]) if (tensor) await quantized?.verify(tensor);
    await within(`${show(model.label)}, layer ${show(planned.name)}`, async () => {
      const { weight, bias } = await reader.read(planned);
      layers.set(planned.name, await FloatLinear.pack(weight, bias, signal));
    });
  }
  const parts = new Parts(layers, stored, async (source) => {
    throwIfAborted(signal);
    await quantized?.verify(source);
    const tensor = await readFloatTensor(source);
    await checkMatrixFinite(`tensor ${show(source.name)}`, tensor, signal);
    return tensor;
  });
  const network = await within(show(model.label), () => buildNetwork(parts, layers, config, signal));
  return {
    network,
    layers,
    tensors: parts.tensors,
    config: text,
    tokenizer: await (quantized ? quantized.readTokenizer() : readTokenizer(model)),
  };
}

export async function saveGpt2(
  path: string,
  { layers, tensors, config, tokenizer }: Loaded,
  signal?: AbortSignal,
): Promise<void> {
  await writeCheckpoint(path, { config, tokenizer, signal }, async (sink) => {
    for (const [name, layer] of layers) {
      if (layer instanceof PackedLayer) {
        await addPackedLayers(sink, [[name, layer]], signal);
        continue;
      }
      // GPT-2 stores its float layers transposed.
      const { inFeatures, outFeatures } = layer.attributes;
      const weight = emptyTensor([inFeatures, outFeatures], 'f32');
      transpose(layer.weight().data, outFeatures, inFeatures, weight.data);
      await sink.addArray(`${name}.weight`, weight);
      if (layer.bias) await sink.addArray(`${name}.bias`, layer.bias);
    }
    for (const [name, tensor] of tensors) await sink.addArray(name, tensor);
  });
}
