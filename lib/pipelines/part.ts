/** One model of a pipeline, which stays in its file until it is needed. */
import { parseJsonObject } from '../checkpoint/containers/json.js';
import { packLayers } from '../checkpoint/layer-files.js';
import type { NamedUpdate } from '../checkpoint/lora/index.js';
import { openQuantized, type QuantizedLayer } from '../checkpoint/quantized-model.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { type SourceModel, type SourceTensor, withModel } from '../checkpoint/sources/source-model.js';
import { WeightReader } from '../checkpoint/sources/weight-reader.js';
import { respellQuantized, respellSource } from '../checkpoint/spellings.js';
import type { Attributes } from '../core/description.js';
import type { Device } from '../core/devices.js';
import { DqError, show, within } from '../core/errors.js';
import { Workspace } from '../core/memory.js';
import { sumOf } from '../core/sum.js';
import { Tensor } from '../core/tensor.js';
import type { Linear } from '../layers/linear.js';
import { attachUpdates, type Lora } from '../layers/lora.js';
import { PackedLayer } from '../layers/packed-layer.js';
import type { Architecture, Network } from '../models/architecture.js';
import { type LayerRef, type Layout, LayoutBuilder } from '../models/layout.js';
import { FloatParts, readArchitecture, streamOf } from '../models/load.js';
import { attentionsOf } from '../models/quantized-attention.js';
import { spellingsOf } from '../models/registry.js';
import { type Blueprint, copyState, disposeState, type ModelState } from '../models/state.js';
import { integerMarkOf } from '../ops/attention-site.js';

/** A LoRA's updates for one part, by layer. */
export interface Adapter {
  updates: ReadonlyMap<string, readonly NamedUpdate[]>;
  scale: number;
}

export interface Placement {
  device: Device;
  /** Hold one block's layers at a time. Another tool's quantized layers are always held whole. */
  streams?: boolean;
  attentionBits?: 8 | 16;
  adapters?: readonly Adapter[];
  signal?: AbortSignal;
}

/** What a part's file shows at a glance. */
export interface PartInfo {
  /** Undefined for a model in float. */
  format: string | undefined;
  fileBytes: number;
  /** Of its weights in memory: all, and those that it needs at one time if it streams. */
  bytes: number;
  leastBytes: number;
}

export function attachAdapters(layers: Iterable<readonly [string, Linear]>, adapters: readonly Adapter[] = []): Lora[] {
  const all = [...layers];
  return adapters.map(({ updates, scale }) =>
    attachUpdates(
      all.flatMap(([name, layer]) => updates.get(name)?.map((update) => ({ ...update, layer })) ?? []),
      scale,
    ),
  );
}

/** FP8 weights are widened to f32. */
function bytesInMemory({ dtype, bytes, name }: SourceTensor): number {
  return dtype.startsWith('F8') && name.endsWith('.weight') ? 4 * bytes : bytes;
}

function largestBlockBytes(tensors: Iterable<SourceTensor>): number {
  const blocks = new Map<string, number>();
  for (const tensor of tensors) {
    const block = /^.*?\.\d+\./s.exec(tensor.name)?.[0] ?? '';
    blocks.set(block, (blocks.get(block) ?? 0) + bytesInMemory(tensor));
  }
  return Math.max(0, ...blocks.values());
}

/** A matrix that nothing reads belongs to a model that does more, so the result would be wrong. */
function refuseLeftovers({ layers, tensors }: Layout, stored: Iterable<SourceTensor>, packed: Iterable<string>): void {
  const isRead = ({ name }: SourceTensor): boolean =>
    tensors.has(name) || layers.has(name.slice(0, name.lastIndexOf('.')));
  const matrices = [...stored].filter(
    (tensor) => !isRead(tensor) && tensor.shape.filter((extent) => extent > 1).length > 1,
  );
  const left = [...matrices.map(({ name }) => name), ...[...packed].filter((name) => !layers.has(name))];
  if (left.length > 0)
    throw new DqError(
      'DQ_UNMATCHED_KEYS',
      `the model of this config has no use for ${left.length} of its weights: ${show(left)}`,
    );
}

interface Opened {
  blueprint: Blueprint;
  floats: FloatParts;
  /** Those of ours, which are still in the file, and those of another tool's, whose sizes only converting them tells. */
  waiting: ReadonlyMap<string, QuantizedLayer>;
  converted: Map<string, Linear>;
}

export class Part<Built extends Network = Network> {
  /** Its folder's name. */
  readonly name: string;
  readonly path: string;
  readonly architecture: Architecture<unknown, Built>;
  readonly config: string;
  readonly info: PartInfo;

  private constructor(
    name: string,
    path: string,
    architecture: Architecture<unknown, Built>,
    config: string,
    info: PartInfo,
  ) {
    this.name = name;
    this.path = path;
    this.architecture = architecture;
    this.config = config;
    this.info = info;
  }

