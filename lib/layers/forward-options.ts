/** Checks a forward call's input and options, and lays them out for the addon. */
import type { Features } from '../core/description.js';
import { type DType, FLOAT_TYPES, nativeIndex } from '../core/dtype.js';
import { DqError, show } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import type { ForwardArguments, ForwardTarget, LayerHandle } from '../core/native.js';
import { type AbortOptions, oneOf } from '../core/options.js';
import { checkTensor, emptyTensor, type Tensor } from '../core/tensor.js';
import { checkRepeatedRows, INPUT_OPTIONS, type InputOptions, prologueOf } from './input-options.js';

/** Any layer that a back end has packed. */
export interface Runnable {
  readonly handle: LayerHandle;
  readonly attributes: Features;
}

/** In the order of the native enum. */
const ACTIVATIONS = ['none', 'gelu', 'gelu-tanh', 'silu'] as const;

/** The result is `residual + gate * activation(x W^T + bias)`, all in the layer's one write. */
export interface OutputOptions {
  /** Where to write the result, of shape [..., outFeatures]. It may be the input or the residual. */
  out?: Tensor;
  /** Default: that of `out`, or else of the input. */
  dtype?: DType;
  /** `gelu` is the exact one; GPT-2 and FLUX use `gelu-tanh`. */
  activation?: (typeof ACTIVATIONS)[number];
  /** [outFeatures], or one row per leading index: [batch, 1, outFeatures] for an input [batch, tokens, in]. */
  gate?: Tensor;
  /** Of the result's shape. */
  residual?: Tensor;
}

export interface ForwardOptions extends InputOptions, OutputOptions, AbortOptions {}

export const OUTPUT_OPTIONS: readonly string[] = ['out', 'dtype', 'activation', 'gate', 'residual'];
export const FORWARD_OPTIONS: readonly string[] = [...INPUT_OPTIONS, ...OUTPUT_OPTIONS, 'signal'];

/** Checks the input, and starts the addon's arguments with it. */
export function startCall(layer: Runnable, input: Tensor, options: InputOptions): ForwardArguments {
  const { shape, data, dtype } = checkTensor('the input', input);
  const { inFeatures } = layer.attributes;
  if (shape[shape.length - 1] !== inFeatures) {
    throw new DqError('DQ_SHAPE_MISMATCH', `the input must have shape [..., ${inFeatures}], got ${show(shape)}`);
  }
  return [data, nativeIndex(dtype), data.length / inFeatures, prologueOf(options, shape)];
}

function checkResultShape(name: string, tensor: Tensor, shape: readonly number[]): void {
  const actual = checkTensor(name, tensor).shape;
  if (actual.length !== shape.length || shape.some((extent, axis) => extent !== actual[axis])) {
    throw new DqError('DQ_SHAPE_MISMATCH', `${name} must have shape ${show(shape)}, got ${show(actual)}`);
  }
}

/** Adds one layer to a call, and returns the tensor that will hold its result. */
export function addTarget(call: ForwardArguments, layer: Runnable, input: Tensor, options: OutputOptions): Tensor {
  const { out, dtype, activation, gate, residual } = options;
  const { outFeatures } = layer.attributes;
  const shape = [...input.shape];
  shape[shape.length - 1] = outFeatures;
  if (out !== undefined) checkResultShape('out', out, shape);
  if (residual !== undefined) checkResultShape('residual', residual, shape);
  if (gate !== undefined) checkRepeatedRows('gate', gate, shape);
  if (dtype !== undefined) oneOf(out ? 'dtype, with this out,' : 'dtype', dtype, out ? [out.dtype] : FLOAT_TYPES);
  const activationIndex =
    activation === undefined ? 0 : ACTIVATIONS.indexOf(oneOf('activation', activation, ACTIVATIONS));

  const result = out ?? emptyTensor(shape, dtype ?? input.dtype);
  const target: ForwardTarget = [
    layer.handle,
    result.data,
    nativeIndex(result.dtype),
    out !== undefined,
    activationIndex,
    gate?.data,
    gate ? nativeIndex(gate.dtype) : 0,
    gate ? gate.data.length / outFeatures : 0,
    residual?.data,
    residual ? nativeIndex(residual.dtype) : 0,
  ];
  call.push(...target);
  return result;
}

/** A forward call off the event loop that copies nothing, for tensors that no user code can reach. */
export async function forwardPrivately(layer: Runnable, input: Tensor, options: ForwardOptions): Promise<Tensor> {
  const call = startCall(layer, input, options);
  const result = addTarget(call, layer, input, options);
  await runJob((addon) => addon.privateForwardJob(...call), options);
  return result;
}
