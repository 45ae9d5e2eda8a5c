/** The last step of every method with scalar codes: rotate the rows and round them. */
import type { ActivationAttributes, Part, RotationAttributes, StoredTensor } from '../core/description.js';
import { nativeIndex } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { allocate } from '../core/memory.js';
import type { LevelGrid } from '../core/native.js';
import { type FitInput, type Fitted, UNQUANTIZED } from './method.js';

export interface ScalarPlan {
  method: string;
  rotation: Part<RotationAttributes>;
  activation: Part<ActivationAttributes>;
  weightBits: number;
  /** One scale per row without it. */
  groupSize?: number;
  zeroPoints?: boolean;
  /** A uniform grid over each group's range without it. */
  table?: LevelGrid & { levels: Int8Array };
}

export function vector(dtype: StoredTensor['dtype'], data: StoredTensor['data']): StoredTensor {
  return { dtype, shape: [data.length], data };
}

/** Activations on a uniform grid over their own range, or in float. */
export function uniformActivations(activationBits: number, zeroPoints = false): Part<ActivationAttributes> {
  const quantized = zeroPoints ? 'int-zero-point' : 'int';
  const activationFormat = activationBits === UNQUANTIZED ? 'float' : quantized;
  return { attributes: { activationFormat, activationBits }, tensors: {} };
}

export async function fitScalar(input: FitInput, plan: ScalarPlan): Promise<Fitted> {
  const { weight, inFeatures, outFeatures } = input;
  const { method, rotation, activation, weightBits, table } = plan;
  const { width } = rotation.attributes;
  const groupSize = plan.groupSize !== undefined && plan.groupSize < width ? plan.groupSize : 0;
  const attributes = {
    method,
    inFeatures,
    outFeatures,
    weightBits,
    groupSize,
    ...rotation.attributes,
    ...activation.attributes,
  };
  const tensors: Record<string, StoredTensor> = { ...rotation.tensors, ...activation.tensors };
  if (table) tensors.levels = vector('i8', table.levels);

  const rowBytes = Math.ceil((width * weightBits) / 8);
  const groups = groupSize === 0 ? 1 : Math.ceil(width / groupSize);
  // Group scales are many, so they get 16 bits; bf16 cannot overflow where f16 would.
  const scaleType = groupSize === 0 ? 'f32' : 'bf16';
  const codes = allocate('u8', outFeatures * rowBytes);
  const scales = allocate(scaleType, outFeatures * groups);
  const zeros = plan.zeroPoints ? allocate('u8', outFeatures * groups) : undefined;
  const weightError = await runJob(
    (addon) =>
      addon.fitScalarJob(
        { attributes, tensors },
        weight.data,
        nativeIndex(weight.dtype),
        table,
        codes,
        scales,
        nativeIndex(scaleType),
        zeros,
      ),
    input,
  );

  tensors.codes = { dtype: 'u8', shape: [outFeatures, rowBytes], data: codes };
  tensors.scales = { dtype: scaleType, shape: [outFeatures, groups], data: scales };
  if (zeros) tensors.zeros = { dtype: 'u8', shape: [outFeatures, groups], data: zeros };
  return { description: { attributes, tensors }, weightError };
}
