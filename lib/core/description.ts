/** A layer as data: what a method makes, a file stores and a back end packs. See docs/file-format.md. */
import type { ArrayOf, ElementType } from './dtype.js';

export interface StoredTensor {
  readonly dtype: ElementType;
  readonly shape: readonly number[];
  readonly data: ArrayOf<ElementType>;
}

export interface RotationAttributes {
  rotation: 'none' | 'hadamard' | 'dense';
  /** inFeatures plus zero padding. */
  width: number;
  blockSize?: number;
  rounds?: number;
}

export interface ActivationAttributes {
  activationFormat: 'float' | 'int' | 'int-zero-point' | 'levels';
  activationBits: number;
  unbiased?: boolean;
}

export interface Attributes extends RotationAttributes, ActivationAttributes {
  method: string;
  inFeatures: number;
  outFeatures: number;
  weightBits: number;
  /** 0 means one group per row. */
  groupSize: number;
}

/** Some of a description's fields. The arrays must be out of users' reach: other threads read them. */
export interface Part<PartAttributes> {
  readonly attributes: Readonly<PartAttributes>;
  readonly tensors: Readonly<Record<string, StoredTensor>>;
}

export type Description = Part<Attributes>;

export function storedBytes(description: Description): number {
  return Object.values(description.tensors).reduce((total, tensor) => total + tensor.data.byteLength, 0);
}

export function weightCount({ inFeatures, outFeatures }: Attributes): number {
  return inFeatures * outFeatures;
}
