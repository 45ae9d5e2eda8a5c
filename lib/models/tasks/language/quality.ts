/** How a language model's output is judged: by the KL divergence of its next token from the float model's. */
import { Random } from '../../../core/random.js';
import type { Tensor } from '../../../core/tensor.js';
import type { Quality } from '../../../quantize/reports.js';
import { series } from '../../../sampling/levels.js';
import { perplexityOf } from './scoring.js';
import { idsOf, type LanguageState } from './text.js';

const TOKENS = 241;

/** Prose and code that no model was trained or calibrated on. */
export const HELD_OUT_TEXT = `The ferry to the outer islands leaves twice a week in winter, if the weather allows it. Most of its passengers are people who live there: a nurse, two teachers, and a few farmers who have been to the mainland to sell sheep. The crossing takes about four hours. Until 1962 there was no harbour on the largest island, and everything had to be brought ashore in small boats, including the first tractor. Today the population is less than half of what it was then, although it has grown slightly in the last ten years.

def average_delay(trips):
    """Return the mean delay in minutes, ignoring cancelled trips."""
    delays = [trip.arrived - trip.due for trip in trips if not trip.cancelled]
    if not delays:
        return 0.0
    return sum(delays) / len(delays)

Q: Why does salt melt ice on a road?
A: Salt dissolves in the thin film of water on the ice and lowers its freezing point, so more of the ice turns to liquid. It works less well when the temperature is very low.`;

export async function qualityOf(
  quantized: LanguageState,
  float: LanguageState,
  signal?: AbortSignal,
): Promise<Quality> {
  const random = new Random(0);
  const ids =
    float.texts.tokenizer === undefined
      ? series(TOKENS, () => random.uint32() % float.network.table.outFeatures)
      : await idsOf(float, 'text', HELD_OUT_TEXT, signal, TOKENS);
  return { klDivergence: (await perplexityOf(quantized, ids, { float, signal })).klDivergence };
}

/** With p a token's softmax and z random signs, sqrt(p) z - p (sqrt(p) . z) has the Fisher matrix as its covariance. */
export function seedGradient({ data: logits, shape }: Tensor, { data: gradient }: Tensor, random: Random): number {
  const width = shape.at(-1) as number;
  for (let first = 0; first < logits.length; first += width) {
    const row = logits.subarray(first, first + width);
    const roots = gradient.subarray(first, first + width);
    let largest = -Infinity;
    for (let id = 0; id < width; id++) if ((row[id] as number) > largest) largest = row[id] as number;
    let total = 0;
    let along = 0;
    for (let id = 0, signs = 0; id < width; id++, signs >>>= 1) {
      if (id % 32 === 0) signs = random.uint32();
      const root = Math.exp(((row[id] as number) - largest) / 2) * (1 - 2 * (signs & 1));
      roots[id] = root;
      total += root * root;
      along += root;
    }
    const factor = 1 / Math.sqrt(total);
    for (let id = 0; id < width; id++)
      roots[id] = factor * (roots[id] as number) * (1 - ((roots[id] as number) * along) / total);
  }
  // The divergence is half of that quadratic form, and is a mean over the tokens.
  return (2 * logits.length) / width;
}
