/** What an architecture's forward pass is written over: a model's weights, memory for activations, and the operations. */
import { Buffers } from '../core/buffers.js';
import { elementCount } from '../core/dtype.js';
import { show, within } from '../core/errors.js';
import type { LayerHandle } from '../core/native.js';
import { Tensor, viewOf } from '../core/tensor.js';
import { type Linear, lookUpRows } from '../layers/linear.js';
import { PackedLayer } from '../layers/packed-layer.js';
import {
  type AttentionArguments,
  type AttentionSettings,
  allocateKv,
  columnsOf,
  type KvStore,
  kvShapeOf,
  type Operand,
  type Turn,
} from '../ops/attention.js';
import { type AttentionSite, gridsOf, integerMarkOf, OPERANDS, type SiteCodes, siteIn } from '../ops/attention-site.js';
import type { Activation } from '../ops/elementwise.js';
import type { Launch } from '../ops/launch.js';
import { type OutputOptions, resultShapeOf } from '../ops/linear/forward-options.js';
import type { InputOptions, Modulation, Norm } from '../ops/linear/input-options.js';
import { type StepOptions, tableRows } from '../ops/linear/step-ranges.js';
import { indexTensor } from '../ops/lookup.js';
import type { Axis } from '../ops/rearrange.js';
import { Recording } from '../ops/recording.js';
import type { Angles } from '../ops/rope.js';
import { eagerOps, type Ops, opsWith } from '../ops/table.js';
import type { Precision } from '../sampling/denoiser.js';
import { type NamedTarget, runLayers } from './layer-groups.js';
import type { AttentionRef, LayerRef, NormRef, TensorRef } from './layout.js';
import { layerIn, type ModelState } from './state.js';

/** What any input may tell the layers. Each task adds its own fields, and no user code may reach them. */
export interface PassInput {
  /** One for each sample. */
  timesteps?: readonly number[];
  nearestTimestep?: boolean;
  /** How many tokens of the sequence went before these, in a pass with a cache. */
  past?: number;
}

export interface LayerInput {
  norm?: NormRef;
  modulation?: Modulation;
}

export interface AttentionInput
  extends Pick<AttentionArguments, 'queries' | 'keys' | 'values'>,
    Omit<AttentionSettings, 'headWidth'> {
  /** For queries and keys that are whole tensors, which it may overwrite. The norms are RMS norms. */
  turn?: Angles & { queryNorm?: NormRef; keyNorm?: NormRef };
}

/** Calibration waits in these, and may put new layers and attention codes into the model meanwhile. */
export interface PassHooks {
  beforeLayers(layers: readonly LayerRef[], input: Tensor, options: InputOptions): Promise<void>;
  beforeAttention(attention: AttentionRef, operands: readonly Operand[]): Promise<void>;
  /** After the embedding, and after each block. */
  afterStage(): Promise<void>;
}

export interface PassSettings {
  /** Keeps the keys and values of so many tokens, so that each input continues the one before. */
  cacheTokens?: number;
  hooks?: PassHooks;
  /** For values that no hook sees, so that passes which take turns can share it. */
  scratch?: Buffers;
}

interface Recorded {
  recording: Recording;
  result: unknown;
  moves: number;
  /** A layer gets a new handle when its adapters change. */
  handles: Map<Linear, LayerHandle>;
  /** False if the launches hold ranges that are for one timestep. */
  isReusable: boolean;
}

/** A series of passes that share their memory. A result lasts until the next. */
export class Pass extends Buffers {
  /** Training sets it, to take the operations on its tape. */
  tape: Ops | undefined;
  signal: AbortSignal | undefined;
  readonly #model: ModelState;
  readonly #settings: PassSettings;
  readonly #stores = new Map<AttentionRef, KvStore>();
  readonly #recorded = new Map<string, Recorded>();
  #recorder: (Pick<Recorded, 'handles' | 'isReusable'> & { ops: Ops }) | undefined;
  #eager = eagerOps();
  #steps: StepOptions = {};
  #precision: Precision = {};

  constructor(model: ModelState, settings: PassSettings = {}) {
    super(model.device);
    this.#model = model;
    this.#settings = settings;
  }

  get ops(): Ops {
    return this.tape ?? this.#recorder?.ops ?? this.#eager;
  }

