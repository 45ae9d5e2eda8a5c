/** A model from a GGUF file is quantized anew from the values that its codes stand for. */
import { isFromGguf } from '../checkpoint/sources/gguf/blocks.js';
import type { DType } from '../core/dtype.js';
import { Tensor } from '../core/tensor.js';
import { FloatLayer, readRows } from '../layers/float-layer.js';
import { disposeState, type ModelState, packedLayersOf, withParts } from './state.js';

/** Hands `use` the model with those layers in float, for as long as it runs. */
export async function withGgufLayersInFloat<Result>(
  model: ModelState,
  signal: AbortSignal | undefined,
  use: (float: ModelState) => Promise<Result>,
): Promise<Result> {
  const layers = new Map<string, FloatLayer>();
  try {
    for (const [name, layer] of model.device === 'cpu' ? packedLayersOf(model) : []) {
      if (!isFromGguf(layer.attributes)) continue;
      const { ownBias: own } = layer;
      const bias = own && Tensor.from(own.data as Float32Array, own.shape, own.dtype as DType);
      layers.set(name, await FloatLayer.pack(await readRows(layer, 'f16', signal), bias, signal));
    }
    return await use(layers.size === 0 ? model : withParts(model, { layers }));
  } finally {
    disposeState({ layers });
  }
}
