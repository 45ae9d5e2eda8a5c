/** Reads a model of any architecture, in float or quantized. */
import { foreignMetadata } from '../checkpoint/containers/format.js';
import { packLayers } from '../checkpoint/layer-files.js';
import { openQuantized, type QuantizedLayer, type QuantizedModel } from '../checkpoint/quantized-model.js';
import { companionsOf } from '../checkpoint/sources/companions.js';
import { readTextBeside, readTexts } from '../checkpoint/sources/model-texts.js';
import type { SourceModel, SourceTensor } from '../checkpoint/sources/source-model.js';
import { readFloatRows, readFloatTensor, WeightReader } from '../checkpoint/sources/weight-reader.js';
import { corrupt, DqError, show, throwIfAborted, unsupported, within } from '../core/errors.js';
import { checkFinite, floatsOf, Tensor } from '../core/tensor.js';
import { FloatLayer } from '../layers/float-layer.js';
import type { Linear } from '../layers/linear.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { integerMarkOf, isValidSite, siteIn } from '../ops/attention-site.js';
import { checkMatrixFinite } from '../ops/matrices.js';
import type { Architecture } from './architecture.js';
import { fieldsOf } from './config-fields.js';
import { type LayerRef, type Layout, LayoutBuilder } from './layout.js';
import { architectureOf, type Wanted } from './registry.js';
import { type Blueprint, disposeState, layerIn, type ModelState, type StreamedLayers } from './state.js';

/** The tensors of a file that belong to no quantized layer. */
export class FloatParts {
  readonly stored: ReadonlyMap<string, SourceTensor>;
  readonly #quantized: QuantizedModel | undefined;
  readonly #signal: AbortSignal | undefined;

  constructor(source: SourceModel, quantized: QuantizedModel | undefined, signal: AbortSignal | undefined) {
    this.stored = quantized ? new Map(quantized.otherTensors.map((tensor) => [tensor.name, tensor])) : source.tensors;
    this.#quantized = quantized;
    this.#signal = signal;
  }

