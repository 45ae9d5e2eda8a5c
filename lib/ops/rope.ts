/** Rotary position embedding. The host works out the angles in f64, so one kernel serves every scaling and any axes. */

import { elementCount } from '../core/dtype.js';
import { inSlices } from '../core/jobs.js';
import type { KernelArguments } from '../core/native.js';
import { sumOf } from '../core/sum.js';
import { emptyTensor, storageOf, type Tensor } from '../core/tensor.js';
import { type KernelLaunch, launchOf } from './launch.js';
import type { RopeScaling } from './rope-scaling.js';

/** The channels that one coordinate of a position turns. */
export interface RopeAxis {
  /** Radians for each step of the position, for each pair. */
  frequencies: Float64Array;
  /** Multiplies the result. */
  gain: number;
}

export function yarnGain(factor: number, strength = 1): number {
  return factor <= 1 ? 1 : 1 + 0.1 * strength * Math.log(factor);
}

function ramp(value: number, from: number, to: number): number {
  return Math.min(Math.max((value - from) / (to - from), 0), 1);
}

/** How much of a pair's frequency is divided by the factor: 0 for the fast ones, and 1 for the slow ones. */
function stretchedShare(scaling: RopeScaling, pair: number, width: number, theta: number): number {
  if (scaling.type === 'linear') return 1;
  const slowestTurns = scaling.originalContextLength / (2 * Math.PI);
  if (scaling.type === 'llama3') {
    const { lowFrequencyFactor = 1, highFrequencyFactor = 4 } = scaling;
    const turns = slowestTurns * theta ** ((-2 * pair) / width);
    return turns < lowFrequencyFactor
      ? 1
      : turns >= highFrequencyFactor
        ? 0
        : 1 - ramp(turns, lowFrequencyFactor, highFrequencyFactor);
  }
  const { betaFast = 32, betaSlow = 1, truncate = true } = scaling;
  // The pair that makes so many turns over the original context.
  const pairWith = (turns: number): number => (width * Math.log(slowestTurns / turns)) / (2 * Math.log(theta));
  const low = Math.max(truncate ? Math.floor(pairWith(betaFast)) : pairWith(betaFast), 0);
  const high = Math.min(truncate ? Math.ceil(pairWith(betaSlow)) : pairWith(betaSlow), width - 1);
  return ramp(pair, low, high === low ? high + 0.001 : high);
}

/** For `width` channels, which must be even. */
export function ropeAxis(width: number, theta: number, scaling?: RopeScaling): RopeAxis {
  const frequencies = Float64Array.from({ length: width / 2 }, (_, pair) => {
    const plain = theta ** ((-2 * pair) / width);
    if (scaling === undefined) return plain;
    const share = stretchedShare(scaling, pair, width, theta);
    return plain * (1 - share + share / scaling.factor);
  });
  return { frequencies, gain: scaling?.type === 'yarn' ? (scaling.attentionFactor ?? yarnGain(scaling.factor)) : 1 };
}

/** [tokens, 2, pairs]: each token's cosines, and then its sines. `positions` has a number for each axis of each token. */
export async function ropeTable(
  axes: readonly RopeAxis[],
  positions: ArrayLike<number>,
  signal?: AbortSignal,
): Promise<Tensor> {
  const tokens = positions.length / axes.length;
  const pairs = sumOf(axes, ({ frequencies }) => frequencies.length);
  const table = emptyTensor([tokens, 2, pairs], 'f32');
  const { data } = table;
  // A sine takes as long as some ten elements of a plain loop.
  await inSlices(tokens, 20 * pairs, signal, (begin, end) => {
    for (let token = begin; token < end; token++) {
      let at = token * 2 * pairs;
      for (const [axis, { frequencies, gain }] of axes.entries()) {
        const position = positions[token * axes.length + axis] as number;
        for (let pair = 0; pair < frequencies.length; pair++, at++) {
          const angle = position * (frequencies[pair] as number);
          data[at] = gain * Math.cos(angle);
          data[at + pairs] = gain * Math.sin(angle);
        }
      }
    }
  });
  return table;
}

export interface Angles {
  /** From ropeTable(), on the device: a row for each token of a sequence, or for each of all. */
  table: Tensor;
  /** A pair is two neighbouring channels. By default it is one from each half of those that turn. */
  interleaved?: boolean;
  /** Turn the other way. */
  inverse?: boolean;
}

export interface RopeArguments extends Angles {
  /** f32, [sequences, tokens, heads * headWidth]. It is turned in place. */
  values: Tensor;
  headWidth: number;
}

export function fieldsOfAngles({ table, interleaved = false, inverse = false }: Angles): KernelArguments[1] {
  return { pairs: table.shape[2], tableRows: table.shape[0], interleaved, inverse, table: storageOf(table) };
}

export function rope({ values, headWidth, ...angles }: RopeArguments): KernelLaunch {
  return launchOf('rope', values, {
    tokens: elementCount(values.shape.slice(0, -1)),
    heads: (values.shape.at(-1) as number) / headWidth,
    headWidth,
    ...fieldsOfAngles(angles),
  });
}
