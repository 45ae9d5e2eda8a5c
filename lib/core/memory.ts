import { constants } from 'node:buffer';
import { ARRAY_OF, type ArrayOf, type DType, type ElementType } from './dtype.js';
import { DqError } from './errors.js';
import { native } from './native.js';

const LARGE_BYTES = 4 << 20;

function allocateWith<Type extends ElementType>(
  dtype: Type,
  length: number,
  makeBuffer: (bytes: number) => ArrayBufferLike,
): ArrayOf<Type> {
  const bytes = length * ARRAY_OF[dtype].BYTES_PER_ELEMENT;
  if (bytes > constants.MAX_LENGTH) {
    throw new DqError(
      'DQ_LIMIT_EXCEEDED',
      `an array of ${bytes} bytes is over Node's limit of ${constants.MAX_LENGTH}`,
    );
  }
  try {
    return viewAs(dtype, makeBuffer(bytes), 0, length);
  } catch (cause) {
    throw new DqError('DQ_OUT_OF_MEMORY', `could not allocate ${bytes} bytes`, { cause });
  }
}

export function viewAs<Type extends ElementType>(
  dtype: Type,
  buffer: ArrayBufferLike,
  byteOffset: number,
  length: number,
): ArrayOf<Type> {
  return new ARRAY_OF[dtype](buffer as ArrayBuffer, byteOffset, length);
}

export function bytesOf(array: ArrayBufferView): Uint8Array {
  return new Uint8Array(array.buffer, array.byteOffset, array.byteLength);
}

export function allocateZeroed<Type extends ElementType>(dtype: Type, length: number): ArrayOf<Type> {
  return allocateWith(dtype, length, (bytes) => new ArrayBuffer(bytes));
}

/** An array that V8 owns, holding leftovers: the caller must write all of it. */
export function allocate<Type extends ElementType>(dtype: Type, length: number): ArrayOf<Type> {
  const array = allocateWith(dtype, length, (bytes) => Buffer.allocUnsafeSlow(bytes).buffer);
  // Faulting in a large output one small page at a time would take a fifth of its layer's time.
  if (array.byteLength >= LARGE_BYTES) native().adviseHugePages(array);
  return array;
}

/** Memory that is reused from layer to layer, so that neither the peak nor the time depends on the collector. */
export class Workspace {
  #bytes: Uint8Array = new Uint8Array(0);

  take(bytes: number): ArrayBufferLike {
    if (this.#bytes.length < bytes) this.#bytes = allocate('u8', bytes);
    return this.#bytes.buffer;
  }

  floats(dtype: DType, length: number): Float32Array | Uint16Array {
    return viewAs(dtype, this.take(length * (dtype === 'f32' ? 4 : 2)), 0, length);
  }
}
