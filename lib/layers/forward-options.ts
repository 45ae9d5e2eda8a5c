/** Checks a forward call's input and options, and lays them out for the addon. */
import { type DType, FLOAT_TYPES, nativeIndex } from '../core/dtype.js';
import { DqError, show } from '../core/errors.js';
import type { ForwardArguments, ForwardTarget } from '../core/native.js';
import { type AbortOptions, oneOf } from '../core/options.js';
import { checkTensor, emptyTensor, type Tensor } from '../core/tensor.js';
import type { PackedLayer } from './packed-layer.js';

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

export interface ForwardOptions extends OutputOptions, AbortOptions {}

export const OUTPUT_OPTIONS: readonly string[] = ['out', 'dtype', 'activation', 'gate', 'residual'];
export const FORWARD_OPTIONS: readonly string[] = [...OUTPUT_OPTIONS, 'signal'];

/** Checks the input, and starts the addon's arguments with it. */
export function startCall(layer: PackedLayer, input: Tensor): ForwardArguments {
  const { shape, data, dtype } = checkTensor('the input', input);
  const { inFeatures } = layer.attributes;
  if (shape[shape.length - 1] !== inFeatures) {
    throw new DqError('DQ_SHAPE_MISMATCH', `the input must have shape [..., ${inFeatures}], got ${show(shape)}`);
  }
  return [data, nativeIndex(dtype), data.length / inFeatures];
}

function checkResultShape(name: string, tensor: Tensor, shape: readonly number[]): void {
  const actual = checkTensor(name, tensor).shape;
  if (actual.length !== shape.length || shape.some((extent, axis) => extent !== actual[axis])) {
    throw new DqError('DQ_SHAPE_MISMATCH', `${name} must have shape ${show(shape)}, got ${show(actual)}`);
  }
}

/** A gate broadcasts as in NumPy, provided that each of its rows serves one run of consecutive tokens. */
function checkGateShape(gate: Tensor, shape: readonly number[]): void {
  const actual = checkTensor('gate', gate).shape;
  const missing = shape.length - actual.length;
  const leading = shape.slice(0, -1);
  const extentAt = (axis: number): number => actual[axis - missing] ?? 1;
  const firstRepeated = leading.findIndex((extent, axis) => extentAt(axis) !== extent);
  const runs = firstRepeated < 0 || leading.every((_, axis) => axis < firstRepeated || extentAt(axis) === 1);
  if (missing < 0 || actual.at(-1) !== shape.at(-1) || !runs) {
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `gate must have shape [${shape.at(-1)}], or ${show(shape)} with its last leading dimensions set to 1, got ${show(actual)}`,
    );
  }
}

/** Adds one layer to a call, and returns the tensor that will hold its result. */
export function addTarget(call: ForwardArguments, layer: PackedLayer, input: Tensor, options: OutputOptions): Tensor {
  const { out, dtype, activation, gate, residual } = options;
  const { outFeatures } = layer.attributes;
  const shape = [...input.shape];
  shape[shape.length - 1] = outFeatures;
  if (out !== undefined) checkResultShape('out', out, shape);
  if (residual !== undefined) checkResultShape('residual', residual, shape);
  if (gate !== undefined) checkGateShape(gate, shape);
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
