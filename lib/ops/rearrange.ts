/** Copies of strided views: transpositions, slices, repetitions and concatenations. */
import { elementCount, nativeIndex } from '../core/dtype.js';
import { storageOf, type Tensor, viewOf } from '../core/tensor.js';
import { type KernelLaunch, launchOf, runLaunches, runNow } from './launch.js';
import { rowCount } from './matrices.js';

export type Axis = readonly [extent: number, stride: number];

export interface RearrangeArguments {
  source: Tensor;
  /** Up to seven, the slowest first. A stride of 0 repeats. */
  axes: readonly Axis[];
  /** Of the source's dtype. */
  out: Tensor;
  /** How far apart the runs of the last axis lie in `out`, if there are gaps between them. */
  pitch?: number;
}

export function rearrange({ source, axes, out, pitch = 0 }: RearrangeArguments): KernelLaunch {
  return launchOf('rearrange', out, {
    source: storageOf(source),
    sourceLength: elementCount(source.shape),
    extents: axes.map(([extent]) => extent),
    strides: axes.map(([, stride]) => stride),
    dtype: nativeIndex(source.dtype),
    pitch,
  });
}

/** Each row of `out` is the parts' rows, side by side. */
export function joinRows({ parts, out }: { parts: readonly Tensor[]; out: Tensor }): KernelLaunch[] {
  const pitch = out.shape.at(-1) as number;
  let first = 0;
  return parts.map((source) => {
    const width = source.shape.at(-1) as number;
    const rest = viewOf(out, first, [Math.max(elementCount(out.shape) - pitch + width, 0)]);
    first += width;
    return rearrange({
      source,
      axes: [
        [rowCount(source), width],
        [width, 1],
      ],
      out: rest,
      pitch,
    });
  });
}

/** Runs a rearrangement at once, and returns `out`. */
export async function copyView(
  source: Tensor,
  axes: readonly Axis[],
  out: Tensor,
  signal?: AbortSignal,
): Promise<Tensor> {
  await runLaunches([rearrange({ source, axes, out })], signal);
  return out;
}

/** The same before it returns, so users' tensors may take part. */
export function copyViewSync(source: Tensor, axes: readonly Axis[], out: Tensor): Tensor {
  runNow(rearrange({ source, axes, out }));
  return out;
}
