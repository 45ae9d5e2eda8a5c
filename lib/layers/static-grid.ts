/** Runs layers on one range for all tokens, fixed in advance, with codes of up to 10 bits. */

import { unsupported } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import type { Tensor } from '../core/tensor.js';
import { LEAST_SCALE } from '../methods/static-ranges.js';
import {
  addTarget,
  type OutputOptions,
  type Runnable,
  runPrivately,
  setGrids,
  startCall,
} from '../ops/linear/forward-options.js';
import { GRID_PARTS, type InputOptions } from '../ops/linear/input-options.js';
import { activate } from '../ops/rearrange.js';
import type { PackedLayer } from './packed-layer.js';
import { withCoding } from './variants.js';

/** Of the tokens after the layer's transform. It includes zero. */
export type Range = readonly [least: number, greatest: number];

export interface StaticGrid {
  range: Range;
  bits: number;
}

/** No user code may reach its tensors. */
export interface Target<Layer extends Runnable = Runnable> extends OutputOptions {
  layer: Layer;
  out: Tensor;
}

const BYTE = 8;

export async function forStaticGrids(layer: PackedLayer, signal?: AbortSignal): Promise<PackedLayer> {
  const { weightFormat = 'int', method } = layer.attributes;
  if (!['int', 'fp4', 'ternary'].includes(weightFormat))
    throw unsupported(`a static range with the vectors of ${method}`);
  return withCoding(layer, { activationFormat: 'int-zero-point', activationBits: BYTE }, signal);
}

/** On the CPU. */
export async function measureRange(
  layer: Runnable,
  input: Tensor,
  options: InputOptions,
  signal?: AbortSignal,
): Promise<Range> {
  const range = new Float32Array(2);
  await runJob((addon) => addon.measureTokensJob(layer.handle, input, startCall(layer, input, options)[3], range), {
    signal,
  });
  return [range[0] === 0 ? 0 : (range[0] as number), range[1] as number];
}

/**
 * The layers must share their tokens, and no output may be the input. A grid needs layers from forStaticGrids(), and
 * past 8 bits an f32 output with either an activation function, or a gate and a residual.
 */
export async function forwardTargets(
  targets: readonly Target[],
  input: Tensor,
  options: InputOptions,
  grid: StaticGrid | undefined,
  signal?: AbortSignal,
): Promise<void> {
  const run = (part: number, outputOf: (target: Target) => OutputOptions): Promise<void> => {
    const { layer } = targets[0] as Target;
    const call = startCall(layer, input, options);
    if (grid) {
      const [least, greatest] = grid.range;
      const top = 2 ** grid.bits - 1;
      const scale = Math.max((greatest - least) / top, LEAST_SCALE);
      setGrids(call, part, top, [scale, Math.round(-least / scale)]);
    }
    for (const target of targets) addTarget(call, target.layer, input, outputOf(target));
    return runPrivately(call, input.device, signal);
  };
  if (grid === undefined || grid.bits <= BYTE) return run(GRID_PARTS.whole, (target) => target);
  await run(GRID_PARTS.low, ({ out, gate, residual }) => ({ out, gate, residual }));
  await run(GRID_PARTS.high, ({ out, gate }) => ({ out, gate, residual: out }));
  for (const { out, activation = 'none' } of targets) await activate(out, activation, signal);
}
