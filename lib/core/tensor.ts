import type { StoredTensor } from './description.js';
import { checkDevice, type Device, finishQueued, gpuHandle, openGpu, wrongDevice } from './devices.js';
import { ARRAY_OF, type DType, elementCount, FLOAT_TYPES } from './dtype.js';
import { DqError, show, throwIfAborted } from './errors.js';
import { runJob } from './jobs.js';
import { allocate, allocateZeroed, viewAs } from './memory.js';
import { callCuda, type Storage } from './native.js';
import type { DeviceArray } from './native-cuda.js';
import { type AbortOptions, invalid, oneOf, readAbortOptions } from './options.js';
import { narrow, widen } from './small-floats.js';

/** What `Tensor.from` reads. A Uint16Array holds the bits of halves. A Float16Array works where Node has it. */
export type TensorValues = Float32Array | Float64Array | Uint16Array | readonly number[] | Float16Values;
type Float16Values = ArrayBufferView & { readonly length: number; readonly [Symbol.toStringTag]: 'Float16Array' };

function checkShape(shape: unknown): number[] {
  const copy: unknown[] | undefined = Array.isArray(shape) ? Array.from(shape) : undefined;
  if (!copy?.every((extent) => Number.isSafeInteger(extent) && (extent as number) >= 0)) {
    throw invalid('shape', 'an array of whole numbers, none negative', shape);
  }
  return copy as number[];
}

// By tag, not instanceof, so that arrays from another realm count too.
function kindOf(values: unknown): string | undefined {
  if (Array.isArray(values)) return values.every((value) => typeof value === 'number') ? 'Float64Array' : undefined;
  return ArrayBuffer.isView(values) ? (values as Float32Array)[Symbol.toStringTag] : undefined;
}

function adopt(values: TensorValues, wanted: DType | undefined): { data: Float32Array | Uint16Array; dtype: DType } {
  const kind = kindOf(values);
  if (kind === 'Uint16Array') {
    const dtype = oneOf('the dtype of a Uint16Array, which holds the bits of halves,', wanted, ['f16', 'bf16']);
    return { data: values as Uint16Array, dtype };
  }
  if (kind === 'Float16Array' && (wanted ?? 'f16') === 'f16') {
    const halves = values as Float16Values;
    return { data: viewAs('f16', halves.buffer, halves.byteOffset, halves.length), dtype: 'f16' };
  }
  if (kind !== 'Float32Array' && kind !== 'Float64Array' && kind !== 'Float16Array') {
    throw invalid('values', 'a Float32Array, a Float64Array, a Uint16Array or a flat array of numbers', values);
  }
  const floats = kind === 'Float32Array' ? (values as Float32Array) : Float32Array.from(values as Float64Array);
  if (wanted === undefined || wanted === 'f32') return { data: floats, dtype: 'f32' };
  return { data: narrow(wanted, floats, allocateZeroed(wanted, floats.length)), dtype: wanted };
}

/** For the rest of the library. Tensor fills these in. */
export let storageOf: (tensor: Tensor) => Storage;
let wrap: (storage: Storage, shape: readonly number[], dtype: DType, device: Device) => Tensor;
let isDisposed: (tensor: Tensor) => boolean;

/** A dense, row-major array of floats, in the host's memory or a GPU's. */
export class Tensor {
  /** The elements themselves, not a copy. For f16 and bf16 these are their bits. Only on the CPU. */
  declare readonly data: Float32Array | Uint16Array;
  readonly shape: readonly number[];
  readonly dtype: DType;
  readonly device: Device;
  readonly #storage: Storage;
  #disposed = false;

  static {
    storageOf = (tensor) => tensor.#storage;
    wrap = (storage, shape, dtype, device) => new Tensor(storage, [...shape], dtype, device);
    isDisposed = (tensor) => tensor.#disposed;
  }

