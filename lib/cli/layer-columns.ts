import type { LayerSummary } from '../checkpoint/summary.js';
import { type Column, formatBytes } from './terminal.js';

export function formatMethod(layer: {
  method: string;
  weightBits: number;
  activationBits: number;
  groupSize: number;
}): string {
  return `${layer.method} W${layer.weightBits}A${layer.activationBits}${layer.groupSize ? ` g${layer.groupSize}` : ''}`;
}

export const LAYER_COLUMNS: readonly Column<LayerSummary>[] = [
  ['layer', 'left', ({ name }) => name],
  ['out x in', 'right', ({ outFeatures, inFeatures }) => `${outFeatures} x ${inFeatures}`],
  ['method', 'left', formatMethod],
  ['size', 'right', ({ bytes }) => formatBytes(bytes)],
  ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight.toFixed(2)],
];
