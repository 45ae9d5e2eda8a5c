/** The element types of a Tensor. */
export type DType = 'f32' | 'f16' | 'bf16';

/** In the order of the native enum. */
export const FLOAT_TYPES: readonly DType[] = ['f32', 'f16', 'bf16'];

/** The array that holds each element type of a layer description. Halves are held as their bits. */
export const ARRAY_OF = {
  f32: Float32Array,
  f16: Uint16Array,
  bf16: Uint16Array,
  u8: Uint8Array,
  i8: Int8Array,
  u16: Uint16Array,
  u32: Uint32Array,
  f8_e4m3: Uint8Array,
  f8_e8m0: Uint8Array,
  f64: Float64Array,
} as const;

export type ElementType = keyof typeof ARRAY_OF;
export type ArrayOf<Type extends ElementType> = (typeof ARRAY_OF)[Type]['prototype'];

export function nativeIndex(dtype: DType): number {
  return FLOAT_TYPES.indexOf(dtype);
}

export function elementCount(shape: readonly number[]): number {
  let count = 1;
  // An index, because iterating over a frozen array is slow.
  for (let axis = 0; axis < shape.length; axis++) count *= shape[axis] as number;
  return count;
}

export function roundUp(value: number, multiple: number): number {
  return Math.ceil(value / multiple) * multiple;
}
