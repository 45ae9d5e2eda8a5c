import type { Window } from '../core/description.js';
import type { Device } from '../core/devices.js';
import { FLOAT_TYPES } from '../core/dtype.js';
import { DqError, show, throwIfAborted } from '../core/errors.js';
import type { ForwardArguments } from '../core/native.js';
import { type AbortOptions, checkOptionNames, invalid, isRecord, oneOf, trueOrFalse } from '../core/options.js';
import { checkTensor, emptyTensor, type Tensor, viewOf } from '../core/tensor.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import {
  addTarget,
  CALL_OPTIONS,
  type CallOptions,
  checkResultShape,
  OUTPUT_OPTIONS,
  type OutputOptions,
  runCall,
  runCallSync,
  startCall,
} from '../ops/linear/forward-options.js';
import { STEP_OPTIONS } from '../ops/linear/input-options.js';
import type { StepOptions } from '../ops/linear/step-ranges.js';
import {
  checkWindow,
  filtersAsRows,
  patchesOf,
  rowsAsFilters,
  tapsOf,
  toChannelsFirst,
  toChannelsLast,
  type WindowOptions,
  windowOf,
} from '../ops/linear/window.js';
import { attachUpdates, checkFactors, type Lora, type LoraFactors } from './lora.js';
import { PackedLayer } from './packed-layer.js';
import { type QLinear, wrapLayer } from './qlinear.js';
import { copyLayer, packedOf, QuantizedLayer } from './quantized-layer.js';

/** `calibration` is images, [count, inChannels, height, width], or statistics of patches. */
export type ConvQuantizeOptions = QuantizeOptions & WindowOptions;

/** A gate is [outChannels, 1, 1] or [count, outChannels, 1, 1], with the channels last if they are last elsewhere. */
export interface ConvForwardOptions extends OutputOptions, StepOptions, CallOptions {
  /** All images are [count, height, width, channels], which saves transposing them. Default false. */
  channelsLast?: boolean;
}

const FORWARD_OPTIONS = [...OUTPUT_OPTIONS, ...STEP_OPTIONS, 'channelsLast', ...CALL_OPTIONS];

/** For the rest of the library: a layer of whichever class it is. */
export let wrapEither: (packed: PackedLayer) => QLinear | QConv2d;

interface PreparedCall extends Disposable {
  call: ForwardArguments;
  /** Once the call has run. */
  result(): Tensor;
}

function checkFilters(name: string, filters: Tensor, rest?: readonly number[]): Tensor {
  const { shape } = checkTensor(name, filters);
  if (shape.length === 4 && !shape.includes(0) && (rest === undefined || rest.join() === shape.slice(1).join()))
    return filters;
  const expected = rest ? `[rank, ${rest.join(', ')}]` : '[outChannels, inChannels, height, width], none of them 0';
  throw new DqError('DQ_SHAPE_MISMATCH', `${name} must have shape ${expected}, got ${show(shape)}`);
}

/** A quantized two-dimensional convolution, as PyTorch's Conv2d with one group and zeros for padding. */
export class QConv2d extends QuantizedLayer {
  readonly inChannels: number;
  readonly outChannels: number;
  /** These three are [vertical, horizontal]. */
  readonly kernelSize: readonly [number, number];
  readonly stride: readonly [number, number];
  readonly dilation: readonly [number, number];
  /** [top, bottom, left, right] */
  readonly padding: readonly [number, number, number, number];
  readonly #window: Window;

  static {
    wrapEither = (packed) => (windowOf(packed.attributes) ? new QConv2d(packed) : wrapLayer(packed));
  }

  private constructor(packed: PackedLayer) {
    super(packed, 'QConv2d');
    const window = windowOf(packed.attributes) as Window;
    this.inChannels = packed.attributes.inFeatures / tapsOf(window);
    this.outChannels = packed.attributes.outFeatures;
    this.kernelSize = Object.freeze([window.kernelHeight, window.kernelWidth] as const);
    this.stride = Object.freeze([window.strideY, window.strideX] as const);
    this.dilation = Object.freeze([window.dilationY, window.dilationX] as const);
    this.padding = Object.freeze([window.padTop, window.padBottom, window.padLeft, window.padRight] as const);
    this.#window = window;
  }

  /** Quantizes a weight of shape [outChannels, inChannels, height, width] off the event loop. It is read before this returns. */
  static async quantize(weight: Tensor, options: ConvQuantizeOptions = {}): Promise<QConv2d> {
    if (!isRecord(options)) throw invalid('the options of quantize', 'an object', options);
    const { stride, padding, dilation, ...rest } = options as ConvQuantizeOptions;
    const window = checkWindow(checkFilters('the weight', weight).shape.slice(2), { stride, padding, dilation });
    const { quantize } = configureQuantizer(rest, window);
    throwIfAborted(rest.signal);
    return new QConv2d(await PackedLayer.pack(await quantize(filtersAsRows(weight)), rest.signal));
  }

