import type { StoredTensor } from './description.js';
import { checkDevice, type Device } from './devices.js';
import { type DType, elementCount, FLOAT_TYPES } from './dtype.js';
import { DqError, show } from './errors.js';
import { allocate, allocateZeroed, viewAs } from './memory.js';
import { invalid, oneOf } from './options.js';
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

/** A dense, row-major array of floats. */
export class Tensor {
  /** The elements themselves, not a copy. For f16 and bf16 these are their bits. */
  readonly data: Float32Array | Uint16Array;
  readonly shape: readonly number[];
  readonly dtype: DType;
  readonly device: Device = 'cpu';

  private constructor(data: Float32Array | Uint16Array, shape: number[], dtype: DType) {
    this.data = data;
    this.shape = Object.freeze(shape);
    this.dtype = dtype;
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

  static zeros(shape: readonly number[], dtype: DType = 'f32'): Tensor {
    const extents = checkShape(shape);
    return new Tensor(allocateZeroed(oneOf('dtype', dtype, FLOAT_TYPES), elementCount(extents)), extents, dtype);
  }

  /** A copy of the elements, as f32. */
  toFloat32Array(): Float32Array {
    const { data, dtype } = checkTensor('the tensor', this);
    const values = allocateZeroed('f32', data.length);
    if (dtype !== 'f32') return widen(dtype, data as Uint16Array, values);
    values.set(data);
    return values;
  }

  /** This tensor on `device`; itself if it is already there. */
  async to(device: Device): Promise<Tensor> {
    checkDevice(device);
    return this;
  }
}

/** Refuses anything but a Tensor that still has its memory. */
export function checkTensor(name: string, value: unknown): Tensor {
  if (!(value instanceof Tensor)) throw invalid(name, 'a Tensor (see Tensor.from)', value);
  if (value.data.length !== elementCount(value.shape)) {
    throw new DqError('DQ_DETACHED', `the buffer of ${name} was transferred or resized`);
  }
  return value;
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

/** `count` rows of a matrix, sharing its memory. */
export function sliceRows(matrix: Tensor, first: number, count: number): Tensor {
  const columns = matrix.shape.at(-1) as number;
  const data = matrix.data.subarray(first * columns, (first + count) * columns);
  return Tensor.from(data, [data.length / columns, columns], matrix.dtype);
}

/** A tensor that the caller must write all of. */
export function emptyTensor(shape: readonly number[], dtype: DType): Tensor {
  return Tensor.from(allocate(dtype, elementCount(shape)), shape, dtype);
}

/** A copy that no user code can reach, so it is safe to read from another thread. */
export function snapshot(tensor: Tensor): Tensor {
  const copy = emptyTensor(tensor.shape, tensor.dtype);
  copy.data.set(tensor.data);
  return copy;
}
