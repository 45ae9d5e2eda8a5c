/** diffusers' DiTPipeline, whose prompt is the name or the number of a class. */
import { DqError, show } from '../../core/errors.js';
import { DIT } from '../../models/architectures/dit.js';
import { VAE } from '../../models/architectures/vae.js';
import type { Family } from './family.js';

function labelOf(prompt: string, names: Readonly<Record<string, unknown>>, classes: number): number {
  const wanted = prompt.trim().toLowerCase();
  // A class has several names, with commas between them.
  const hasName = (list: unknown): boolean =>
    [String(list), ...String(list).split(',')].some((name) => name.trim().toLowerCase() === wanted);
  const label = Number(/^\d+$/.test(wanted) ? wanted : Object.keys(names).find((key) => hasName(names[key])));
  if (Number.isInteger(label) && label >= 0 && label < classes) return label;
  throw new DqError(
    'DQ_INVALID_ARGUMENT',
    `this model draws classes, so the prompt must be a number below ${classes} or a name from id2label in model_index.json, got ${show(prompt)}`,
  );
}

export const DIT_FAMILY: Family = {
  name: 'DiTPipeline',
  transformer: DIT,
  decoder: VAE,
  encoders: [],
  sizesOf(config) {
    const { inChannels, patchSize, grid, width } = DIT.readConfig(config);
    const tokens = [1, grid, grid] as const;
    return {
      channels: inChannels,
      patch: [1, patchSize, patchSize],
      leastTokens: tokens,
      mostTokens: tokens,
      floatsPerToken: 12 * width,
    };
  },
  defaults({ patch, mostTokens }, { scale }) {
    const side = (mostTokens?.[1] as number) * patch[1] * scale;
    return { width: side, height: side, steps: 50, guidance: 4 };
  },
  guidanceScale: (guidance) => Math.max(guidance, 1),
  async encode(prompt, { index, config }) {
    const { classes } = DIT.readConfig(config);
    return { labels: [prompt === undefined ? classes : labelOf(prompt, index.section('id2label').values, classes)] };
  },
};