  /** It downloads the weights, and reads their header. A config that comes with them counts if it is of this architecture. */
  static async open<Built extends Network>(
    name: string,
    path: string,
    architecture: Architecture<unknown, Built>,
    usualConfig: string,
    options: HubOptions,
  ): Promise<Part<Built>> {
    return withModel(path, options, async (source) => {
      const quantized = await openQuantized(source, { signal: options.signal });
      const own = await (quantized ?? source).readConfig();
      const config = own !== undefined && architecture.matches(parseJsonObject(own, 'config.json')) ? own : usualConfig;
      const bytes = sumOf([...source.tensors.values()], bytesInMemory);
      const canStream = quantized?.layers.every(({ attributes }) => attributes) ?? true;
      return new Part(name, path, architecture, config, {
        format: quantized?.format,
        fileBytes: sumOf(source.files, ({ size }) => size),
        bytes,
        // A layer is read before it is packed.
        leastBytes: canStream ? Math.min(2 * largestBlockBytes(source.tensors.values()), bytes) : bytes,
      });
    });
  }

  /** Checks every name and shape of its file. */
  layout(signal?: AbortSignal): Promise<Layout> {
    return withModel(this.path, { signal }, async (source) => {
      const { blueprint, converted } = await this.#open(source, signal);
      disposeState({ layers: converted });
      return blueprint.layout;
    });
  }

  /** The caller disposes of it. */
  load(placement: Omit<Placement, 'streams'>): Promise<ModelState<Built>> {
    return withModel(this.path, { signal: placement.signal }, (source) => this.#read(source, placement));
  }

  /** It is in memory for as long as `use` runs. */
  with<Result>(placement: Placement, use: (model: ModelState<Built>) => Promise<Result>): Promise<Result> {
    return withModel(this.path, { signal: placement.signal }, async (source) => {
      const model = await this.#read(source, placement);
      try {
        return await use(model);
      } finally {
        model.streamed?.release();
        disposeState(model);
      }
    });
  }

  async #open(source: SourceModel, signal?: AbortSignal): Promise<Opened> {
    const { architecture, config } = this;
    const label = show(source.label);
    const found = await openQuantized(source, { signal });
    const spellings = spellingsOf(config);
    const quantized = found && (await within(label, () => respellQuantized(found, spellings)));
    const floats = new FloatParts(
      quantized ? source : await within(label, () => respellSource(source, spellings)),
      quantized,
      signal,
    );
    const isKnown = quantized?.layers.every(({ attributes }) => attributes) ?? true;
    const waiting = new Map(isKnown ? quantized?.layers.map((layer) => [layer.name, layer]) : []);
    const converted = new Map(quantized && !isKnown ? await packLayers(quantized, signal) : []);
    try {
      const packed = new Map([...waiting, ...converted] as [string, { attributes: Attributes }][]);
      return await within(label, () => {
        const blueprint = readArchitecture(architecture, config)(new LayoutBuilder(floats.stored, packed));
        if (architecture.task.hasTimesteps) refuseLeftovers(blueprint.layout, floats.stored.values(), packed.keys());
        return { blueprint, floats, waiting, converted };
      });
    } catch (error) {
      disposeState({ layers: converted });
      throw error;
    }
  }

  async #read(
    source: SourceModel,
    { device, streams, attentionBits, adapters, signal }: Placement,
  ): Promise<ModelState<Built>> {
    const { blueprint, floats, waiting, converted } = await this.#open(source, signal);
    const label = show(source.label);
    const reader = new WeightReader(this.config);
    const codes = new Workspace();
    const readLayer = async (own: LayerRef): Promise<Linear> => {
      const { name } = own;
      const stored = waiting.get(name);
      const found = stored
        ? await stored.read((description) => PackedLayer.pack(description, signal, device), codes)
        : (converted.get(name) ?? (await within(label, () => floats.layer(own, reader))));
      converted.delete(name);
      const layer = found.device === device ? found : await found.to(device, signal).finally(() => found.dispose());
      attachAdapters([[name, layer]], adapters);
      return layer;
    };
    const layers = new Map<string, Linear>();
    try {
      for (const own of blueprint.layout.layers.values())
        if (!own.tiedTo && (!streams || converted.has(own.name))) layers.set(own.name, await readLayer(own));
      const tensors = await within(label, () => floats.tensors(blueprint.layout));
      for (const { name } of attentionBits ? attentionsOf(blueprint.layout) : []) {
        if (attentionBits === 8) tensors.set(integerMarkOf(name), Tensor.from([8]));
        else tensors.delete(integerMarkOf(name));
      }
      const rest = { ...(blueprint as Blueprint<Built>), layers: new Map(), tensors, texts: {}, metadata: new Map() };
      const streamed = streams ? { ...streamOf(readLayer), rowsOf: floats.rowsOf.bind(floats) } : undefined;
      return { ...(await copyState({ ...rest, device: 'cpu' }, device, signal)), layers, streamed };
    } catch (error) {
      disposeState({ layers: new Map([...converted, ...layers]) });
      throw error;
    }
  }
}
