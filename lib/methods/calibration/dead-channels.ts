/**
 * A channel that never fired in calibration looks free to every method, which then moves the other channels' errors into
 * its weights. It may well fire later, so it is given the statistics of a typical one.
 */
import { allocate } from '../../core/memory.js';
import { poolSteps, type Statistics } from './statistics.js';

/** Of the median channel's sum of squares. */
const DEAD_SHARE = 2 ** -14;

export function withDeadChannelsRevived(statistics: Statistics): Statistics {
  const { squares } = statistics.steps.reduce(poolSteps);
  const channels = [...squares.keys()];
  const live = channels
    .filter((channel) => squares[channel] !== 0)
    .sort((a, b) => (squares[a] as number) - (squares[b] as number));
  const typical = live[live.length >> 1];
  if (typical === undefined) return statistics;
  const dead = channels.filter((channel) => (squares[channel] as number) < DEAD_SHARE * (squares[typical] as number));
  if (dead.length === 0) return statistics;

  const revived = <Values extends Float32Array | Float64Array>(values: Values): Values => {
    const copy = values.slice() as Values;
    for (const channel of dead) copy[channel] = values[typical] as number;
    return copy;
  };
  const steps = statistics.steps.map((step) => ({
    ...step,
    least: revived(step.least),
    greatest: revived(step.greatest),
    squares: revived(step.squares),
  }));
  const gram = statistics.gram && allocate('f32', statistics.gram.length);
  gram?.set(statistics.gram as Float32Array);
  if (gram) for (const channel of dead) gram[channel * (statistics.inFeatures + 1)] = squares[typical] as number;
  return { ...statistics, steps, gram };
}