  private constructor(storage: Storage, shape: number[], dtype: DType, device: Device = 'cpu') {
    if (device === 'cpu') this.data = storage as Float32Array;
    else Object.defineProperty(this, 'data', { get: () => checkTensor('a tensor whose data is read', this) });
    this.shape = Object.freeze(shape);
    this.dtype = dtype;
    this.device = device;
    this.#storage = storage;
  }

  /** Wraps `values` without a copy if they already have the dtype (f32 by default), and converts them if not. */
  static from(values: TensorValues, shape?: readonly number[], dtype?: DType): Tensor {
    const adopted = adopt(values, dtype === undefined ? undefined : oneOf('dtype', dtype, FLOAT_TYPES));
    const { length } = adopted.data;
    const extents = shape === undefined ? [length] : checkShape(shape);
    if (elementCount(extents) !== length) {
      throw new DqError(
        'DQ_SHAPE_MISMATCH',
        `shape ${show(extents)} needs ${elementCount(extents)} values, got ${length}`,
      );
    }
    return new Tensor(adopted.data, extents, adopted.dtype);
  }

  static zeros(shape: readonly number[], dtype: DType = 'f32', device: Device = 'cpu'): Tensor {
    const extents = checkShape(shape);
    oneOf('dtype', dtype, FLOAT_TYPES);
    if (checkDevice(device) === 'cpu') return new Tensor(allocateZeroed(dtype, elementCount(extents)), extents, dtype);
    const tensor = emptyTensor(extents, dtype, checkDevice(device));
    callCuda((cuda) => cuda.clear(arrayOf(tensor)));
    return tensor;
  }

  /** A copy of the elements, as f32. On a GPU it blocks until they are ready; `to("cpu")` does not. */
  toFloat32Array(): Float32Array {
    const { shape, dtype, device } = checkTensor('the tensor', this, this.device);
    const data = device === 'cpu' ? this.data : allocate(dtype, elementCount(shape));
    if (device !== 'cpu') callCuda((cuda) => cuda.download(arrayOf(this), data));
    const values = allocateZeroed('f32', data.length);
    if (dtype !== 'f32') return widen(dtype, data as Uint16Array, values);
    values.set(data);
    return values;
  }

  /** A copy on `device`, or this tensor if it is already there. It is read before this returns. */
  async to(device: Device, options: AbortOptions = {}): Promise<Tensor> {
    const target = checkDevice(device);
    const signal = readAbortOptions(options, 'to');
    checkTensor('the tensor', this, this.device);
    throwIfAborted(signal);
    if (target === this.device) return this;
    const onHost = await copyToHost(this, signal);
    if (target === 'cpu') return onHost;
    await openGpu(target, signal);
    const copy = emptyTensor(this.shape, this.dtype, target);
    await runJob(({ cuda }) => cuda.uploadJob(arrayOf(copy), onHost.data), { signal }, 'gpu');
    return copy;
  }

  /** Overwrites this tensor with one of the same shape and dtype, from any device. It is read before this returns. */
  async copyFrom(source: Tensor, options: AbortOptions = {}): Promise<void> {
    const signal = readAbortOptions(options, 'copyFrom');
    const { shape, dtype, device } = checkTensor('the tensor', this, this.device);
    checkTensor('the source', source, source?.device);
    if (source.dtype !== dtype || source.shape.join() !== shape.join()) {
      throw new DqError(
        'DQ_SHAPE_MISMATCH',
        `the source must be ${dtype} of shape ${show(shape)}, got ${source.dtype} of shape ${show(source.shape)}`,
      );
    }
    throwIfAborted(signal);
    if (device !== 'cpu' && source.device === device) {
      callCuda((cuda) => cuda.copy(arrayOf(this), arrayOf(source)));
      return finishQueued(device, signal);
    }
    const { data } = source.device === device ? source : await copyToHost(source, signal);
    if (device === 'cpu') checkTensor('the tensor', this).data.set(data);
    else await runJob(({ cuda }) => cuda.uploadJob(arrayOf(this), data), { signal }, 'gpu');
  }