  async layer({ name, transposed, window, rewriting }: LayerRef, reader: WeightReader): Promise<FloatLayer> {
    const stored = this.stored.get(`${name}.weight`) as SourceTensor;
    const companions = companionsOf(this.stored, stored);
    for (const tensor of [stored, companions.bias, companions.scale]) if (tensor) await this.#quantized?.verify(tensor);
    return within(`layer ${show(name)}`, async () => {
      const read = await reader.read({
        weight: stored,
        transposed,
        window: rewriting?.stored.window ?? window,
        ...companions,
      });
      const { weight, bias } = rewriting?.rewrite(read) ?? read;
      if (bias) await checkMatrixFinite('bias', bias, this.#signal);
      return FloatLayer.pack(weight, bias, this.#signal, window);
    });
  }

  /** In f32. Undefined unless the table is plain floats. */
  async rowsOf({ name, transposed, inFeatures }: LayerRef, ids: ArrayLike<number>): Promise<Tensor | undefined> {
    const stored = this.stored.get(`${name}.weight`);
    if (stored === undefined || transposed || companionsOf(this.stored, stored).scale) return undefined;
    await this.#quantized?.verify(stored);
    const rows = Tensor.zeros([ids.length, inFeatures]);
    for (const [place, id] of Array.from(ids).entries())
      rows.data.set(
        checkFinite(`row ${id} of ${show(stored.name)}`, floatsOf(await readFloatRows(stored, id, 1))),
        place * inFeatures,
      );
    return rows;
  }

  /** Adds those that `layers` lacks. */
  async addLayers({ layout, config }: Blueprint, layers: Map<string, Linear>): Promise<void> {
    const reader = new WeightReader(config);
    for (const layer of layout.layers.values())
      if (!layers.has(layer.name) && !layer.tiedTo) layers.set(layer.name, await this.layer(layer, reader));
  }

  async tensors(layout: Layout): Promise<Map<string, Tensor>> {
    const tensors = new Map<string, Tensor>();
    for (const { name, make, isF32, shape } of layout.tensors.values()) {
      const tensor = make?.() ?? (await this.#tensor(this.stored.get(name) as SourceTensor));
      tensors.set(name, isF32 || shape ? Tensor.from(floatsOf(tensor), shape ?? tensor.shape) : tensor);
    }
    for (const { name } of layout.blocks.flatMap(({ attentions }) => attentions)) {
      const site = siteIn((part) => tensors.get(part), name);
      if ((site && !isValidSite(site)) || (tensors.get(integerMarkOf(name))?.data[0] ?? 8) !== 8)
        throw corrupt(`the bits, timesteps or factors of attention ${show(name)} are invalid`);
    }
    return tensors;
  }

  async #tensor(stored: SourceTensor): Promise<Tensor> {
    throwIfAborted(this.#signal);
    await this.#quantized?.verify(stored);
    const { scale } = companionsOf(this.stored, stored);
    if (scale) throw unsupported(`a scale for ${show(stored.name)}, which is no layer's weight,`);
    const tensor = await readFloatTensor(stored);
    await checkMatrixFinite(`tensor ${show(stored.name)}`, tensor, this.#signal);
    return tensor;
  }
}

/** Checks the config at once. The result lays the model out over a file. */
export function readArchitecture(architecture: Architecture, config: string): (layout: LayoutBuilder) => Blueprint {
  const read = architecture.readConfig(fieldsOf(config));
  return (layout) => ({ architecture, config, layout, network: architecture.build(layout, read) });
}

export function needConfig(label: string, config: string | undefined): string {
  if (config !== undefined) return config;
  throw new DqError('DQ_NOT_FOUND', `${show(label)} has no config.json, which says what model it is`);
}

/** `tokenizer` is the text of one that replaces the model's own. */
export async function loadState(
  source: SourceModel,
  wanted: Wanted | undefined,
  signal?: AbortSignal,
  tokenizer?: string,
): Promise<ModelState> {
  const label = show(source.label);
  const quantized = await openQuantized(source, { signal });
  const config = needConfig(source.label, await (quantized ?? source).readConfig());
  const architecture = await within(label, () => architectureOf(config, wanted));
  const layOut = await within(label, () => readArchitecture(architecture, config));
  const texts = await readTexts(
    async (name) =>
      (name === 'tokenizer' && tokenizer) || (quantized ? quantized.readText(name) : readTextBeside(source, name)),
    (warning) => process.emitWarning(warning),
    architecture.task.hasTimesteps ? ['scheduler'] : ['tokenizer', 'sentenceConfig'],
  );
  const layers = new Map<string, Linear>(quantized ? await packLayers(quantized, signal) : []);
  try {
    return await within(label, async () => {
      const parts = new FloatParts(source, quantized, signal);
      const blueprint = layOut(new LayoutBuilder(parts.stored, layers));
      const tensors = await parts.tensors(blueprint.layout);
      await parts.addLayers(blueprint, layers);
      return { ...blueprint, device: 'cpu', layers, tensors, texts, metadata: foreignMetadata(source.files) };
    });
  } catch (error) {
    disposeState({ layers });
    throw error;
  }
}

export function streamOf(load: (layer: LayerRef) => Promise<Linear>): StreamedLayers {
  const held = new Map<string, Linear>();
  return {
    async get(layer) {
      const loaded = held.get(layer.name) ?? (await load(layer));
      held.set(layer.name, loaded);
      return loaded;
    },
    release() {
      disposeState({ layers: held });
      held.clear();
    },
  };
}

/** A float model whose layers stay in its file, which must stay open. */
export async function streamState(
  source: SourceModel,
  blueprint: Blueprint,
  texts: ModelState['texts'],
  signal?: AbortSignal,
): Promise<ModelState> {
  const parts = new FloatParts(source, undefined, signal);
  const streamed = streamOf((layer) => parts.layer(layer, new WeightReader(blueprint.config)));
  const tensors = await within(show(source.label), () => parts.tensors(blueprint.layout));
  return { ...blueprint, device: 'cpu', layers: new Map(), streamed, tensors, texts, metadata: new Map() };
}

/** The same with all of its layers in memory. */
export async function loadFloatState(
  source: SourceModel,
  blueprint: Blueprint,
  texts: ModelState['texts'],
  signal?: AbortSignal,
): Promise<ModelState> {
  const { streamed: _streamed, ...state } = await streamState(source, blueprint, texts, signal);
  const layers = new Map<string, Linear>();
  try {
    await within(show(source.label), () => new FloatParts(source, undefined, signal).addLayers(blueprint, layers));
  } catch (error) {
    disposeState({ layers });
    throw error;
  }
  return { ...state, layers };
}

/** A float model with the layers of an open file in place of its own, one block at a time. */
export function streamQuantized(float: ModelState, file: QuantizedModel, signal?: AbortSignal): ModelState {
  const stored = new Map(file.layers.map((layer) => [layer.name, layer]));
  const own = streamOf(({ name }) =>
    (stored.get(name) as QuantizedLayer).read((description) => PackedLayer.pack(description, signal)),
  );
  const streamed: StreamedLayers = {
    get: async (layer) => (stored.has(layer.name) ? own.get(layer) : layerIn(float, layer)),
    release() {
      own.release();
      float.streamed?.release();
    },
  };
  return { ...float, layers: new Map(), streamed };
}
