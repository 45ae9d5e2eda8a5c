/** A layer as data: what a method makes, a file stores and a back end packs. See docs/reference/file-format.md. */
import type { ArrayOf, ElementType } from './dtype.js';

export interface StoredTensor {
  readonly dtype: ElementType;
  readonly shape: readonly number[];
  readonly data: ArrayOf<ElementType>;
}

export interface TransformAttributes {
  rotation: 'none' | 'hadamard' | 'dense' | 'kronecker' | 'blocks';
  /** inFeatures plus zero padding. */
  width: number;
  blockSize?: number;
  rounds?: number;
  shift?: number;
}

export interface ActivationAttributes {
  activationFormat:
    | 'float'
    | 'int'
    | 'int-zero-point'
    | 'int-unsigned'
    | 'int-clipped'
    | 'levels'
    | 'nvfp4'
    | 'mxfp4'
    | 'static';
  activationBits: number;
  activationNorm?: 'l2' | 'l1';
  unbiased?: boolean;
}

export interface Features {
  inFeatures: number;
  outFeatures: number;
}

/** Of a convolution, which is a linear layer over patches. A patch is [tap's y][tap's x][channel]. */
export interface Window {
  kernelHeight: number;
  kernelWidth: number;
  strideY: number;
  strideX: number;
  dilationY: number;
  dilationX: number;
  padTop: number;
  padBottom: number;
  padLeft: number;
  padRight: number;
}

/** Each run of `vectorLength` weights is the sum of one codeword from each codebook. */
export interface CodebookShape {
  codebooks: number;
  codeBits: number;
  vectorLength: number;
}

/** Each run of `vectorLength` weights of a column is a codeword, plus a residual one if it has `residualBits`. */
export interface ColumnShape {
  vectorLength: number;
  codeBits: number;
  residualBits?: number;
  /** How many groups of columns have codebooks of their own. Default 1. */
  columnGroups?: number;
  /** The first so many columns have a codebook of their own shape. */
  outlierColumns?: number;
  outlierLength?: number;
  outlierBits?: number;
  /** For a codebook of integers. */
  codewordBits?: 4;
}

export interface Attributes
  extends Features,
    TransformAttributes,
    ActivationAttributes,
    Partial<Window>,
    Partial<CodebookShape>,
    Partial<ColumnShape> {
  method: string;
  weightFormat?: 'int' | 'fp4' | 'ternary' | 'additive' | 'lifted' | 'columns' | 'lattice';
  /** For lattices: the columns that share one. */
  latticeColumns?: number;
  /** For lifted weights: the signs of one vector. */
  signBits?: number;
  weightBits: number;
  /** 0 means one group per row. */
  groupSize: number;
  rank?: number;
}

/** Some of a description's fields. The arrays must be out of users' reach: other threads read them. */
export interface Part<PartAttributes> {
  readonly attributes: Readonly<PartAttributes>;
  readonly tensors: Readonly<Record<string, StoredTensor>>;
}

export type Description = Part<Attributes>;

/** A layer's low-rank factors, or nothing. */
export type Branch = Part<{ rank?: number }>;

export const NO_BRANCH: Branch = { attributes: {}, tensors: {} };

/** `down` is [rank, inFeatures] and `up` is [outFeatures, rank]. */
export function branchOf(down: StoredTensor, up: StoredTensor): Branch {
  return { attributes: { rank: down.shape[0] }, tensors: { down, up } };
}

/** The same layer with these factors in place of its own. */
export function replaceBranch<Own extends { rank?: number }, Stored>(
  layer: { attributes: Own; tensors: Readonly<Record<string, Stored>> },
  branch: Branch,
): { attributes: Own; tensors: Record<string, Stored | StoredTensor> } {
  const { rank: _rank, ...attributes } = layer.attributes;
  const { down: _down, up: _up, ...tensors } = layer.tensors;
  return { attributes: { ...attributes, ...branch.attributes } as Own, tensors: { ...tensors, ...branch.tensors } };
}

export function withTensors(description: Description, tensors: Readonly<Record<string, StoredTensor>>): Description {
  return { attributes: description.attributes, tensors: { ...description.tensors, ...tensors } };
}

export function vector(dtype: ElementType, data: StoredTensor['data']): StoredTensor {
  return { dtype, shape: [data.length], data };
}

/** Channel numbers, in the narrowest type that holds them. */
export function indexVector(indices: ArrayLike<number>): StoredTensor {
  return indices.length <= 2 ** 16
    ? vector('u16', Uint16Array.from(indices))
    : vector('u32', Uint32Array.from(indices));
}

export function storedBytes(description: Description): number {
  return Object.values(description.tensors).reduce((total, tensor) => total + tensor.data.byteLength, 0);
}

export function weightCount({ inFeatures, outFeatures }: Features): number {
  return inFeatures * outFeatures;
}