  /** Frees a GPU's memory now; calls already made still finish. On the CPU it does nothing. */
  dispose(): void {
    if (this.device === 'cpu' || this.#disposed) return;
    callCuda((cuda) => cuda.disposeArray(arrayOf(this)));
    this.#disposed = true;
  }

  [Symbol.dispose](): void {
    this.dispose();
  }
}

/** Refuses anything but a Tensor on `device` that still has its memory. */
export function checkTensor(name: string, value: unknown, device: Device = 'cpu'): Tensor {
  if (!(value instanceof Tensor)) throw invalid(name, 'a Tensor (see Tensor.from)', value);
  if (isDisposed(value)) throw new DqError('DQ_DISPOSED', `${name} was disposed`);
  if (value.device !== device) throw wrongDevice(name, value.device, device);
  if (device === 'cpu' && value.data.length !== elementCount(value.shape)) {
    throw new DqError('DQ_DETACHED', `the buffer of ${name} was transferred or resized`);
  }
  return value;
}

/** For a tensor that is known to be on a GPU. */
export function arrayOf(tensor: Tensor): DeviceArray {
  return storageOf(tensor) as DeviceArray;
}

/** A copy that no user code can reach. It takes what it needs of the tensor before it returns. */
async function copyToHost(tensor: Tensor, signal: AbortSignal | undefined): Promise<Tensor> {
  if (tensor.device === 'cpu') return snapshot(tensor);
  const copy = emptyTensor(tensor.shape, tensor.dtype);
  await runJob(({ cuda }) => cuda.downloadJob(arrayOf(tensor), copy.data), { signal }, 'gpu');
  return copy;
}

/** A copy of a description's float tensor, as f32. */
export function floatsOf({ data, shape, dtype }: StoredTensor): Float32Array {
  return Tensor.from(data as Float32Array, shape, dtype as DType).toFloat32Array();
}

/** Throws DQ_NON_FINITE, naming the first bad element. For small tensors, since it runs on the event loop. */
export function checkFinite(name: string, values: Float32Array): Float32Array {
  const index = values.findIndex((value) => !Number.isFinite(value));
  if (index >= 0) throw new DqError('DQ_NON_FINITE', `${name}[${index}] is ${values[index]}`);
  return values;
}

/** A tensor's elements from `first` on, in another shape, sharing its memory. */
export function viewOf(tensor: Tensor, first: number, shape: readonly number[]): Tensor {
  const { dtype, device } = tensor;
  const length = elementCount(shape);
  if (device === 'cpu') return Tensor.from(tensor.data.subarray(first, first + length), shape, dtype);
  const size = ARRAY_OF[dtype].BYTES_PER_ELEMENT;
  return wrap(
    callCuda((cuda) => cuda.slice(arrayOf(tensor), first * size, length * size)),
    shape,
    dtype,
    device,
  );
}

/** Up to `count` rows of a matrix, sharing its memory. */
export function sliceRows(matrix: Tensor, first: number, count: number): Tensor {
  const columns = matrix.shape.at(-1) as number;
  return viewOf(matrix, first * columns, [
    Math.max(Math.min(count, elementCount(matrix.shape) / columns - first), 0),
    columns,
  ]);
}

/** A tensor that the caller must write all of. */
export function emptyTensor(shape: readonly number[], dtype: DType, device: Device = 'cpu'): Tensor {
  if (device === 'cpu') return wrap(allocate(dtype, elementCount(shape)), shape, dtype, device);
  const bytes = elementCount(shape) * ARRAY_OF[dtype].BYTES_PER_ELEMENT;
  if (!Number.isSafeInteger(bytes))
    throw new DqError('DQ_LIMIT_EXCEEDED', `no device can hold a tensor of shape ${show(shape)}`);
  return wrap(
    callCuda((cuda) => cuda.allocate(gpuHandle(device), bytes)),
    shape,
    dtype,
    device,
  );
}

/** A copy that no user code can reach, so it is safe to read from another thread. */
export function snapshot(tensor: Tensor): Tensor {
  const copy = emptyTensor(tensor.shape, tensor.dtype);
  copy.data.set(tensor.data);
  return copy;
}
