/** Checks a forward call's input and options, and lays them out for the addon. */
import type { Features, Window } from '../../core/description.js';
import { type Device, finishQueued, refuseWhileCapturing, wrongDevice } from '../../core/devices.js';
import { type DType, FLOAT_TYPES, nativeIndex } from '../../core/dtype.js';
import { DqError, show, throwIfAborted } from '../../core/errors.js';
import { runJob } from '../../core/jobs.js';
import {
  ACTIVATIONS,
  callCuda,
  callNative,
  type ForwardArguments,
  type ForwardTarget,
  type LayerHandle,
  type Prologue,
} from '../../core/native.js';
import { type AbortOptions, oneOf, optionalSignal, trueOrFalse } from '../../core/options.js';
import { checkTensor, emptyTensor, storageOf, type Tensor } from '../../core/tensor.js';
import { runLaunches } from '../launch.js';
import { rowCount } from '../matrices.js';
import { runBorrowed } from './borrowed-call.js';
import {
  checkRepeatedRows,
  GRID_PARTS,
  GRIDS_ENTRY,
  INPUT_OPTIONS,
  type InputOptions,
  type LinearOptions,
  prologueOf,
} from './input-options.js';
import { type StepRanges, tableRows, zeroAt } from './step-ranges.js';
import { type Patches, patchesOf, patchPrologue } from './window.js';

/** Any layer that a back end has packed. */
export interface Runnable {
  readonly handle: LayerHandle;
  readonly attributes: Features & Partial<Window>;
  readonly device: Device;
  readonly ranges?: StepRanges;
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

export interface CallOptions extends AbortOptions {
  /**
   * A promise to leave the call's tensors alone until it ends. Their copies then go in slices between other events, so
   * no size of input stalls the event loop. Default false: they are copied before the call returns.
   */
  borrow?: boolean;
}

export interface ForwardOptions extends InputOptions, OutputOptions, CallOptions {}

/** A call with fewer multiplies than this takes about a millisecond, and waits for no longer one. */
const BRIEF_PRODUCTS = 2 ** 28;
export const CALL_OPTIONS: readonly string[] = ['signal', 'borrow'];

export const OUTPUT_OPTIONS: readonly string[] = ['out', 'dtype', 'activation', 'gate', 'residual'];
export const FORWARD_OPTIONS: readonly string[] = [...INPUT_OPTIONS, ...OUTPUT_OPTIONS, ...CALL_OPTIONS];

/** A convolution takes images, [count, height, width, channels]. With any other rank it is a linear layer, and takes patches. */
function patchesFor({ attributes }: Runnable, shape: readonly number[]): Patches | undefined {
  return attributes.kernelHeight !== undefined && shape.length === 4
    ? patchesOf(attributes as Window, shape)
    : undefined;
}

export function resultShapeOf(layer: Runnable, { shape }: Tensor): number[] {
  return (patchesFor(layer, shape)?.shape ?? shape).with(-1, layer.attributes.outFeatures);
}

/** Gives a call a grid for each equal run of its tokens, as a scale and a zero point. */
export function setGrids(call: ForwardArguments, part: number, greatest: number, grids: readonly number[]): void {
  call[3] ??= prologueOf({ modulation: {} }, []) as Prologue;
  call[3][GRIDS_ENTRY] = [part, greatest, ...grids];
}

/** Checks the input, and starts the addon's arguments with it. */
export function startCall(layer: Runnable, input: Tensor, options: LinearOptions): ForwardArguments {
  const { dtype, device } = checkTensor('the input', input, layer.device);
  if (device === 'cpu') refuseWhileCapturing();
  const { ranges, attributes } = layer;
  const patches = patchesFor(layer, input.shape);
  const { shape } = patches ?? input;
  if (shape[shape.length - 1] !== attributes.inFeatures) {
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `the input must have shape [..., ${attributes.inFeatures}], got ${show(shape)}`,
    );
  }
  const prologue = patches?.words ? patchPrologue(patches.words) : prologueOf(options, shape, device);
  const call: ForwardArguments = [storageOf(input), nativeIndex(dtype), rowCount({ shape }), prologue];
  if (ranges === undefined && options.timestep === undefined && options.nearestTimestep === undefined) return call;
  const rows = tableRows(ranges?.timesteps, options, shape.length > 1 ? (shape[0] as number) : 1);
  if (ranges)
    setGrids(
      call,
      GRID_PARTS.whole,
      ranges.greatest,
      rows.flatMap((row) => [ranges.scales[row] as number, zeroAt(ranges, row)]),
    );
  return call;
}

export function checkResultShape(name: string, tensor: Tensor, shape: readonly number[], device: Device): void {
  const actual = checkTensor(name, tensor, device).shape;
  if (actual.length !== shape.length || shape.some((extent, axis) => extent !== actual[axis])) {
    throw new DqError('DQ_SHAPE_MISMATCH', `${name} must have shape ${show(shape)}, got ${show(actual)}`);
  }
}

/** Adds one layer to a call, and returns the tensor that will hold its result. Target explains `pitch`. */
export function addTarget(
  call: ForwardArguments,
  layer: Runnable,
  input: Tensor,
  options: OutputOptions,
  pitch = 0,
): Tensor {
  const { out, dtype, activation, gate, residual } = options;
  const { device } = input;
  if (layer.device !== device) throw wrongDevice('one of the layers', layer.device, device);
  const shape = resultShapeOf(layer, input);
  if (out !== undefined && pitch === 0) checkResultShape('out', out, shape, device);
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
    pitch,
  ];
  call.push(...target);
  return result;
}

function readCallOptions({ signal, borrow = false }: CallOptions): CallOptions {
  return { signal: optionalSignal(signal), borrow: trueOrFalse('borrow', borrow) };
}

/** On a GPU it only queues the call, which later calls and copies then wait for. */
export function runCallSync(call: ForwardArguments, device: Device, options: CallOptions): void {
  throwIfAborted(readCallOptions(options).signal);
  if (device === 'cpu') callNative((addon) => addon.forwardSync(...call));
  else callCuda((cuda) => cuda.forward(...call));
}

/** `layer` is the call's first. */
export function runCall(call: ForwardArguments, { device, attributes }: Runnable, options: CallOptions): Promise<void> {
  const { signal, borrow } = readCallOptions(options);
  if (device !== 'cpu') {
    runCallSync(call, device, options);
    return finishQueued(device, signal);
  }
  const lane = call[2] * attributes.inFeatures * attributes.outFeatures < BRIEF_PRODUCTS ? 'brief' : 'inference';
  return borrow ? runBorrowed(call, signal, lane) : runJob((addon) => addon.forwardJob(...call), { signal }, lane);
}

/** Copies nothing and never blocks, for tensors that no user code can reach. A GPU only queues it. */
export async function forwardPrivately(layer: Runnable, input: Tensor, options: ForwardOptions): Promise<Tensor> {
  const call = startCall(layer, input, options);
  const result = addTarget(call, layer, input, options);
  await runLaunches([{ device: layer.device, kernel: 'linear', call }], options.signal);
  return result;
}
