import type { Description } from '../core/description.js';
import type { Device } from '../core/devices.js';
import { throwIfAborted } from '../core/errors.js';
import type { ForwardArguments } from '../core/native.js';
import { type AbortOptions, checkOptionNames, invalid } from '../core/options.js';
import { checkTensor, snapshot, type Tensor } from '../core/tensor.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import {
  addTarget,
  CALL_OPTIONS,
  type CallOptions,
  FORWARD_OPTIONS,
  type ForwardOptions,
  OUTPUT_OPTIONS,
  type OutputOptions,
  runCall,
  runCallSync,
  startCall,
} from '../ops/linear/forward-options.js';
import { INPUT_OPTIONS, type InputOptions } from '../ops/linear/input-options.js';
import { foldOrder } from './fold-order.js';
import { attachUpdates, checkFactors, type Lora, type LoraFactors } from './lora.js';
import { PackedLayer } from './packed-layer.js';
import { copyLayer, packedOf, QuantizedLayer } from './quantized-layer.js';

export interface SharedOptions extends InputOptions, CallOptions {
  /** Options for each layer's result, in the layers' order. */
  outputs?: readonly (OutputOptions | undefined)[];
}

/** One Tensor for each layer. */
export type SharedResults<Layers extends readonly QLinear[]> = { -readonly [Index in keyof Layers]: Tensor };

/** For the rest of the library, which needs what users cannot reach. QLinear fills it in. */
export let wrapLayer: (packed: PackedLayer) => QLinear;

export function unwrapLayer(name: string, layer: unknown): PackedLayer {
  if (!(layer instanceof QLinear)) throw invalid(name, 'a QLinear', layer);
  return packedOf(name, layer);
}

/** A quantized linear layer: y = x W^T + bias. */
export class QLinear extends QuantizedLayer {
  readonly inFeatures: number;
  readonly outFeatures: number;

  static {
    wrapLayer = (packed) => new QLinear(packed);
  }

  private constructor(packed: PackedLayer) {
    super(packed, 'QLinear');
    this.inFeatures = packed.attributes.inFeatures;
    this.outFeatures = packed.attributes.outFeatures;
  }

  /** Quantizes a weight of shape [outFeatures, inFeatures] off the event loop. It is read before this returns. */
  static async quantize(weight: Tensor, options: QuantizeOptions = {}): Promise<QLinear> {
    const { quantize } = configureQuantizer(options);
    const { signal } = options;
    throwIfAborted(signal);
    const description = await quantize(snapshot(checkTensor('the weight', weight)));
    return new QLinear(await PackedLayer.pack(description, signal));
  }

  /** Runs the layer on `x`, of shape [..., inFeatures], off the event loop. Inputs are read before this returns. */
  async forward(x: Tensor, options: ForwardOptions = {}): Promise<Tensor> {
    const { call, result, first } = this.#prepare(x, options);
    await runCall(call, first, options);
    return result;
  }

  /**
   * The same on the calling thread and the pool, with no copies. A signal is checked once, at the start.
   * On a GPU it queues the call and returns at once; whatever reads the result waits for it.
   */
  forwardSync(x: Tensor, options: ForwardOptions = {}): Tensor {
    const { call, result } = this.#prepare(x, options);
    runCallSync(call, x.device, options);
    return result;
  }

  /** Runs several layers on one input, which is rotated and quantized once: q, k and v, or gate and up. */
  static async forwardShared<const Layers extends readonly QLinear[]>(
    layers: Layers,
    x: Tensor,
    options: SharedOptions = {},
  ): Promise<SharedResults<Layers>> {
    const { call, results, first } = prepareShared(layers, x, options);
    await runCall(call, first, options);
    return results as SharedResults<Layers>;
  }

  static forwardSharedSync<const Layers extends readonly QLinear[]>(
    layers: Layers,
    x: Tensor,
    options: SharedOptions = {},
  ): SharedResults<Layers> {
    const { call, results } = prepareShared(layers, x, options);
    runCallSync(call, x.device, options);
    return results as SharedResults<Layers>;
  }

  /**
   * PermuQuant's offline folding. Returns new layers: `layer` without its gather, and then the layers whose outputs
   * it reads, which now write them in its order. Only elementwise operations may lie between them.
   */
  static async foldOrder<const Producers extends readonly QLinear[]>(
    layer: QLinear,
    producers: Producers,
  ): Promise<[QLinear, ...{ -readonly [Index in keyof Producers]: QLinear }]> {
    const packed = [unwrapLayer('the layer', layer), ...unwrapLayers('producers', producers)];
    const [consumer, ...others] = await Promise.all(packed.map((each) => each.describe()));
    const folded = await Promise.all(
      foldOrder(consumer as Description, others).map((each, index) =>
        PackedLayer.pack(each, undefined, packed[index]?.device),
      ),
    );
    return folded.map(wrapLayer) as never;
  }

  /** Adds an adapter without requantizing. The factors are read before this returns. `scale` is 1 by default. */
  attachLora(options: LoraFactors & { scale?: number }): Lora {
    const layer = packedOf('the layer', this);
    checkOptionNames(options, ['down', 'up', 'alpha', 'scale'], 'attachLora');
    const { scale = 1 } = options;
    return attachUpdates([{ layer, ...checkFactors(options, this) }], scale);
  }

  /** The weight that the layer stands for: f32, [outFeatures, inFeatures], in the original basis, on the CPU. */
  dequantize(): Tensor {
    return packedOf('the layer', this).dequantize();
  }

  /** A copy on `device`, or this layer if it is already there. The copy keeps the adapters as they are now. */
  async to(device: Device, options: AbortOptions = {}): Promise<QLinear> {
    const copy = await copyLayer(this, device, options);
    return copy ? new QLinear(copy) : this;
  }

  #prepare(x: Tensor, options: ForwardOptions): PreparedCall & { result: Tensor } {
    const packed = packedOf('the layer', this);
    checkOptionNames(options, FORWARD_OPTIONS, 'forward');
    const call = startCall(packed, x, options);
    return { call, first: packed, result: addTarget(call, packed, x, options) };
  }
}

function unwrapLayers(name: string, layers: readonly QLinear[]): PackedLayer[] {
  if (!Array.isArray(layers) || layers.length === 0) throw invalid(name, 'an array of at least one QLinear', layers);
  return Array.from(layers, (layer, index) => unwrapLayer(`layer ${index}`, layer));
}

interface PreparedCall {
  call: ForwardArguments;
  first: PackedLayer;
}

function prepareShared(
  layers: readonly QLinear[],
  x: Tensor,
  options: SharedOptions,
): PreparedCall & { results: Tensor[] } {
  const packed = unwrapLayers('layers', layers);
  checkOptionNames(options, [...INPUT_OPTIONS, 'outputs', ...CALL_OPTIONS], 'forwardShared');
  const { outputs } = options;
  if (outputs !== undefined && (!Array.isArray(outputs) || outputs.length !== layers.length)) {
    throw invalid('outputs', `an array of ${layers.length}, one for each layer`, outputs);
  }

  const call = startCall(packed[0] as PackedLayer, x, options);
  const results = packed.map((layer, index) => {
    const output = outputs?.[index] ?? {};
    checkOptionNames(output, OUTPUT_OPTIONS, `outputs[${index}]`);
    return addTarget(call, layer, x, output);
  });
  return { call, first: packed[0] as PackedLayer, results };
}
