/** RobuQ's mixed widths: what each layer's activation width costs in loss, and the best widths within a budget. */
import { weightCount } from '../core/description.js';
import { DqError } from '../core/errors.js';
import type { JobOptions } from '../core/jobs.js';
import type { Linear } from '../layers/linear.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { UNQUANTIZED } from '../methods/method.js';
import { withTokenBits } from '../methods/robuq.js';
import { distillation } from './distill.js';
import type { Settings } from './options.js';
import { Student } from './student.js';
import { Trainer } from './trainer.js';
import type { TrainingTask } from './training-task.js';

const WIDTHS = [1, 2, 3, 4];

function greatestDivisor(a: number, b: number): number {
  return b === 0 ? a : greatestDivisor(b, a % b);
}

/** The widths with the least sum of losses[layer][width - 1] whose mean, weighted by whole `costs`, is at most `mean`. */
export function allocateWidths(
  losses: readonly (readonly number[])[],
  costs: readonly number[],
  mean: number,
): number[] {
  // Exact ratios: the paper's rounded costs would let the mean pass its bound.
  const unit = costs.reduce(greatestDivisor);
  const weights = costs.map((cost) => cost / unit);
  const budget = Math.floor(mean * weights.reduce((a, b) => a + b) + 1e-9);
  type Choice = { loss: number; width: number; earlier?: Choice };
  let bySpent = new Map<number, Choice>([[0, { loss: 0, width: 0 }]]);
  for (const [layer, weight] of weights.entries()) {
    const next = new Map<number, Choice>();
    for (const [before, earlier] of bySpent) {
      for (const width of WIDTHS) {
        const [spent, loss] = [before + weight * width, earlier.loss + (losses[layer]?.[width - 1] as number)];
        if (spent <= budget && !(loss >= (next.get(spent)?.loss as number))) next.set(spent, { loss, width, earlier });
      }
    }
    bySpent = next;
  }
  const widths: number[] = [];
  const best = [...bySpent.values()].reduce((a, b) => (b.loss < a.loss ? b : a));
  for (let choice = best; choice.earlier; choice = choice.earlier) widths.unshift(choice.width);
  return widths;
}

/** The held-out loss with this one layer quantized, after it alone has been trained. */
async function lossWith(
  trainingTask: TrainingTask,
  layers: ReadonlyMap<string, Linear>,
  settings: Settings,
  signal?: AbortSignal,
): Promise<number> {
  const frozen = {
    ...trainingTask,
    blocks: trainingTask.blocks.map((block) => ({ ...block, tensors: [] })),
    finalTensors: [],
  };
  const own = { ...settings, iterations: settings.profileIterations, seconds: Infinity };
  const student = await Student.of(frozen, layers, own);
  try {
    return (await new Trainer(frozen, student, own, { signal }).train(distillation(frozen, student, own), 0, 1))
      .lossAfter;
  } finally {
    student.dispose();
  }
}

/** New layers in place of those whose activations are quantized. */
export async function mixWidths(
  trainingTask: TrainingTask,
  layers: ReadonlyMap<string, Linear>,
  settings: Settings & { meanActivationBits: number },
  { signal, onProgress }: JobOptions,
): Promise<Map<string, PackedLayer>> {
  const chosen = [...layers].filter(
    (entry): entry is [string, PackedLayer] =>
      entry[1] instanceof PackedLayer && entry[1].attributes.activationBits !== UNQUANTIZED,
  );
  if (chosen.length === 0)
    throw new DqError('DQ_NO_LAYERS', 'meanActivationBits needs layers whose activations are quantized');
  const withWidth = async (layer: PackedLayer, width: number): Promise<PackedLayer> =>
    PackedLayer.pack(withTokenBits(await layer.describe(signal), width), signal);

  const losses: number[][] = [];
  for (const [name, layer] of chosen) {
    const row: number[] = [];
    for (const width of WIDTHS) {
      const alone = await withWidth(layer, width);
      row.push(
        await lossWith(trainingTask, new Map(trainingTask.teacherLayers).set(name, alone), settings, signal).finally(
          () => alone.dispose(),
        ),
      );
    }
    losses.push(row);
    onProgress?.(losses.length / chosen.length);
  }
  const widths = allocateWidths(
    losses,
    chosen.map(([, { attributes }]) => weightCount(attributes)),
    settings.meanActivationBits,
  );
  const mixed = new Map<string, PackedLayer>();
  for (const [index, [name, layer]] of chosen.entries())
    mixed.set(name, await withWidth(layer, widths[index] as number));
  return mixed;
}
