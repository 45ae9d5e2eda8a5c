/** The limits on the work that is done unasked. They count weights and tokens, never seconds, so results are repeatable. */
import { weightCount } from '../core/description.js';
import { sumOf } from '../core/sum.js';
import { CALIBRATION_TOKENS } from './architecture.js';
import type { Layout } from './layout.js';

/** Measuring holds the float model in memory, and its time grows with the weights. DiT-XL/2 and Qwen3-0.6B are within this. */
export const MOST_MEASURED_WEIGHTS = 8e8;

/** Weights times tokens, for a diffusion model's runs. */
const RUN_WORK = 2 ** 37;
const MOST_OWN_TOKENS = 8192;

function weightsOf({ layers }: Layout): number {
  return sumOf(
    [...layers.values()].filter(({ tiedTo }) => tiedTo === undefined),
    weightCount,
  );
}

export function isWithinEffort(layout: Layout): boolean {
  return weightsOf(layout) <= MOST_MEASURED_WEIGHTS;
}

/** How many tokens of its own runs a diffusion model is calibrated on. They make at least two runs of 20 steps. */
export function runTokensFor(layout: Layout, tokensEach: number): number {
  return Math.min(Math.max(Math.floor(RUN_WORK / weightsOf(layout)), 40 * tokensEach), CALIBRATION_TOKENS);
}

/** How many tokens a language model samples to calibrate itself: a few for each channel of its widest input. */
export function ownTokensFor({ layers }: Layout): number {
  const widest = Math.max(...Array.from(layers.values(), ({ inFeatures }) => inFeatures));
  return Math.min(8 * widest, MOST_OWN_TOKENS);
}
