/** Qronos: each layer is aimed at the float model's output while it is fed the quantized model's input. */
import { runJob } from '../core/jobs.js';
import { numberBetween } from '../core/options.js';
import { emptyTensor, type Tensor } from '../core/tensor.js';
import { type Statistics, tokenCount } from './calibration/statistics.js';

export interface CompensationOptions {
  /** The float model's inputs for the tokens of `calibration`, which must then be a Tensor of the quantized model's. */
  floatCalibration?: Tensor;
  /**
   * How much of the inputs' error to cancel, from 0 to 1. Default 'auto': a half, or less where tokens are few.
   * 'adaptive' is AEC-SVQ's rule as published, and for that method alone.
   */
  compensation?: number | 'auto' | 'adaptive';
}

export const COMPENSATION_OPTIONS = ['compensation', 'floatCalibration'] as const;

const DAMPING = 0.01;
/** The whole correction fits the calibration text too well, and did harm on another. */
const USUAL_STRENGTH = 0.5;

export function checkCompensation({ compensation = 'auto' }: CompensationOptions): number | 'auto' {
  return compensation === 'auto'
    ? compensation
    : numberBetween('compensation, if not "auto" or aec-svq\'s "adaptive",', compensation, 0, 1);
}

/** The share of a correction that holds on other data. A fit of K channels to T tokens also learns about K / T of their noise. */
export function trustIn(statistics: Statistics): number {
  return USUAL_STRENGTH * Math.min(1, tokenCount(statistics) / (4 * statistics.inFeatures));
}

/** The weight as it is, without both models' inputs. */
export async function retarget(
  weight: Tensor,
  statistics: Statistics | undefined,
  compensation: number | 'auto',
  signal?: AbortSignal,
): Promise<Tensor> {
  const { gram, drift } = statistics ?? {};
  if (!statistics || !gram || !drift || compensation === 0) return weight;
  const strength = compensation === 'auto' ? trustIn(statistics) : compensation;
  const aimed = emptyTensor(weight.shape, 'f32');
  await runJob((addon) => addon.retargetJob(weight, gram, drift, DAMPING, strength, aimed.data), { signal });
  return aimed;
}
