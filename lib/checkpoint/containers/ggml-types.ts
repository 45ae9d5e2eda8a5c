/** The types of a GGUF file's tensors. native/formats/ggml_blocks.cpp reads the blocks of those that are quantized. */
import type { ElementType } from '../../core/dtype.js';

/** How a quantized type's codes stand for weights, in the terms of docs/reference/file-format.md. */
export interface GgmlCoding {
  bits: number;
  groupSize: number;
  /** Of the scales, and of the offsets. */
  scaleType: ElementType;
  /** With offsets, a code is its own level. */
  hasOffsets?: boolean;
  levels?: readonly number[];
  isFp4?: boolean;
}

export interface GgmlType {
  name: string;
  /** Of a block. */
  elements: number;
  bytes: number;
  coding?: GgmlCoding;
}

const IQ4_LEVELS = [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113];

const plain = (name: string, bytes: number): GgmlType => ({ name, elements: 1, bytes });

function small(name: string, bytes: number, bits: number, more: Partial<GgmlCoding> = {}): GgmlType {
  return { name, elements: 32, bytes, coding: { bits, groupSize: 32, scaleType: 'f16', ...more } };
}

/** A scale of these is a product that only f32 holds exactly. */
function large(name: string, bytes: number, bits: number, groupSize: number, more: Partial<GgmlCoding> = {}): GgmlType {
  return { name, elements: 256, bytes, coding: { bits, groupSize, scaleType: 'f32', ...more } };
}

/** By their numbers in a file. */
export const GGML_TYPES: ReadonlyMap<number, GgmlType> = new Map([
  [0, plain('F32', 4)],
  [1, plain('F16', 2)],
  [2, small('Q4_0', 18, 4)],
  [3, small('Q4_1', 20, 4, { hasOffsets: true })],
  [6, small('Q5_0', 22, 5)],
  [7, small('Q5_1', 24, 5, { hasOffsets: true })],
  [8, small('Q8_0', 34, 8)],
  [10, large('Q2_K', 84, 2, 16, { hasOffsets: true })],
  [11, large('Q3_K', 110, 3, 16)],
  [12, large('Q4_K', 144, 4, 32, { hasOffsets: true })],
  [13, large('Q5_K', 176, 5, 32, { hasOffsets: true })],
  [14, large('Q6_K', 210, 6, 16)],
  [20, small('IQ4_NL', 18, 4, { levels: IQ4_LEVELS })],
  [23, large('IQ4_XS', 136, 4, 32, { levels: IQ4_LEVELS })],
  [24, plain('I8', 1)],
  [25, plain('I16', 2)],
  [26, plain('I32', 4)],
  [27, plain('I64', 8)],
  [28, plain('F64', 8)],
  [30, plain('BF16', 2)],
  [39, small('MXFP4', 17, 4, { scaleType: 'f8_e8m0', isFp4: true })],
]);

/** For messages. */
export const UNREAD_TYPES: Readonly<Record<number, string>> = {
  9: 'Q8_1',
  15: 'Q8_K',
  16: 'IQ2_XXS',
  17: 'IQ2_XS',
  18: 'IQ3_XXS',
  19: 'IQ1_S',
  21: 'IQ3_S',
  22: 'IQ2_S',
  29: 'IQ1_M',
  31: 'Q4_0_4_4',
  32: 'Q4_0_4_8',
  33: 'Q4_0_8_8',
  34: 'TQ1_0',
  35: 'TQ2_0',
  40: 'NVFP4',
  41: 'Q1_0',
};

export function ggmlTypeNamed(name: string): GgmlType | undefined {
  return [...GGML_TYPES.values()].find((type) => type.name === name);
}
