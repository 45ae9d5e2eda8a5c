/** Runs the layers that read one input, with the activations that a sampling step asks for. */
import { DqError, show, within } from '../core/errors.js';
import type { Tensor } from '../core/tensor.js';
import { onBackEnd } from '../layers/back-end.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { forStaticGrids, forwardTargets, measureRange, type Range, type Target } from '../layers/static-grid.js';
import { withActivationBits } from '../layers/variants.js';
import type { InputOptions } from '../ops/linear/input-options.js';
import type { Precision } from '../sampling/denoiser.js';
import type { Linear } from './parts.js';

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

/** Those that can share their tokens are one call. No output may be the input. */
export async function runLayers(
  targets: readonly NamedTarget[],
  input: Tensor,
  options: InputOptions,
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
    await forwardTargets(
      group.targets,
      input,
      options,
      range && { range, bits: precision.activationBits as number },
      signal,
    );
  }
}
