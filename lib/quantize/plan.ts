/** Sorts a model's tensors into layers to quantize and tensors to carry over. */

import type { TensorInfo } from '../checkpoint/containers/safetensors-header.js';
import { DqError, show } from '../core/errors.js';
import {
  builtInTreatment,
  byName,
  compilePattern,
  isClassTable,
  type Treatment,
  unetTreatment,
} from './layer-rules.js';

export interface Selection {
  /** Patterns for layers to quantize besides the built-in ones. */
  include?: readonly string[];
  /** Patterns for layers to leave alone. They win over everything else. */
  exclude?: readonly string[];
}

export interface PlannedLayer<Stored extends TensorInfo> {
  name: string;
  treatment: Treatment;
  weight: Stored;
  /** Stored as [inFeatures, outFeatures]. */
  transposed: boolean;
  bias: Stored | undefined;
  /** What an FP8 weight is multiplied by. */
  scale: Stored | undefined;
}

export interface Plan<Stored extends TensorInfo> {
  layers: PlannedLayer<Stored>[];
  kept: Stored[];
  warnings: string[];
}

// As compressed-tensors, transformers' fine-grained FP8 and ComfyUI name them.
const SCALE_NAMES = ['weight_scale', 'weight_scale_inv', 'scale_weight'];
const CONV1D = /(^|\.)h\.\d+\.\w+\.(c_attn|q_attn|c_fc|c_proj)$/;

/**
 * GPT-2 stores its Conv1D weights transposed, while nanoGPT and StarCoder use the same names for plain
 * layers. c_attn and c_fc widen their input, so their shapes tell the two apart.
 */
function usesConv1d(matrices: readonly TensorInfo[]): boolean {
  return !matrices.some(
    ({ name, shape: [rows = 0, columns = 0] }) => /(^|\.)(c_attn|c_fc)\.weight$/.test(name) && rows > columns,
  );
}

export function planModel<Stored extends TensorInfo>(
  tensors: ReadonlyMap<string, Stored>,
  { include = [], exclude = [] }: Selection,
  isUnet = false,
): Plan<Stored> {
  const matrices = [...tensors.values()].filter(
    ({ shape, bytes }) => (shape.length === 2 || (isUnet && shape.length === 4)) && bytes > 0,
  );
  const ruleFor = isUnet ? unetTreatment : builtInTreatment;
  const conv1d = usesConv1d(matrices);
  const matching = (pattern: string): Stored[] => {
    const compiled = compilePattern(pattern);
    return matrices.filter(({ name }) => compiled.test(name) || compiled.test(name.replace(/[._]weight$/, '')));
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

  const layers: PlannedLayer<Stored>[] = [];
  for (const weight of matrices) {
    const [, prefix, separator] = /^(.+)([._])weight$/s.exec(weight.name) ?? [];
    const name = prefix ?? weight.name;
    const companion = (role: string): Stored | undefined =>
      prefix === undefined
        ? name === 'weight'
          ? tensors.get(role)
          : undefined
        : tensors.get(`${prefix}${separator}${role}`);
    // A pattern such as "*" must not take masks, position ids or an FP8 layer's scales for weights.
    const plausible = /^B?F/.test(weight.dtype) && !SCALE_NAMES.some((role) => weight.name.endsWith(role));
    const treatment = ruleFor(name) ?? (included.has(weight) && plausible ? 'quantize' : undefined);
    if (treatment === undefined || excluded.has(weight)) continue;
    const scale = weight.dtype.startsWith('F8') ? SCALE_NAMES.map(companion).find(Boolean) : undefined;
    const transposed = (conv1d && CONV1D.test(name)) || (treatment === 'embedding' && isClassTable(name));
    layers.push({ name, treatment, weight, transposed, bias: companion('bias'), scale });
  }

  const inLayers = new Set(layers.flatMap(({ weight, bias, scale }) => [weight, bias, scale]));
  return {
    layers: layers.sort(byName),
    kept: [...tensors.values()].filter((tensor) => !inLayers.has(tensor)).sort(byName),
    warnings: exclude
      .filter((pattern) => matching(pattern).length === 0)
      .map((pattern) => `--exclude ${show(pattern)} matches no matrix`),
  };
}
