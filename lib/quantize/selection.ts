/** A user's choice of layers, and of their widths. */
import { compilePattern } from '../checkpoint/names.js';
import { DqError, show } from '../core/errors.js';
import type { Treatment } from './layer-rules.js';

export interface Selection {
  /** Patterns for layers to quantize besides the built-in ones. Each may end in `=weight-only`, `=8` or `=w4a8`. */
  include?: readonly string[];
  /** Patterns for layers to leave alone. They win over everything else. */
  exclude?: readonly string[];
}

/** How one layer is quantized. Without widths it has the model's. */
export interface LayerSetting {
  treatment: Treatment;
  weightBits?: number;
  activationBits?: number;
}

const SETTING = /^(.+)=(?:(weight-only)|w?(1\.58|\d+)(?:a(\d+))?)$/is;

/** A pattern, and what follows its equals sign. */
export function parseInclude(text: string): { pattern: string; setting?: Partial<LayerSetting> } {
  const [, pattern, weightOnly, weights, activations] = SETTING.exec(text) ?? [];
  if (pattern === undefined) return { pattern: text };
  if (weightOnly) return { pattern, setting: { treatment: 'weight-only' } };
  const weightBits = Number(weights);
  if (activations === undefined) return { pattern, setting: { weightBits } };
  if (activations === '16') return { pattern, setting: { treatment: 'weight-only', weightBits } };
  return { pattern, setting: { treatment: 'quantize', weightBits, activationBits: Number(activations) } };
}

export interface AppliedSelection {
  /** From the treatment that a layer usually has. Undefined for one that stays as it is. */
  settingOf(layer: string, usual: Treatment | undefined): LayerSetting | undefined;
  isExcluded(layer: string): boolean;
  warnings: string[];
}

/** `layers` gives each layer's name, and that of its weight's tensor. A pattern may match either. */
export function applySelection(
  layers: ReadonlyMap<string, string>,
  { include = [], exclude = [] }: Selection,
  onlyByName: ReadonlySet<string> = new Set(),
): AppliedSelection {
  const matching = (pattern: string): string[] => {
    const compiled = compilePattern(pattern);
    return [...layers].filter((names) => names.some((name) => compiled.test(name))).map(([layer]) => layer);
  };
  const included = new Map<string, Partial<LayerSetting> | undefined>();
  for (const text of include) {
    const { pattern, setting } = parseInclude(text);
    const matches = matching(pattern).filter((layer) => pattern !== '*' || !onlyByName.has(layer));
    if (matches.length === 0) {
      const advice = pattern.includes('=')
        ? 'after = it takes weight-only, a width such as 8, or two such as w4a8'
        : '"dq-kernels inspect" lists the names';
      throw new DqError('DQ_NO_LAYERS', `--include ${show(text)} matches no matrix; ${advice}`);
    }
    for (const layer of matches) included.set(layer, setting ?? included.get(layer));
  }
  const excluded = new Set(exclude.flatMap(matching));
  return {
    settingOf: (layer, usual) =>
      excluded.has(layer) || !(usual || included.has(layer))
        ? undefined
        : { treatment: usual ?? 'quantize', ...included.get(layer) },
    isExcluded: (layer) => excluded.has(layer),
    warnings: exclude
      .filter((pattern) => matching(pattern).length === 0)
      .map((pattern) => `--exclude ${show(pattern)} matches no matrix`),
  };
}
