/** What an architecture's forward pass is written over: a model's weights, memory for activations, and the operations. */
import { Buffers } from '../core/buffers.js';
import { type DType, elementCount } from '../core/dtype.js';
import { show, within } from '../core/errors.js';
import { Tensor, viewOf } from '../core/tensor.js';
import { lookUpIn } from '../layers/linear.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { type AttentionArguments, type AttentionSettings, bitsFor } from '../ops/attention.js';
import { type AttentionSite, gridsOf, integerMarkOf, OPERANDS, type SiteCodes, siteIn } from '../ops/attention-site.js';
import { columnsOf, memoryOf, type Operand } from '../ops/columns.js';
import { type AnyActivation, fitsEpilogue } from '../ops/elementwise.js';
import { type OutputOptions, resultShapeOf } from '../ops/linear/forward-options.js';
import type { InputOptions, Modulation, Norm } from '../ops/linear/input-options.js';
import { type StepOptions, tableRows } from '../ops/linear/step-ranges.js';
import { indexTensor } from '../ops/lookup.js';
import type { Axis } from '../ops/rearrange.js';
import { type Span, type SpanTable, spanWords } from '../ops/spans.js';
import { eagerOps, type Ops } from '../ops/table.js';
import type { Precision } from '../sampling/denoiser.js';
import { type HeadTurn, turnHeads } from './head-turn.js';
import type { KvMemory } from './kv-memory.js';
import { type NamedTarget, runLayers } from './layer-groups.js';
import type { AttentionRef, LayerRef, NormRef, TensorRef } from './layout.js';
import { Recorder, Recordings } from './recordings.js';
import { layerIn, type ModelState } from './state.js';

/** What any input may tell the layers. Each task adds its own fields, and no user code may reach them. */
export interface PassInput {
  /** One for each sample. */
  timesteps?: readonly number[];
  nearestTimestep?: boolean;
  /** How many tokens of the sequence went before these, in a pass with a cache. */
  past?: number;
  /** Cuts the input's one row of tokens into sequences of unequal lengths. */
  spans?: readonly Span[];
}

export interface LayerInput {
  norm?: NormRef;
  modulation?: Modulation;
}

export interface LayerOutput extends Omit<OutputOptions, 'out'> {
  /** Columns need a pass that `writesColumns`, and no gate or residual. */
  out?: Operand;
}

export interface AttentionInput
  extends Pick<AttentionArguments, 'queries' | 'keys' | 'values'>,
    Omit<AttentionSettings, 'headWidth'> {
  /** It may overwrite the queries and the keys. */
  turn?: HeadTurn;
  /** Of the result, from `dtypeFor`. With 16 bits, so are the products and the cache. */
  dtype?: DType;
  /** In place of the pass's own memory. Columns need a pass that `writesColumns`. */
  out?: Operand;
}

/** Calibration waits in these, and may put new layers and attention codes into the model meanwhile. */
export interface PassHooks {
  beforeLayers(layers: readonly LayerRef[], input: Tensor, options: InputOptions): Promise<void>;
  beforeAttention(attention: AttentionRef, operands: readonly Operand[]): Promise<void>;
  /** After the embedding, and after each block. */
  afterStage(): Promise<void>;
}

export interface PassSettings {
  /** Keeps the keys and values, so that an input can continue an earlier one. It has pages if the inputs have spans. */
  cache?: KvMemory;
  hooks?: PassHooks;
  /** For values that no hook sees, so that passes which take turns can share it. */
  scratch?: Buffers;
}

/** A series of passes that share their memory. A result lasts until the next. */
export class Pass extends Buffers {
  /** Training sets it, to take the operations on its tape. */
  tape: Ops | undefined;
  signal: AbortSignal | undefined;
  readonly #model: ModelState;
  readonly #settings: PassSettings;
  readonly #recordings = new Recordings(this.device);
  #recorder: Recorder | undefined;
  #spans: SpanTable | undefined;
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

  /** Whether layers and attention can write straight into some columns of a wider tensor. */
  get writesColumns(): boolean {
    return this.#isPlainOnGpu;
  }

