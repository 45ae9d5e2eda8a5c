/** The linear operation: layers that read one input, which is transformed and coded once. */
import type { Tensor } from '../../core/tensor.js';
import { elementwise } from '../elementwise.js';
import type { Launch } from '../launch.js';
import { addTarget, type OutputOptions, type Runnable, setGrids, startCall } from './forward-options.js';
import { GRID_PARTS, type LinearOptions } from './input-options.js';
import { LEAST_SCALE } from './step-ranges.js';

/** Of the tokens after the layer's transform. It includes zero. */
export type Range = readonly [least: number, greatest: number];

/** One range for all tokens, fixed in advance, with codes of up to 10 bits. */
export interface StaticGrid {
  range: Range;
  bits: number;
}

export interface Target<Layer extends Runnable = Runnable> extends OutputOptions {
  layer: Layer;
  out: Tensor;
  /** On a GPU, with no gate or residual, `out` may start at some column of rows that are this long. */
  pitch?: number;
}

export interface LinearArguments {
  /** They must be able to share their tokens. */
  targets: readonly Target[];
  input: Tensor;
  options?: LinearOptions;
  /**
   * It needs layers from forStaticGrids(). Past 8 bits no output may be the input, and each must be f32 with either an
   * activation function, or a gate and a residual.
   */
  grid?: StaticGrid;
}

export function linear({ targets, input, options = {}, grid }: LinearArguments): Launch[] {
  const launch = (part: number, outputOf: (target: Target) => OutputOptions): Launch => {
    const call = startCall((targets[0] as Target).layer, input, options);
    if (grid) {
      const [least, greatest] = grid.range;
      const top = 2 ** grid.bits - 1;
      const scale = Math.max((greatest - least) / top, LEAST_SCALE);
      setGrids(call, part, top, [scale, Math.round(-least / scale)]);
    }
    for (const target of targets) addTarget(call, target.layer, input, outputOf(target), target.pitch);
    return { device: input.device, kernel: 'linear', call };
  };
  if (grid === undefined || grid.bits <= 8) return [launch(GRID_PARTS.whole, (target) => target)];
  return [
    launch(GRID_PARTS.low, ({ out, gate, residual }) => ({ out, gate, residual })),
    launch(GRID_PARTS.high, ({ out, gate }) => ({ out, gate, residual: out })),
    ...targets.flatMap(({ out, activation = 'none' }) =>
      activation === 'none' ? [] : [elementwise({ input: out, activation, out })],
    ),
  ];
}
