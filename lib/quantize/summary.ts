/** What the commands report about a layer. */
import { type Attributes, type Description, storedBytes, weightCount } from '../core/description.js';
import { sumOf } from '../core/sum.js';

export interface LayerSummary extends Attributes {
  name: string;
  bytes: number;
  bitsPerWeight: number;
}

export function summarizeLayer(name: string, description: Description): LayerSummary {
  const bytes = storedBytes(description);
  return { name, ...description.attributes, bytes, bitsPerWeight: (8 * bytes) / weightCount(description.attributes) };
}

export function meanBitsPerWeight(layers: readonly LayerSummary[]): number {
  return layers.length === 0 ? 0 : (8 * sumOf(layers, ({ bytes }) => bytes)) / sumOf(layers, weightCount);
}