  /**
   * For values that only these layers read. Where all of them round their tokens to 8 bits or fewer, bf16 loses next to
   * nothing, cannot overflow, and halves a GPU's traffic.
   */
  async dtypeFor(...readers: readonly LayerRef[]): Promise<DType> {
    if (!this.#isPlainOnGpu) return 'f32';
    for (const reader of readers) {
      const layer = await layerIn(this.#model, reader);
      if (!(layer instanceof PackedLayer) || layer.attributes.activationBits > 8) return 'f32';
    }
    return 'bf16';
  }

  tensor({ name }: TensorRef): Tensor {
    return (this.#model.tensorsOnGpu ?? this.#model.tensors).get(name) as Tensor;
  }

  /** For `embed` to read. */
  onHost({ name }: TensorRef): Tensor {
    return this.#model.tensors.get(name) as Tensor;
  }

  norm({ kind, epsilon, weight, bias }: NormRef): Norm {
    return { kind, epsilon, weight: weight && this.tensor(weight), bias: bias && this.tensor(bias) };
  }

  /** Copies the host's data to the device. Like the next, it is for `embed` alone. */
  upload(key: string, tensor: Tensor): Promise<Tensor> {
    return this.copy(key, tensor, this.signal);
  }

  async lookup(table: LayerRef, ids: ArrayLike<number>, out: Tensor, adds = false): Promise<void> {
    const upload = (tensor: Tensor): Promise<Tensor> => this.upload(`rows of ${table.name}`, tensor);
    const rows = this.#model.layers.has(table.name) ? undefined : await this.#model.streamed?.rowsOf?.(table, ids);
    if (rows) return this.#eager.elementwise({ input: await upload(rows), addend: adds ? out : undefined, out });
    const layer = await layerIn(this.#model, table);
    this.#recorder?.uses(layer);
    await lookUpIn({ ops: this.#recorder?.ops ?? this.#eager, upload, signal: this.signal }, layer, ids, out, adds);
  }

  async linear(
    layer: LayerRef,
    input: Tensor,
    { norm, modulation, ...output }: LayerInput & OutputOptions = {},
  ): Promise<Tensor> {
    return (await this.#apply([layer], input, { norm, modulation }, [output]))[0] as Tensor;
  }

  /** Layers that read one input, which is then coded once. `outputs` are in their order. */
  async linears<const Layers extends readonly LayerRef[]>(
    layers: Layers,
    input: Tensor,
    options: LayerInput = {},
    outputs: readonly LayerOutput[] = [],
  ): Promise<{ [Index in keyof Layers]: Tensor }> {
    return (await this.#apply(layers, input, options, outputs)) as { [Index in keyof Layers]: Tensor };
  }

  /** activation(layer(x)), in the layer's epilogue if that has the function. */
  async activated(
    layer: LayerRef,
    input: Tensor,
    { activation, ...options }: LayerInput & { activation: AnyActivation },
  ): Promise<Tensor> {
    if (fitsEpilogue(activation)) return this.linear(layer, input, { ...options, activation });
    const out = await this.linear(layer, input, options);
    await this.ops.elementwise({ input: out, activation, out });
    return out;
  }

  /** down(activation(gate(x)) * up(x)) */
  async gatedMlp(
    [gate, up, down]: readonly [LayerRef, LayerRef, LayerRef],
    input: Tensor,
    { activation, ...options }: LayerInput & { activation: AnyActivation },
    output: OutputOptions,
  ): Promise<Tensor> {
    const dtype = await this.dtypeFor(down);
    const factor = (this.#settings.scratch ?? this).take(up.slot, input.shape.with(-1, up.outFeatures), dtype);
    const isFused = fitsEpilogue(activation);
    const outputs = [isFused ? { activation, dtype } : { dtype }, { out: factor }];
    const [out] = await this.linears([gate, up], input, options, outputs);
    // A GPU multiplies the two as it reads them, which saves a launch.
    if (isFused && this.#isPlainOnGpu) return (await this.#apply([down], out, { factor }, [output]))[0] as Tensor;
    await this.ops.elementwise({ input: out, activation: isFused ? 'none' : activation, factor, out });
    return this.linear(down, out, output);
  }

  /** It keeps a cache if the pass has one, and runs on integer codes if the model has those for it. */
  async attention(attention: AttentionRef, { turn, dtype, out: wanted, ...given }: AttentionInput): Promise<Tensor> {
    const { name, headWidth } = attention;
    const args = { ...given, ...(turn && (await turnHeads(this, attention, given, turn))) };
    await this.#settings.hooks?.beforeAttention(attention, [args.queries, args.keys, args.values]);
    const { of, count } = columnsOf(args.queries);
    const out = wanted ?? this.take('attention', of.shape.with(-1, count), dtype);
    const site = attention.isQuantizable ? siteIn((part) => this.#model.tensors.get(part), name) : undefined;
    const codes =
      site && (await within(`attention ${show(name)}`, () => this.#codesFor(name, site, of.shape[0] as number)));
    const isInteger = this.#model.tensors.has(integerMarkOf(name));
    const spans = this.#spans;
    const store = this.#settings.cache?.storeOf(attention, args.keys, bitsFor(isInteger, out));
    const cache = store && { store, past: spans ? undefined : this.take('past', [1]) };
    await this.ops.attention({ ...args, headWidth, isInteger, codes, cache, spans, out });
    return columnsOf(out).of;
  }

  /** In place, over each run of `width` values, such as a head. */
  normalise(values: Tensor, norm: NormRef, width = values.shape.at(-1) as number): Promise<void> {
    const rows = viewOf(values, 0, [elementCount(values.shape) / width, width]);
    return this.ops.rowNorm({ input: rows, norm: this.norm(norm), out: rows });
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
    const { spans, past = 0 } = input;
    this.#spans = spans && { count: spans.length, words: await this.upload('spans', spanWords(spans)) };
    if (this.#settings.cache && !spans) await this.upload('past', indexTensor([past]));
    const activations = await this.#model.network.embed(this, input);
    await this.#endStage();
    return activations;
  }

  async runBlocks(activations: unknown, first = 0, end?: number): Promise<void> {
    for (const block of this.#model.network.blocks.slice(first, end)) {
      await block.run(this, activations);
      await this.#endStage();
    }
  }

  /**
   * Runs the operations of `work` as one job or one CUDA graph. With a key that it has seen, it runs them again without
   * calling `work`, so the key must cover all that they depend on besides their tensors' contents.
   */
  async record<Result>(key: string, work: () => Promise<Result>): Promise<Result> {
    return this.#needsEagerOps(this.#precision) ? work() : this.#replay(key, new Recorder(), work);
  }

  /** The same for a whole pass, whose embedding is then part of that job too. `finish` follows the blocks. */
  async recordWhole<Result>(
    key: string,
    input: PassInput,
    signal: AbortSignal | undefined,
    finish: (activations: unknown) => Promise<Result>,
    precision: Precision = {},
  ): Promise<Result> {
    const rest = async (activations: unknown): Promise<Result> => {
      await this.runBlocks(activations);
      return finish(activations);
    };
    const embed = (): Promise<unknown> => this.embed(input, signal, precision);
    if (this.#needsEagerOps(precision)) return rest(await embed());
    const recorder = new Recorder();
    const activations = await this.#onto(recorder, embed);
    return this.#replay(key, recorder, () => rest(activations));
  }

  override [Symbol.dispose](): void {
    this.#recordings.dispose();
    super[Symbol.dispose]();
  }

  /** These read activations, or free layers, between the operations. */
  #needsEagerOps({ observe }: Precision): boolean {
    return Boolean(observe || this.#model.streamed);
  }

  /** Whether nothing but the next kernel looks at a layer's input, so that it need never exist in f32, or at all. */
  get #isPlainOnGpu(): boolean {
    const { observe, activationBits } = this.#precision;
    return this.device !== 'cpu' && !this.tape && !this.#settings.hooks && !observe && activationBits === undefined;
  }

  async #onto<Result>(recorder: Recorder, work: () => Promise<Result>): Promise<Result> {
    this.#recorder = recorder;
    try {
      return await work();
    } finally {
      this.#recorder = undefined;
    }
  }

  async #replay<Result>(key: string, recorder: Recorder, work: () => Promise<Result>): Promise<Result> {
    const { activationBits, ranges } = this.#precision;
    const fullKey = [key, activationBits, ranges !== undefined, this.#spans?.count, this.#spans?.words.shape].join();
    const moves = this.moves + (this.#settings.cache?.moves ?? 0);
    if (ranges) recorder.isReusable = false;
    const recorded =
      this.#recordings.find(fullKey, moves) ??
      this.#recordings.add(fullKey, moves, recorder, await this.#onto(recorder, work));
    await recorded.recording.run(this.signal);
    return recorded.result as Result;
  }

  async #endStage(): Promise<void> {
    if (this.#settings.hooks) await this.#settings.hooks.afterStage();
    else this.#model.streamed?.release();
    await this.#recorder?.pause();
  }

  async #apply(
    layers: readonly LayerRef[],
    input: Tensor,
    { norm, modulation, factor }: LayerInput & { factor?: Tensor },
    outputs: readonly LayerOutput[],
  ): Promise<Tensor[]> {
    const options = { norm: norm && this.norm(norm), modulation, factor, ...this.#steps };
    await this.#settings.hooks?.beforeLayers(layers, input, options);
    const targets: NamedTarget[] = [];
    for (const [index, own] of layers.entries()) {
      const layer = await layerIn(this.#model, own);
      const output = outputs[index] ?? {};
      const out = output.out ?? this.take(own.slot, resultShapeOf(layer, input), output.dtype);
      const pitch = out instanceof Tensor ? undefined : out.of.shape.at(-1);
      targets.push({ ...output, name: own.name, layer, out: memoryOf(out), pitch });
      this.#recorder?.uses(layer);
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

  async #codesFor(name: string, site: AttentionSite, samples: number): Promise<SiteCodes> {
    const found = tableRows(site.timesteps?.data, this.#steps, samples);
    const rows = Array.from({ length: samples }, (_, sample) => found[sample % found.length] as number);
    if (this.#recorder && site.timesteps) this.#recorder.isReusable = false;
    const grids =
      site.ranges && (await this.upload(`grids ${name}`, Tensor.from(gridsOf(site, rows), [samples, OPERANDS, 2])));
    return { site, rows, grids, bits: site.bits.data[0] as number };
  }
}