  tensor({ name }: TensorRef): Tensor {
    return (this.#model.tensorsOnGpu ?? this.#model.tensors).get(name) as Tensor;
  }

  norm({ kind, epsilon, weight, bias }: NormRef): Norm {
    return { kind, epsilon, weight: weight && this.tensor(weight), bias: bias && this.tensor(bias) };
  }

  /** Copies the host's data to the device. Like the next, it is for `embed` alone. */
  upload(key: string, tensor: Tensor): Promise<Tensor> {
    return this.copy(key, tensor, this.signal);
  }

  async lookup(table: LayerRef, ids: ArrayLike<number>, out: Tensor, adds = false): Promise<void> {
    await lookUpRows(await layerIn(this.#model, table), ids, out, { adds, signal: this.signal });
  }

  async linear(
    layer: LayerRef,
    input: Tensor,
    { norm, modulation, ...output }: LayerInput & OutputOptions = {},
  ): Promise<Tensor> {
    return (await this.#apply([layer], input, { norm, modulation }, () => output))[0] as Tensor;
  }

  /** Layers that read one input, which is then coded once. */
  async linears<const Layers extends readonly LayerRef[]>(
    layers: Layers,
    input: Tensor,
    options: LayerInput = {},
  ): Promise<{ [Index in keyof Layers]: Tensor }> {
    return (await this.#apply(layers, input, options, () => ({}))) as { [Index in keyof Layers]: Tensor };
  }

  /** activation(gate(x)) * up(x) */
  async gated(
    gate: LayerRef,
    up: LayerRef,
    input: Tensor,
    { activation, ...options }: LayerInput & { activation: Activation },
  ): Promise<Tensor> {
    const factor = (this.#settings.scratch ?? this).take(up.slot, input.shape.with(-1, up.outFeatures));
    const [out] = (await this.#apply([gate, up], input, options, (layer) =>
      layer === up ? { out: factor } : { activation },
    )) as [Tensor];
    await this.ops.elementwise({ input: out, factor, out });
    return out;
  }

  /** It keeps a cache if the pass has one, and runs on integer codes if the model has those for it. */
  async attention(attention: AttentionRef, { turn: wanted, ...args }: AttentionInput): Promise<Tensor> {
    const { name, headWidth } = attention;
    const turn = wanted && (await this.#turn(attention, args, wanted));
    await this.#settings.hooks?.beforeAttention(attention, [args.queries, args.keys, args.values]);
    const { of, count } = columnsOf(args.queries);
    const out = this.take('attention', of.shape.with(-1, count));
    const site = attention.isQuantizable ? siteIn((part) => this.#model.tensors.get(part), name) : undefined;
    const codes =
      site && (await within(`attention ${show(name)}`, () => this.#codesFor(name, site, of.shape[0] as number)));
    const isInteger = this.#model.tensors.has(integerMarkOf(name));
    const cache = this.#cacheFor(attention, args.keys, isInteger);
    await this.ops.attention({ ...args, headWidth, isInteger, turn, codes, cache, out });
    return out;
  }

  /** A strided view of `source`, copied into the memory of `key`. */
  async rearrange(source: Tensor, axes: readonly Axis[], key: string, shape: readonly number[]): Promise<Tensor> {
    const out = this.take(key, shape);
    await this.ops.rearrange({ source, axes, out });
    return out;
  }

  /** Starts a pass, and returns the activations for its blocks. */
  async embed(input: PassInput, signal?: AbortSignal, precision: Precision = {}): Promise<unknown> {
    if (signal !== this.signal) this.#eager = eagerOps(signal);
    this.signal = signal;
    this.#steps = { timestep: input.timesteps, nearestTimestep: input.nearestTimestep };
    this.#precision = precision;
    if (this.#settings.cacheTokens !== undefined) await this.upload('past', indexTensor([input.past ?? 0]));
    const activations = await this.#model.network.embed(this, input);
    await this.#endStage();
    return activations;
  }

  async runBlocks(activations: unknown): Promise<void> {
    for (const block of this.#model.network.blocks) {
      await block.run(this, activations);
      await this.#endStage();
    }
  }

  /**
   * Runs the operations of `work` as one job or one CUDA graph. With a key that it has seen, it runs them again without
   * calling `work`, so the key must cover all that they depend on besides their tensors' contents.
   */
  async record<Result>(key: string, work: () => Promise<Result>): Promise<Result> {
    // These read activations, or free layers, between the operations.
    if (this.#precision.observe || this.#model.streamed) return work();
    const fullKey = `${key} ${this.#precision.activationBits} ${this.#precision.ranges !== undefined}`;
    let recorded = this.#recorded.get(fullKey);
    if (!(recorded && this.#isCurrent(recorded))) {
      recorded?.recording.dispose();
      recorded = await this.#capture(work);
      this.#recorded.set(fullKey, recorded);
    }
    await recorded.recording.run(this.signal);
    return recorded.result as Result;
  }

  override [Symbol.dispose](): void {
    for (const { recording } of this.#recorded.values()) recording.dispose();
    for (const { memory } of this.#stores.values()) memory.dispose();
    super[Symbol.dispose]();
  }

  async #endStage(): Promise<void> {
    if (this.#settings.hooks) await this.#settings.hooks.afterStage();
    else this.#model.streamed?.release();
  }

  #isCurrent({ isReusable, moves, handles }: Recorded): boolean {
    if (!isReusable || moves !== this.moves) return false;
    for (const [layer, handle] of handles) if (layer.handle !== handle || layer.disposed) return false;
    return true;
  }

  async #capture(work: () => Promise<unknown>): Promise<Recorded> {
    const { moves } = this;
    const launches: Launch[] = [];
    const ops = opsWith((more) => void launches.push(...more));
    const recorder = { ops, handles: new Map(), isReusable: this.#precision.ranges === undefined };
    this.#recorder = recorder;
    try {
      const result = await work();
      return { ...recorder, result, moves, recording: new Recording(this.device, launches) };
    } finally {
      this.#recorder = undefined;
    }
  }

  async #apply(
    layers: readonly LayerRef[],
    input: Tensor,
    { norm, modulation }: LayerInput,
    outputOf: (layer: LayerRef) => OutputOptions,
  ): Promise<Tensor[]> {
    const options = { norm: norm && this.norm(norm), modulation, ...this.#steps };
    await this.#settings.hooks?.beforeLayers(layers, input, options);
    const targets: NamedTarget[] = [];
    for (const own of layers) {
      const layer = await layerIn(this.#model, own);
      const output = outputOf(own);
      targets.push({
        ...output,
        name: own.name,
        layer,
        out: output.out ?? this.take(own.slot, resultShapeOf(layer, input)),
      });
      this.#recorder?.handles.set(layer, layer.handle);
      if (this.#recorder && layer instanceof PackedLayer && layer.ranges?.timesteps) this.#recorder.isReusable = false;
    }
    // Weight-only layers keep their float activations at every step.
    const { treatment } = layers[0] as LayerRef;
    const { layer: first } = targets[0] as NamedTarget;
    const isCoded =
      treatment === 'shortcut'
        ? first instanceof PackedLayer && first.attributes.activationBits < 16
        : treatment === 'quantize';
    const precision = isCoded ? this.#precision : {};
    if (this.tape) await this.tape.linear({ targets, input, options });
    else await runLayers(this.ops, targets, input, options, precision, this.signal);
    return targets.map(({ out }) => out);
  }

  /** Returns what the kernel is to do as it reads the operands, or else does that to them now. */
  async #turn(
    { headWidth, isQuantizable }: AttentionRef,
    { queries, keys }: AttentionInput,
    { queryNorm, keyNorm, ...angles }: NonNullable<AttentionInput['turn']>,
  ): Promise<Turn | undefined> {
    if (this.device === 'cpu' && !this.tape && !isQuantizable) {
      const [ofQueries, ofKeys] = [queryNorm, keyNorm].map(
        (norm) => norm && { weight: this.tensor(norm.weight as TensorRef), epsilon: norm.epsilon },
      );
      return { ...angles, queryNorm: ofQueries, keyNorm: ofKeys };
    }
    for (const [values, norm] of [
      [queries as Tensor, queryNorm],
      [keys as Tensor, keyNorm],
    ] as const) {
      const heads = viewOf(values, 0, [elementCount(values.shape) / headWidth, headWidth]);
      if (norm) await this.ops.rowNorm({ input: heads, norm: this.norm(norm), out: heads });
      await this.ops.rope({ values, headWidth, ...angles });
    }
    return undefined;
  }

  #cacheFor(attention: AttentionRef, keys: Operand, isInteger: boolean): AttentionArguments['cache'] {
    const { cacheTokens } = this.#settings;
    if (cacheTokens === undefined) return undefined;
    const store =
      this.#stores.get(attention) ??
      allocateKv(kvShapeOf(keys, attention.headWidth, cacheTokens, isInteger ? 8 : 32), this.device);
    this.#stores.set(attention, store);
    return { store, past: this.take('past', [1]) };
  }

  async #codesFor(name: string, site: AttentionSite, samples: number): Promise<SiteCodes> {
    const found = tableRows(site.timesteps?.data, this.#steps, samples);
    const rows = Array.from({ length: samples }, (_, sample) => found[sample % found.length] as number);
    if (this.#recorder && site.timesteps) this.#recorder.isReusable = false;
    const grids =
      site.ranges && (await this.upload(`grids ${name}`, Tensor.from(gridsOf(site, rows), [samples, OPERANDS, 2])));
    return { site, rows, grids, bits: site.bits.data[0] as number };
  }
}
