import {
  type AbortOptions,
  checkOptionNames,
  finiteNumber,
  invalid,
  isRecord,
  numberBetween,
  oneOf,
  trueOrFalse,
  wholeNumber,
} from '../../core/options.js';
import { sumOf } from '../../core/sum.js';
import type { Tensor } from '../../core/tensor.js';
import { ropeAxis, rope as ropeLaunch, ropeTable } from '../rope.js';
import type { RopeScaling } from '../rope-scaling.js';
import { deviceOf, OpCall, wrongShape } from './call.js';

export interface RopeOptions extends AbortOptions {
  /** The first token's position (default 0), or each token's. With several axes, each token has an array. */
  positions?: number | readonly number[] | readonly (readonly number[])[];
  /** How many channels each axis of a position turns. Channels after those stay as they are. Default: one axis for all. */
  axes?: readonly number[];
  /** The base of the frequencies. Default 10,000. */
  theta?: number;
  scaling?: RopeScaling;
  /** A pair is two neighbouring channels, as in FLUX. By default it is one from each half, as in transformers' Llama. */
  interleaved?: boolean;
}

const SCALING_FIELDS = {
  linear: [],
  llama3: ['originalContextLength', 'lowFrequencyFactor', 'highFrequencyFactor'],
  yarn: ['originalContextLength', 'betaFast', 'betaSlow', 'attentionFactor', 'truncate'],
} as const;

function positive(name: string, value: unknown): number {
  return numberBetween(name, value, 1e-30, 1e30);
}

function checkScaling(scaling: RopeScaling): RopeScaling {
  if (!isRecord(scaling)) throw invalid('scaling', 'an object', scaling);
  const own = ['factor', ...SCALING_FIELDS[oneOf('scaling.type', scaling.type, ['linear', 'llama3', 'yarn'])]];
  checkOptionNames(scaling, ['type', ...own], 'scaling');
  for (const name of own) {
    const value = (scaling as Record<string, unknown>)[name];
    if (value !== undefined || name === 'factor' || name === 'originalContextLength')
      (name === 'truncate' ? trueOrFalse : positive)(`scaling.${name}`, value);
  }
  return scaling;
}

function checkAxes(axes: readonly number[], width: number): readonly number[] {
  const areEven =
    Array.isArray(axes) &&
    axes.length > 0 &&
    Array.from(axes).every((each) => each > 0 && each % 2 === 0 && Number.isInteger(each));
  if (areEven && sumOf(axes, Number) <= width) return axes;
  throw invalid('axes', `an array of even widths whose sum is at most ${width}`, axes);
}

/** A number for each axis of each token. */
function flatPositions(positions: RopeOptions['positions'], axes: number, sequences: number, tokens: number): number[] {
  if (axes === 1 && !Array.isArray(positions)) {
    const first = wholeNumber('positions', positions ?? 0, 0, Number.MAX_SAFE_INTEGER);
    return Array.from({ length: tokens }, (_, index) => first + index);
  }
  if (!Array.isArray(positions) || (positions.length !== tokens && positions.length !== sequences * tokens))
    throw invalid(
      'positions',
      `an array with an entry for each of ${tokens} tokens, or of all ${sequences * tokens}`,
      positions,
    );
  return Array.from(positions).flatMap((position, index) => {
    const coordinates: unknown[] = Array.isArray(position) ? Array.from(position) : [position];
    if (coordinates.length !== axes) throw invalid(`positions[${index}]`, `an array of ${axes}`, position);
    return coordinates.map((coordinate) => finiteNumber(`positions[${index}]`, coordinate));
  });
}

/** Rotary position embedding of `x`, [batch, tokens, heads, width]. */
export async function rope(x: Tensor, options: RopeOptions = {}): Promise<Tensor> {
  using call = new OpCall('rope', deviceOf('x', x), options, ['positions', 'axes', 'theta', 'scaling', 'interleaved']);
  const [sequences = 0, tokens = 0, heads = 0, headWidth = 0] = x.shape;
  if (x.shape.length !== 4 || heads * headWidth === 0) throw wrongShape('x', '[batch, tokens, heads, width]', x);
  const { axes = [headWidth], theta = 10000, scaling, interleaved = false } = options;
  trueOrFalse('interleaved', interleaved);
  const turned = checkAxes(axes, headWidth).map((width) =>
    ropeAxis(width, positive('theta', theta), scaling === undefined ? undefined : checkScaling(scaling)),
  );
  const positions = flatPositions(options.positions, axes.length, sequences, tokens);
  const values = call.take('x', x, [sequences, tokens, heads * headWidth]);
  call.add(
    ropeLaunch({
      values,
      headWidth,
      interleaved,
      table: await call.upload(await ropeTable(turned, positions, call.signal)),
    }),
  );
  return await call.finish(values, x.shape, x.dtype);
}
