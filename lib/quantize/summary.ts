/** What the commands report about a layer. */
import { type Attributes, type Description, storedBytes, weightCount } from '../core/description.js';

export interface LayerSummary extends Attributes {
  name: string;
  bytes: number;
  bitsPerWeight: number;
}

export function sumOf<Item>(items: readonly Item[], term: (item: Item) => number): number {
  return items.reduce((total, item) => total + term(item), 0);
}

export function summarizeLayer(name: string, description: Description): LayerSummary {
  const bytes = storedBytes(description);
  return { name, ...description.attributes, bytes, bitsPerWeight: (8 * bytes) / weightCount(description.attributes) };
}

export function meanBitsPerWeight(layers: readonly LayerSummary[]): number {
  return layers.length === 0 ? 0 : (8 * sumOf(layers, ({ bytes }) => bytes)) / sumOf(layers, weightCount);
}