  /** Runs the layer on `x`, of shape [count, inChannels, height, width], off the event loop. Inputs are read before this returns. */
  async forward(x: Tensor, options: ConvForwardOptions = {}): Promise<Tensor> {
    using prepared = this.#prepare(x, options);
    const running = runCall(prepared.call, packedOf('the layer', this), options);
    // A GPU has queued the call, and must queue the rest right behind it.
    const queued = x.device === 'cpu' ? undefined : prepared.result();
    await running;
    return queued ?? prepared.result();
  }

  /** The same on the calling thread and the pool. On a GPU it queues the call and returns at once. */
  forwardSync(x: Tensor, options: ConvForwardOptions = {}): Tensor {
    using prepared = this.#prepare(x, options);
    runCallSync(prepared.call, x.device, options);
    return prepared.result();
  }

  /** As QLinear's, with `down` of shape [rank, inChannels, height, width] and `up` of [outChannels, rank] or [outChannels, rank, 1, 1]. */
  attachLora(options: LoraFactors & { scale?: number }): Lora {
    const layer = packedOf('the layer', this);
    checkOptionNames(options, ['down', 'up', 'alpha', 'scale'], 'attachLora');
    const { scale = 1, alpha, up } = options;
    const down = filtersAsRows(checkFilters('down', options.down, [this.inChannels, ...this.kernelSize]));
    const matrix = checkTensor('up', up).shape.slice(2).join() === '1,1' ? viewOf(up, 0, up.shape.slice(0, 2)) : up;
    return attachUpdates([{ layer, ...checkFactors({ down, up: matrix, alpha }, layer.attributes) }], scale);
  }

  /** The weight that the layer stands for: f32, [outChannels, inChannels, height, width], on the CPU. */
  dequantize(): Tensor {
    return rowsAsFilters(packedOf('the layer', this).dequantize(), this.#window);
  }

  /** A copy on `device`, or this layer if it is already there. The copy keeps the adapters as they are now. */
  async to(device: Device, options: AbortOptions = {}): Promise<QConv2d> {
    const copy = await copyLayer(this, device, options);
    return copy ? new QConv2d(copy) : this;
  }

  #prepare(x: Tensor, options: ConvForwardOptions): PreparedCall {
    const packed = packedOf('the layer', this);
    checkOptionNames(options, FORWARD_OPTIONS, 'forward');
    const { channelsLast = false } = options;
    const { shape } = checkTensor('the input', x, this.device);
    if (shape.length !== 4 || shape[trueOrFalse('channelsLast', channelsLast) ? 3 : 1] !== this.inChannels) {
      const expected = channelsLast
        ? `count, height, width, ${this.inChannels}`
        : `count, ${this.inChannels}, height, width`;
      throw new DqError('DQ_SHAPE_MISMATCH', `the input must have shape [${expected}], got ${show(shape)}`);
    }
    if (!channelsLast) return this.#prepareTransposed(packed, x, options);
    const call = startCall(packed, x, options);
    const result = addTarget(call, packed, x, options);
    return { call, result: () => result, [Symbol.dispose]() {} };
  }

  #prepareTransposed(packed: PackedLayer, x: Tensor, options: ConvForwardOptions): PreparedCall {
    const { device, outChannels } = this;
    const { out, residual, gate, activation, dtype = out?.dtype ?? x.dtype } = options;
    const [count = 0, height = 0, width = 0] = patchesOf(this.#window, [
      ...x.shape.toSpliced(1, 1),
      this.inChannels,
    ]).shape;
    const shape = [count, outChannels, height, width];
    if (out !== undefined) checkResultShape('out', out, shape, device);
    if (residual !== undefined) checkResultShape('residual', residual, shape, device);
    oneOf(out ? 'dtype, with this out,' : 'dtype', dtype, out ? [out.dtype] : FLOAT_TYPES);
    const gates = [[], [1], [count]].find(
      (leading) =>
        gate === undefined || checkTensor('gate', gate, device).shape.join() === [...leading, outChannels, 1, 1].join(),
    );
    if (gates === undefined)
      throw new DqError(
        'DQ_SHAPE_MISMATCH',
        `gate must have shape [${outChannels}, 1, 1] or [${count}, ${outChannels}, 1, 1], got ${show(gate?.shape)}`,
      );

    const own = { input: toChannelsLast(x), residual: residual && toChannelsLast(residual) };
    const call = startCall(packed, own.input, options);
    const product = addTarget(call, packed, own.input, {
      dtype,
      activation,
      residual: own.residual,
      gate: gate && viewOf(gate, 0, [...gates, 1, 1, outChannels]),
    });
    return {
      call,
      result: () => toChannelsFirst(product, out ? checkTensor('out', out, device) : emptyTensor(shape, dtype, device)),
      [Symbol.dispose]() {
        for (const tensor of [own.input, own.residual, product]) tensor?.dispose();
      },
    };
  }
}
