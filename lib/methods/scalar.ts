/** The last step of every method with scalar codes: transform the rows and round them. */
import {
  type ActivationAttributes,
  type Branch,
  type Description,
  type Features,
  NO_BRANCH,
  type Part,
  replaceBranch,
  type StoredTensor,
  type TransformAttributes,
  vector,
  withTensors,
} from '../core/description.js';
import { runJob } from '../core/jobs.js';
import { allocate } from '../core/memory.js';
import { type GridSettings, SCALE_RULES } from '../core/native.js';
import type { Feedback } from './feedback.js';
import { outputAtZero } from './measure.js';
import { type FitInput, TERNARY, UNQUANTIZED } from './method.js';

export const FP4_FORMATS = {
  nvfp4: { groupSize: 16, scaleType: 'f8_e4m3' },
  mxfp4: { groupSize: 32, scaleType: 'f8_e8m0' },
} as const;

export interface WeightGrid extends Omit<GridSettings, 'rule'> {
  bits: number;
  fp4?: keyof typeof FP4_FORMATS;
  /** One scale per row without it. */
  groupSize?: number;
  zeroPoints?: boolean;
  /** By default the grid spans each group's range. */
  rule?: (typeof SCALE_RULES)[number];
  /** The grid is uniform without these. */
  levels?: Int8Array;
}

export interface ScalarPlan {
  method: string;
  transform: Part<TransformAttributes>;
  activation: Part<ActivationAttributes>;
  weights: WeightGrid;
  /** The codes stand for what this leaves of the weight. */
  branch?: Branch;
  feedback?: Feedback;
}

/** BitNet's rule: the step is the mean magnitude, which suits three levels far better than the range. */
export const TERNARY_GRID: WeightGrid = { bits: TERNARY, rule: 'mean-magnitude', step: 1 };

export function noTransform(width: number): Part<TransformAttributes> {
  return { attributes: { rotation: 'none', width }, tensors: {} };
}

/** Activations in this format, or in float at 16 bits. */
export function plainActivations(
  activationBits: number,
  format: ActivationAttributes['activationFormat'] = 'int',
): Part<ActivationAttributes> {
  return {
    attributes: { activationFormat: activationBits === UNQUANTIZED ? 'float' : format, activationBits },
    tensors: {},
  };
}

/** All of the description but its codes, scales and zeros. */
export function describePlan({ inFeatures, outFeatures }: Features, plan: ScalarPlan): Description {
  const { method, transform, activation, weights, branch = NO_BRANCH } = plan;
  const { bits, fp4, groupSize = 0, levels } = weights;
  const weightFormat = fp4 ? 'fp4' : bits === TERNARY ? 'ternary' : undefined;
  return {
    attributes: {
      method,
      inFeatures,
      outFeatures,
      ...(weightFormat && { weightFormat }),
      weightBits: bits,
      groupSize: fp4 || groupSize < transform.attributes.width ? groupSize : 0,
      ...transform.attributes,
      ...activation.attributes,
      ...branch.attributes,
    },
    tensors: {
      ...transform.tensors,
      ...activation.tensors,
      ...branch.tensors,
      ...(levels && { levels: vector('i8', levels) }),
    },
  };
}

/** A bias that cancels what the codes make of the shift. */
async function cancelShift(description: Description, signal?: AbortSignal): Promise<Description> {
  const { attributes, tensors } = replaceBranch(description, NO_BRANCH);
  const unquantized = { attributes: { ...attributes, ...plainActivations(UNQUANTIZED).attributes }, tensors };
  const response = await outputAtZero(unquantized, signal);
  return withTensors(description, {
    bias: vector(
      'f32',
      response.map((value) => -value),
    ),
  });
}

export async function fitScalar(input: FitInput, plan: ScalarPlan): Promise<Description> {
  const { weights, feedback } = plan;
  const unfitted = describePlan(input, plan);
  const { outFeatures, width, groupSize, shift } = unfitted.attributes;
  const matrix = (dtype: StoredTensor['dtype'], columns: number): StoredTensor => ({
    dtype,
    shape: [outFeatures, columns],
    data: allocate(dtype, outFeatures * columns),
  });
  const groups = groupSize === 0 ? 1 : Math.ceil(width / groupSize);
  const codes = matrix('u8', Math.ceil(weights.bits === TERNARY ? width / 5 : (width * weights.bits) / 8));
  // Group scales are many, so they get 16 bits; bf16 cannot overflow where f16 would.
  const scales = matrix(weights.fp4 ? FP4_FORMATS[weights.fp4].scaleType : groupSize === 0 ? 'f32' : 'bf16', groups);
  const zeros = weights.zeroPoints ? matrix('u8', groups) : undefined;
  const tensorScale = weights.fp4 === 'nvfp4' ? allocate('f32', 1) : undefined;

  const grid = { ...weights, rule: SCALE_RULES.indexOf(weights.rule ?? 'range') };
  const out = { codes: codes.data as Uint8Array, scales, zeros: zeros?.data as Uint8Array | undefined, tensorScale };
  await runJob(
    (addon) => addon.fitScalarJob(unfitted, input.weight, grid, out, feedback?.gram, feedback?.damping ?? 0),
    input,
  );
  const description = withTensors(unfitted, {
    codes,
    scales,
    ...(zeros && { zeros }),
    ...(tensorScale && { row_scales: vector('f32', tensorScale) }),
  });
  return shift ? cancelShift(description, input.signal) : description;
}
