/**
 * The table of operations that models are written in. Each checks its arguments and describes its launches, for which
 * both back ends have kernels. tuning/autodiff/tape.ts has their backward passes.
 */
import { attention } from './attention.js';
import { elementwise } from './elementwise.js';
import { type Launch, runLaunches } from './launch.js';
import { linear } from './linear/targets.js';
import { lookup } from './lookup.js';
import { groupNorm, rowNorm } from './norms.js';
import { joinRows, rearrange } from './rearrange.js';
import { rope } from './rope.js';
import { tokenDraw } from './token-draw.js';

const OPERATIONS = { attention, elementwise, groupNorm, joinRows, linear, lookup, rearrange, rope, rowNorm, tokenDraw };

export type ArgumentsOf<Name extends keyof typeof OPERATIONS> = Parameters<(typeof OPERATIONS)[Name]>[0];

export type Ops = { [Name in keyof typeof OPERATIONS]: (args: ArgumentsOf<Name>) => Promise<void> };

/** Operations that hand their launches to `take`. */
export function opsWith(take: (launches: readonly Launch[]) => void | Promise<void>): Ops {
  const entries = Object.entries(OPERATIONS).map(([name, describe]) => [
    name,
    async (args: never): Promise<void> => take([describe(args)].flat()),
  ]);
  return Object.fromEntries(entries);
}

/** Operations that run at once. */
export function eagerOps(signal?: AbortSignal): Ops {
  return opsWith((launches) => runLaunches(launches, signal));
}
