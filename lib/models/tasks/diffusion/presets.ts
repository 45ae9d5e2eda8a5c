import type { Presets } from '../../../tuning/options.js';

/** The recipes' defaults for a diffusion model, given how much training two cores can afford it. */
export function presetsFor({
  blockIterations,
  ...sizes
}: Record<'iterations' | 'blockIterations' | 'batchSize' | 'tokens', number>): Presets {
  const distill = { ...sizes, learningRate: 0.005, codeRate: 0, subspace: 0.02, trustRatio: 0.05, bufferDecay: 0 };
  const [moving, byBlock] = [{ ...distill, codeRate: 0.03 }, { iterations: blockIterations }];
  const straightThrough = { ...moving, subspace: 1, trustRatio: Infinity };
  const rounding = { ...distill, ...byBlock, codeRate: 0.3 };
  return {
    distill,
    'aec-svq': distill,
    'pv-tuning': moving,
    blockwise: { ...moving, ...byBlock },
    robuq: straightThrough,
    dilatequant: { ...straightThrough, ...byBlock, learningRate: 0.01, codeRate: 0.01 },
    'q-dm': { ...straightThrough, learningRate: 0.01, codeRate: 0.01 },
    adaround: rounding,
    'gradient-aligned': rounding,
    // After each reset Adam's first steps are all of full size, and a run's neighbouring steps pull the same way.
    'aquatic-diff': {
      ...moving,
      learningRate: 0.0005,
      codeRate: 0.005,
      subspace: 0.001,
      trustRatio: 0.01,
      bufferDecay: 0.02,
    },
  };
}
