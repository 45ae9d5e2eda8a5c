import { type CheckpointSink, writeCheckpoint } from '../checkpoint/containers/checkpoint-writer.js';
import { addPackedLayers } from '../checkpoint/layer-files.js';
import { transpose } from '../checkpoint/sources/weight-reader.js';
import { emptyTensor, type Tensor, viewOf } from '../core/tensor.js';
import type { FloatLayer } from '../layers/float-layer.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { rowsAsFilters } from '../ops/linear/window.js';
import type { LayerRef } from './layout.js';
import { type ModelState, storedTensorsOf } from './state.js';

/** A float weight in the form that the model's own library stores. */
function asSaved(weight: Tensor, { window, savedShape, savedTransposed, outFeatures, inFeatures }: LayerRef): Tensor {
  if (window) return rowsAsFilters(weight, window);
  if (!savedTransposed) return viewOf(weight, 0, savedShape);
  const flipped = emptyTensor(savedShape, weight.dtype);
  transpose(weight.data, outFeatures, inFeatures, flipped.data);
  return flipped;
}

async function addFloatLayer(
  sink: CheckpointSink,
  layer: FloatLayer,
  form: LayerRef,
  signal?: AbortSignal,
): Promise<void> {
  await sink.addArray(`${form.name}.weight`, asSaved(await layer.weight(signal), form));
  if (layer.bias) await sink.addArray(`${form.name}.bias`, layer.bias);
}

export async function saveState(path: string, model: ModelState, signal?: AbortSignal): Promise<void> {
  const { config, texts, metadata, layout } = model;
  await writeCheckpoint(path, { config, texts, metadata, signal }, async (sink) => {
    for (const [name, layer] of model.layers) {
      if (layer instanceof PackedLayer) await addPackedLayers(sink, [[name, layer]], signal);
      else await addFloatLayer(sink, layer, layout.layers.get(name) as LayerRef, signal);
    }
    for (const [name, tensor] of storedTensorsOf(model)) await sink.addArray(name, tensor);
  });
}
