/** How the commands describe a recipe, and what it came from. */
import { figureOf } from '../quantize/quality.js';
import type { QuantizeReport, Recipe, Sensitivity } from '../quantize/reports.js';
import { table } from './terminal.js';

const SENSITIVITIES_SHOWN = 10;

export function describeRecipe({ layers, measured }: Recipe): string {
  const counts = new Map<string, number>();
  for (const { method, weightBits, activationBits } of layers) {
    const setting = method === 'float' ? 'in float' : `at W${weightBits}A${activationBits}`;
    counts.set(setting, (counts.get(setting) ?? 0) + 1);
  }
  const parts = [...counts].sort(([, a], [, b]) => b - a).map(([setting, count]) => `${count} ${setting}`);
  return `Recipe, by ${measured ? 'measurement' : 'rules'}: ${parts.join(', ')}.`;
}

export function describeChoice({ recipe, sensitivities, whyUnmeasured }: QuantizeReport): string[] {
  const worst = table<Sensitivity>(sensitivities?.slice(0, SENSITIVITIES_SHOWN) ?? [], [
    ['most sensitive', 'left', ({ name }) => name],
    ['loss from W4', 'right', ({ weights }) => weights.toExponential(1)],
    ['from A4', 'right', ({ activations }) => activations.toExponential(1)],
  ]);
  return [
    ...(sensitivities ? [...worst, ''] : []),
    ...(recipe ? [describeRecipe(recipe)] : []),
    ...(whyUnmeasured
      ? [`Nothing was measured, since ${whyUnmeasured}. The layers have safe widths by their roles.`]
      : []),
  ];
}

export function describeQuality({ quality }: QuantizeReport): string[] {
  if (quality === undefined) return [];
  return [`Quality against the float model, on a short held-out input: ${figureOf(quality).join(' ')}.`];
}
