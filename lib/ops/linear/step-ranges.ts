/** Static ranges that a layer holds, for each timestep or for all. */
import type { Description } from '../../core/description.js';
import { DqError, show } from '../../core/errors.js';
import { finiteNumber, invalid, trueOrFalse } from '../../core/options.js';

/** The least that a file may hold. */
export const LEAST_SCALE = 2 ** -100;

export interface StepOptions {
  /** For a layer with a range for each timestep: one number, or one for each sample along the first axis. Others ignore it. */
  timestep?: number | readonly number[];
  /** A timestep that the layer has no range for takes the nearest one's. By default it is an error. */
  nearestTimestep?: boolean;
}

export interface StepRanges {
  /** Ascending. Without them there is one range. */
  readonly timesteps: ArrayLike<number> | undefined;
  readonly scales: Float32Array;
  /** Without them the grid is symmetric. */
  readonly zeros: Float32Array | undefined;
  readonly greatest: number;
}

export function stepRangesOf({ attributes, tensors }: Description): StepRanges | undefined {
  if (attributes.activationFormat !== 'static') return undefined;
  const [timesteps, scales, zeros] = ['timesteps', 'step_scales', 'step_zeros'].map(
    (role) => tensors[role]?.data as Float32Array | undefined,
  );
  return { timesteps, scales: scales as Float32Array, zeros, greatest: 2 ** attributes.activationBits - 1 };
}

/** A learned zero point is stored as it is, and rounded here. */
export function zeroAt({ zeros, greatest }: StepRanges, row: number): number {
  return zeros ? Math.min(Math.max(Math.round(zeros[row] as number), 0), greatest) : (greatest + 1) / 2;
}

/** The rows of a table that these samples take: one for each, or one if they all take the same. */
export function tableRows(
  timesteps: ArrayLike<number> | undefined,
  { timestep, nearestTimestep = false }: StepOptions,
  samples: number,
): number[] {
  trueOrFalse('nearestTimestep', nearestTimestep);
  if (Array.isArray(timestep) && timestep.length !== samples)
    throw invalid('timestep', `a number, or an array of ${samples}`, timestep);
  if (timestep === undefined && timesteps)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      'the layer has a range for each timestep, so the call needs the option timestep',
    );
  const rows = Array.from(Array.isArray(timestep) ? timestep : [timestep ?? 0], (each) => {
    const wanted = Math.fround(finiteNumber('timestep', each));
    if (timesteps === undefined) return 0;
    let row = 0;
    const distanceAt = (at: number): number => Math.abs((timesteps[at] as number) - wanted);
    while (row + 1 < timesteps.length && distanceAt(row + 1) <= distanceAt(row)) row++;
    if (nearestTimestep || distanceAt(row) === 0) return row;
    throw new DqError(
      'DQ_SCHEDULE_MISMATCH',
      `there is no range for timestep ${each}, only for ${show(Array.from(timesteps))}. Sample as in calibration, or set nearestTimestep`,
    );
  });
  return rows.every((row) => row === rows[0]) ? [rows[0] ?? 0] : rows;
}
