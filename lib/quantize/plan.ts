/** Sorts a model's tensors into layers to quantize and tensors to carry over. */

import type { TensorInfo } from '../checkpoint/containers/safetensors-header.js';
import { byName, compilePattern } from '../checkpoint/names.js';
import { companionsOf, type FloatWeights, SCALE_NAMES } from '../checkpoint/sources/weight-reader.js';
import { DqError, show } from '../core/errors.js';
import { builtInTreatment, isClassTable, type Treatment } from './layer-rules.js';

export interface Selection {
  /** Patterns for layers to quantize besides the built-in ones. */
  include?: readonly string[];
  /** Patterns for layers to leave alone. They win over everything else. */
  exclude?: readonly string[];
}

/** What an architecture says of one of its layers. One with no treatment is quantized only if it is included. */
export type KnownLayer = Pick<FloatWeights, 'transposed' | 'window'> & { treatment?: Treatment };

export interface PlannedLayer<Stored extends TensorInfo> extends FloatWeights<Stored> {
  name: string;
  treatment: Treatment;
}

export interface Plan<Stored extends TensorInfo> {
  layers: PlannedLayer<Stored>[];
  kept: Stored[];
  warnings: string[];
}

const CONV1D = /(^|\.)h\.\d+\.\w+\.(c_attn|q_attn|c_fc|c_proj)$/;

/**
 * GPT-2 stores its Conv1D weights transposed, while nanoGPT and StarCoder use the same names for plain
 * layers. c_attn and c_fc widen their input, so their shapes tell the two apart.
 */
export function usesConv1d(tensors: ReadonlyMap<string, TensorInfo>): boolean {
  return ![...tensors.values()].some(
    ({ name, shape }) =>
      /(^|\.)(c_attn|c_fc)\.weight$/.test(name) && shape.length === 2 && (shape[0] as number) > (shape[1] as number),
  );
}

/**
 * Applies a user's patterns to weights by name. The result gives a weight's treatment from its usual one, and is undefined
 * for a weight that stays as it is.
 */
export function applySelection(
  weights: readonly string[],
  { include = [], exclude = [] }: Selection,
): { treatmentOf(weight: string, usual: Treatment | undefined): Treatment | undefined; warnings: string[] } {
  const matching = (pattern: string): string[] => {
    const compiled = compilePattern(pattern);
    return weights.filter((name) => compiled.test(name) || compiled.test(name.replace(/[._]weight$/, '')));
  };
  const unmatched = include.find((pattern) => matching(pattern).length === 0);
  if (unmatched !== undefined) {
    throw new DqError(
      'DQ_NO_LAYERS',
      `--include ${show(unmatched)} matches no matrix; "dq-kernels inspect" lists the names`,
    );
  }
  const included = new Set(include.flatMap(matching));
  const excluded = new Set(exclude.flatMap(matching));
  return {
    treatmentOf: (weight, usual) =>
      excluded.has(weight) ? undefined : (usual ?? (included.has(weight) ? 'quantize' : undefined)),
    warnings: exclude
      .filter((pattern) => matching(pattern).length === 0)
      .map((pattern) => `--exclude ${show(pattern)} matches no matrix`),
  };
}

/** Layers that are not `known` are told by their names. */
export function planModel<Stored extends TensorInfo>(
  tensors: ReadonlyMap<string, Stored>,
  selection: Selection,
  known: ReadonlyMap<string, KnownLayer> = new Map(),
): Plan<Stored> {
  const candidates = [...tensors.values()]
    .map((weight) => ({ weight, ...companionsOf(tensors, weight) }))
    .filter(({ name, weight }) => weight.bytes > 0 && (weight.shape.length === 2 || known.get(name)?.window));
  const { treatmentOf, warnings } = applySelection(
    candidates.map(({ weight }) => weight.name),
    selection,
  );
  const conv1d = usesConv1d(tensors);

  const layers: PlannedLayer<Stored>[] = [];
  for (const candidate of candidates) {
    const { name, weight } = candidate;
    const { treatment: usual, transposed, window } = known.get(name) ?? ruleFor(name, conv1d);
    // A pattern such as "*" must not take masks, position ids or an FP8 layer's scales for weights.
    const plausible = /^B?F/.test(weight.dtype) && !SCALE_NAMES.some((role) => weight.name.endsWith(role));
    const treatment = usual || plausible ? treatmentOf(weight.name, usual) : undefined;
    if (treatment) layers.push({ ...candidate, treatment, transposed, window });
  }

  const inLayers = new Set(layers.flatMap(({ weight, bias, scale }) => [weight, bias, scale]));
  return {
    layers: layers.sort(byName),
    kept: [...tensors.values()].filter((tensor) => !inLayers.has(tensor)).sort(byName),
    warnings,
  };
}

function ruleFor(name: string, conv1d: boolean): KnownLayer {
  const treatment = builtInTreatment(name);
  return { treatment, transposed: (conv1d && CONV1D.test(name)) || (treatment === 'embedding' && isClassTable(name)) };
}
