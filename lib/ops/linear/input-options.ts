/** Checks what a forward call does to its input first, and lays it out for the addon. */
import type { Device } from '../../core/devices.js';
import { nativeIndex } from '../../core/dtype.js';
import { DqError, show } from '../../core/errors.js';
import type { Prologue } from '../../core/native.js';
import { checkOptionNames, numberBetween, oneOf } from '../../core/options.js';
import { checkTensor, storageOf, type Tensor } from '../../core/tensor.js';
import { rowCount } from '../matrices.js';
import type { StepOptions } from './step-ranges.js';

/** In the order of the native enum, which starts with no norm. */
const NORMS = ['layer', 'rms'] as const;

export interface Norm {
  /** Default `layer`, which removes the mean; `rms` does not. */
  kind?: (typeof NORMS)[number];
  /** Default 1e-5. */
  epsilon?: number;
  /** Each of shape [inFeatures]. */
  weight?: Tensor;
  bias?: Tensor;
}

/** Each is [inFeatures], or one row per leading index: [batch, 1, inFeatures] for an input [batch, tokens, in]. */
export interface Modulation {
  scale?: Tensor;
  shift?: Tensor;
}

/** The layer sees `norm(x) * (1 + scale) + shift`, made in the same pass that quantizes it. */
export interface InputOptions extends StepOptions {
  norm?: Norm;
  modulation?: Modulation;
}

/** What only the library's own models pass. */
export interface LinearOptions extends InputOptions {
  /** Of the input's shape, for a GPU. The layers see the product of the two. It takes the place of a norm's weight. */
  factor?: Tensor;
}

export const STEP_OPTIONS: readonly string[] = ['timestep', 'nearestTimestep'];
export const INPUT_OPTIONS: readonly string[] = ['norm', 'modulation', ...STEP_OPTIONS];
/** Places in a prologue, as in native/addon/call.h. */
export const [PATCHES_ENTRY, GRIDS_ENTRY] = [14, 15];
/** As StaticGrid::Part in native/core/call.h. */
export const GRID_PARTS = { whole: 1, high: 2, low: 3 };

/** Such a tensor broadcasts as in NumPy, provided that each of its rows serves one run of consecutive tokens. */
export function checkRepeatedRows(name: string, rows: Tensor, shape: readonly number[], device: Device): void {
  const actual = checkTensor(name, rows, device).shape;
  const missing = shape.length - actual.length;
  const leading = shape.slice(0, -1);
  const extentAt = (axis: number): number => actual[axis - missing] ?? 1;
  const firstRepeated = leading.findIndex((extent, axis) => extentAt(axis) !== extent);
  const runs = firstRepeated < 0 || leading.every((_, axis) => axis < firstRepeated || extentAt(axis) === 1);
  if (missing < 0 || actual.at(-1) !== shape.at(-1) || !runs) {
    const others = leading.length > 0 ? `, or ${show(shape)} with its last leading dimensions set to 1` : '';
    throw new DqError('DQ_SHAPE_MISMATCH', `${name} must have shape [${shape.at(-1)}]${others}, got ${show(actual)}`);
  }
}

/** `shape` and `device` are the input's. */
export function prologueOf(
  { norm, modulation, factor }: LinearOptions,
  shape: readonly number[],
  device: Device = 'cpu',
): Prologue | undefined {
  if (norm === undefined && modulation === undefined && factor === undefined) return undefined;
  if (norm !== undefined) checkOptionNames(norm, ['kind', 'epsilon', 'weight', 'bias'], 'norm');
  if (modulation !== undefined) checkOptionNames(modulation, ['scale', 'shift'], 'modulation');
  const { kind = 'layer', epsilon = 1e-5, weight, bias } = norm ?? {};
  const operand = (name: string, rows: Tensor | undefined, served: readonly number[]): Prologue => {
    if (rows === undefined) return [undefined, 0, 0];
    checkRepeatedRows(name, rows, served, device);
    return [storageOf(rows), nativeIndex(rows.dtype), rowCount(rows)];
  };
  return [
    norm ? 1 + NORMS.indexOf(oneOf('norm.kind', kind, NORMS)) : 0,
    numberBetween('norm.epsilon', epsilon, 0, 1),
    ...(factor ? operand('factor', factor, shape) : operand('norm.weight', weight, shape.slice(-1))),
    ...operand('norm.bias', bias, shape.slice(-1)),
    ...operand('modulation.scale', modulation?.scale, shape),
    ...operand('modulation.shift', modulation?.shift, shape),
  ];
}
