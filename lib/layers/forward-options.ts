/** Checks a forward call's input and options, and lays them out for the addon. */
import type { Features } from '../core/description.js';
import { type Device, finishQueued, refuseWhileCapturing, wrongDevice } from '../core/devices.js';
import { type DType, FLOAT_TYPES, nativeIndex } from '../core/dtype.js';
import { DqError, show, throwIfAborted } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import {
  ACTIVATIONS,
  callCuda,
  callNative,
  type ForwardArguments,
  type ForwardTarget,
  type LayerHandle,
} from '../core/native.js';
import { rowCount } from '../core/ops.js';
import { type AbortOptions, oneOf } from '../core/options.js';
import { checkTensor, emptyTensor, storageOf, type Tensor } from '../core/tensor.js';
import { checkRepeatedRows, INPUT_OPTIONS, type InputOptions, prologueOf } from './input-options.js';

/** Any layer that a back end has packed. */
export interface Runnable {
  readonly handle: LayerHandle;
  readonly attributes: Features;
  readonly device: Device;
}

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
  const { shape, dtype, device } = checkTensor('the input', input, layer.device);
  if (device === 'cpu') refuseWhileCapturing();
  const { inFeatures } = layer.attributes;
  if (shape[shape.length - 1] !== inFeatures) {
    throw new DqError('DQ_SHAPE_MISMATCH', `the input must have shape [..., ${inFeatures}], got ${show(shape)}`);
  }
  return [storageOf(input), nativeIndex(dtype), rowCount(input), prologueOf(options, shape, device)];
}

function checkResultShape(name: string, tensor: Tensor, shape: readonly number[], device: Device): void {
  const actual = checkTensor(name, tensor, device).shape;
  if (actual.length !== shape.length || shape.some((extent, axis) => extent !== actual[axis])) {
    throw new DqError('DQ_SHAPE_MISMATCH', `${name} must have shape ${show(shape)}, got ${show(actual)}`);
  }
}

/** Adds one layer to a call, and returns the tensor that will hold its result. */
export function addTarget(call: ForwardArguments, layer: Runnable, input: Tensor, options: OutputOptions): Tensor {
  const { out, dtype, activation, gate, residual } = options;
  const { outFeatures } = layer.attributes;
  const { device } = input;
  if (layer.device !== device) throw wrongDevice('one of the layers', layer.device, device);
  const shape = [...input.shape];
  shape[shape.length - 1] = outFeatures;
  if (out !== undefined) checkResultShape('out', out, shape, device);
  if (residual !== undefined) checkResultShape('residual', residual, shape, device);
  if (gate !== undefined) checkRepeatedRows('gate', gate, shape, device);
  if (dtype !== undefined) oneOf(out ? 'dtype, with this out,' : 'dtype', dtype, out ? [out.dtype] : FLOAT_TYPES);
  const activationIndex =
    activation === undefined ? 0 : ACTIVATIONS.indexOf(oneOf('activation', activation, ACTIVATIONS));

  const result = out ?? emptyTensor(shape, dtype ?? input.dtype, device);
  const target: ForwardTarget = [
    layer.handle,
    storageOf(result),
    nativeIndex(result.dtype),
    out !== undefined,
    activationIndex,
    gate && storageOf(gate),
    gate ? nativeIndex(gate.dtype) : 0,
    gate ? rowCount(gate) : 0,
    residual && storageOf(residual),
    residual ? nativeIndex(residual.dtype) : 0,
  ];
  call.push(...target);
  return result;
}

/** On a GPU it only queues the call, which later calls and copies then wait for. */
export function runCallSync(call: ForwardArguments, device: Device, signal: AbortSignal | undefined): void {
  throwIfAborted(signal);
  if (device === 'cpu') callNative((addon) => addon.forwardSync(...call));
  else callCuda((cuda) => cuda.forward(...call));
}

export function runCall(call: ForwardArguments, device: Device, signal: AbortSignal | undefined): Promise<void> {
  if (device === 'cpu') return runJob((addon) => addon.forwardJob(...call), { signal });
  runCallSync(call, device, signal);
  return finishQueued(device, signal);
}

/** Copies nothing and never blocks, for tensors that no user code can reach. A GPU only queues it. */
export async function runPrivately(
  call: ForwardArguments,
  device: Device,
  signal: AbortSignal | undefined,
): Promise<void> {
  if (device === 'cpu') await runJob((addon) => addon.privateForwardJob(...call), { signal });
  else runCallSync(call, device, signal);
}

export async function forwardPrivately(layer: Runnable, input: Tensor, options: ForwardOptions): Promise<Tensor> {
  const call = startCall(layer, input, options);
  const result = addTarget(call, layer, input, options);
  await runPrivately(call, layer.device, options.signal);
  return result;
}
