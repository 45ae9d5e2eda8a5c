/** Copying a model to another device, and freeing it. */
import type { Device } from '../core/devices.js';
import { isRecord } from '../core/options.js';
import { Tensor } from '../core/tensor.js';
import { FloatLinear } from '../layers/float-layer.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { disposeVariants } from '../layers/variants.js';
import type { Held, Linear } from './parts.js';

type Part = Tensor | Linear;

/** The same tree of arrays and objects, with each tensor and layer replaced. */
export function mapParts<Tree>(tree: Tree, replace: (part: Part) => Part): Tree {
  if (tree instanceof Tensor || tree instanceof FloatLinear || tree instanceof PackedLayer)
    return replace(tree) as Tree;
  if (Array.isArray(tree)) return tree.map((branch) => mapParts(branch, replace)) as Tree;
  if (!isRecord(tree)) return tree;
  return Object.fromEntries(Object.entries(tree).map(([key, branch]) => [key, mapParts(branch, replace)])) as Tree;
}

function partsOf({ network, layers }: Held<unknown>): Set<Part> {
  const parts = new Set<Part>(layers.values());
  mapParts(network, (part) => {
    parts.add(part);
    return part;
  });
  return parts;
}

export function disposeModel(model: Held<unknown>): void {
  for (const part of partsOf(model)) {
    if (part instanceof PackedLayer) disposeVariants(part.handle);
    part.dispose();
  }
}

/** If it fails, it frees what it has copied. */
export async function copyModel<Model extends Held<unknown>>(
  model: Model,
  device: Device,
  signal: AbortSignal | undefined,
): Promise<Model> {
  const copies = new Map<Part, Part>();
  try {
    for (const part of partsOf(model))
      copies.set(part, await (part instanceof Tensor ? part.to(device, { signal }) : part.to(device, signal)));
  } catch (error) {
    for (const copy of copies.values()) copy.dispose();
    throw error;
  }
  const layers = new Map(Array.from(model.layers, ([name, layer]) => [name, copies.get(layer) as Linear]));
  return { ...model, layers, network: mapParts(model.network, (part) => copies.get(part) as Part) };
}
