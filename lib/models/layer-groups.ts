/** Runs the layers that read one input, in as few calls as can share its coding, and at a sampling step's precision. */
import { DqError, show, within } from '../core/errors.js';
import type { Tensor } from '../core/tensor.js';
import { onBackEnd } from '../layers/back-end.js';
import type { Linear } from '../layers/linear.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { forStaticGrids, measureRange } from '../layers/static-grid.js';
import { withActivationBits } from '../layers/variants.js';
import type { LinearOptions } from '../ops/linear/input-options.js';
import type { Range, Target } from '../ops/linear/targets.js';
import type { Ops } from '../ops/table.js';
import type { Precision } from '../sampling/denoiser.js';

export interface NamedTarget extends Target<Linear> {
  name: string;
}

interface Group {
  targets: NamedTarget[];
  range: Range | undefined;
}

function variantFor(
  { name, layer }: NamedTarget,
  { activationBits, ranges, observe }: Precision,
  signal?: AbortSignal,
): Linear | Promise<Linear> {
  if (activationBits === undefined || !(layer instanceof PackedLayer)) return layer;
  return within(`layer ${show(name)}`, () =>
    ranges || observe ? forStaticGrids(layer, signal) : withActivationBits(layer, activationBits, signal),
  );
}

function storedRange({ name, layer }: NamedTarget, { ranges }: Precision): Range | undefined {
  if (ranges === undefined) return undefined;
  if (layer instanceof PackedLayer === Object.hasOwn(ranges, name)) return ranges[name];
  const problem = layer instanceof PackedLayer ? 'has no range for the quantized' : 'has a range for the float';
  throw new DqError(
    'DQ_UNMATCHED_KEYS',
    `the correction ${problem} layer ${show(name)}, so it was made for another model`,
  );
}

/** With several targets, no output may be the input. A precision that observes needs `ops` that run at once. */
export async function runLayers(
  ops: Ops,
  targets: readonly NamedTarget[],
  input: Tensor,
  options: LinearOptions,
  precision: Precision,
  signal?: AbortSignal,
): Promise<void> {
  const groups: Group[] = [];
  for (const given of targets) {
    const range = storedRange(given, precision);
    const target = { ...given, layer: await variantFor(given, precision, signal) };
    const fits = (group: Group): boolean => {
      const { layer } = group.targets[0] as NamedTarget;
      return (
        group.range?.join() === range?.join() &&
        onBackEnd(input.device, (backEnd) => backEnd.sharesTokens(layer.handle, target.layer.handle))
      );
    };
    const group = groups.find(fits);
    if (group) group.targets.push(target);
    else groups.push({ targets: [target], range });
  }
  for (const group of groups) {
    const { layer } = group.targets[0] as NamedTarget;
    const range =
      precision.observe && layer instanceof PackedLayer
        ? await measureRange(layer, input, options, signal)
        : group.range;
    if (range) for (const { name } of group.targets) precision.observe?.(name, range);
    const grid = range && { range, bits: precision.activationBits as number };
    await ops.linear({ targets: group.targets, input, options, grid });
  }
}
