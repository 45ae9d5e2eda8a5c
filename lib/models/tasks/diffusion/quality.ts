/** How a diffusion model's output is judged: by its squared distance from the float model's. */
import type { Random } from '../../../core/random.js';
import type { Tensor } from '../../../core/tensor.js';
import type { Quality } from '../../../quantize/reports.js';
import { psnr } from '../../../sampling/distances.js';
import { Runner } from '../../../sampling/runner.js';
import type { DiffusionState } from './network.js';
import { samplerNetwork, spreadLabels, usualSchedule } from './sampling.js';

/** A few steps show a ruined model as well as many do. */
const STEPS = 5;
const TOKENS = 256;
/** Far from the small seeds that people use, and from their mirror images, which calibration uses. */
const SEED = 2 ** 31;

async function draw(model: DiffusionState, signal?: AbortSignal): Promise<Tensor> {
  const labels = spreadLabels(Math.ceil(TOKENS / model.network.tokens), model.network.classes);
  const network = samplerNetwork({ state: model }, labels, true);
  using runner = new Runner(usualSchedule(model, STEPS), [network], { seed: SEED, signal });
  return await runner.finish(() => [network, {}]);
}

/** The PSNR of a few samples, against the range of the float model's. */
export async function qualityOf(
  quantized: DiffusionState,
  float: DiffusionState,
  signal?: AbortSignal,
): Promise<Quality> {
  const exact = await draw(float, signal);
  const sorted = exact.toFloat32Array().sort();
  return { psnr: psnr(await draw(quantized, signal), exact, (sorted.at(-1) as number) - (sorted[0] as number)) };
}

export function seedGradient({ data: output }: Tensor, { data: gradient }: Tensor, random: Random): number {
  let energy = 0;
  for (const [index, value] of output.entries()) {
    gradient[index] = 1 - 2 * (random.uint32() & 1);
    energy += value * value;
  }
  return energy;
}
