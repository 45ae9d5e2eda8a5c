import type { Attributes } from '../core/description.js';
import { FP4_FORMATS } from '../methods/scalar.js';
import type { LayerSummary } from '../quantize/summary.js';
import { type Column, formatBytes } from './terminal.js';

export function formatMethod({
  method,
  weightBits,
  activationBits,
  activationFormat,
  groupSize,
  weightFormat,
  rank,
  codebooks,
  codeBits,
  vectorLength,
  signBits,
  residualBits,
  latticeColumns,
  rotation,
  blockSize,
}: Attributes): string {
  const fp4 = Object.entries(FP4_FORMATS).find(
    ([, format]) => weightFormat === 'fp4' && format.groupSize === groupSize,
  )?.[0];
  return [
    method,
    `W${weightBits}A${activationBits}`,
    activationFormat === 'static' && 'static',
    fp4 ?? (groupSize && `g${groupSize}`),
    rotation === 'dense' ? 'dense' : rotation === 'blocks' && `b${blockSize}`,
    codebooks && `${codebooks}x${codeBits}g${vectorLength}`,
    signBits && `${vectorLength}x${signBits}`,
    weightFormat === 'columns' &&
      `v${vectorLength}k${2 ** (codeBits ?? 0)}${residualBits ? `+${2 ** residualBits}` : ''}`,
    latticeColumns && `${vectorLength}D g${latticeColumns}`,
    rank && `r${rank}`,
  ]
    .filter(Boolean)
    .join(' ');
}

export const LAYER_COLUMNS: readonly Column<LayerSummary>[] = [
  ['layer', 'left', ({ name }) => name],
  ['out x in', 'right', ({ outFeatures, inFeatures }) => `${outFeatures} x ${inFeatures}`],
  ['method', 'left', formatMethod],
  ['size', 'right', ({ bytes }) => formatBytes(bytes)],
  ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight.toFixed(2)],
];
