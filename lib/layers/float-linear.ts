import { checkDevice, type Device } from '../core/devices.js';
import { DqError, throwIfAborted } from '../core/errors.js';
import type { ForwardArguments } from '../core/native.js';
import { type AbortOptions, checkOptionNames, optionalSignal, readAbortOptions } from '../core/options.js';
import { checkTensor, snapshot, type Tensor } from '../core/tensor.js';
import { checkBias, checkWeightShape } from '../methods/index.js';
import {
  addTarget,
  FORWARD_OPTIONS,
  type ForwardOptions,
  runCall,
  runCallSync,
  startCall,
} from '../ops/linear/forward-options.js';
import { FloatLayer } from './float-layer.js';

/** @internal For the rest of the library, which needs what users cannot reach. */
export let floatLayerOf: (name: string, layer: FloatLinear) => FloatLayer;

/** A linear layer that is not quantized. It is called as a QLinear is, and keeps its weight's dtype. */
export class FloatLinear {
  readonly inFeatures: number;
  readonly outFeatures: number;
  readonly device: Device;
  readonly #layer: FloatLayer;

  static {
    floatLayerOf = (name, layer) => {
      if (layer.#layer.disposed) throw new DqError('DQ_DISPOSED', `${name} was disposed`);
      return layer.#layer;
    };
  }

  private constructor(layer: unknown) {
    if (!(layer instanceof FloatLayer))
      throw new DqError('DQ_INVALID_ARGUMENT', 'layers come from FloatLinear.from, not from new FloatLinear');
    this.inFeatures = layer.attributes.inFeatures;
    this.outFeatures = layer.attributes.outFeatures;
    this.device = layer.device;
    this.#layer = layer;
  }

  /** From a weight of shape [outFeatures, inFeatures] on the CPU. It is read before this returns. */
  static async from(weight: Tensor, options: AbortOptions & { bias?: Tensor } = {}): Promise<FloatLinear> {
    checkOptionNames(options, ['bias', 'signal'], 'FloatLinear.from');
    const { outFeatures } = checkWeightShape(checkTensor('the weight', weight).shape);
    const bias = options.bias === undefined ? undefined : snapshot(checkTensor('bias', options.bias));
    if (bias) checkBias(bias, outFeatures);
    return new FloatLinear(await FloatLayer.pack(snapshot(weight), bias, optionalSignal(options.signal)));
  }

  async forward(x: Tensor, options: ForwardOptions = {}): Promise<Tensor> {
    const { call, result } = this.#prepare(x, options);
    await runCall(call, this.#layer, options);
    return result;
  }

  forwardSync(x: Tensor, options: ForwardOptions = {}): Tensor {
    const { call, result } = this.#prepare(x, options);
    runCallSync(call, x.device, options);
    return result;
  }

  /** A copy on `device`, or this layer if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<FloatLinear> {
    const layer = floatLayerOf('the layer', this);
    const target = checkDevice(device);
    const signal = readAbortOptions(options, 'to');
    throwIfAborted(signal);
    return target === this.device ? this : new FloatLinear(await layer.to(target, signal));
  }

  /** Frees the weight now. Calls already made still finish; later ones throw `DQ_DISPOSED`. */
  dispose(): void {
    this.#layer.dispose();
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  #prepare(x: Tensor, options: ForwardOptions): { call: ForwardArguments; result: Tensor } {
    const layer = floatLayerOf('the layer', this);
    checkOptionNames(options, FORWARD_OPTIONS, 'forward');
    const call = startCall(layer, x, options);
    return { call, result: addTarget(call, layer, x, options) };
  }
}
