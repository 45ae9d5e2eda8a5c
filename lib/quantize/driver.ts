/** The one loop that quantizes a model's layers, wherever their weights and their calibration inputs come from. */
import type { Description, Features, Window } from '../core/description.js';
import { weightCount } from '../core/description.js';
import { show, throwIfAborted, within } from '../core/errors.js';
import { sumOf } from '../core/sum.js';
import type { Tensor } from '../core/tensor.js';
import type { Transform } from '../methods/basis.js';
import type { CalibrationSource } from '../methods/calibration/statistics.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import type { FinishedLayers } from './finished-layers.js';
import { type LayerReport, quantizeLayer } from './layer-quantizer.js';
import type { LayerSetting } from './selection.js';

/** A float layer that is to be quantized. */
export interface ChosenLayer extends Features, LayerSetting {
  name: string;
  window?: Window;
  /** One that was trained beforehand. */
  transform?: Transform;
  /** The weight is [outFeatures, inFeatures]. It is out of users' reach, and need last only until the next layer is read. */
  read(): Promise<{ weight: Tensor; bias: Tensor | undefined }>;
}

/** Calls `quantize` for each of the layers whose inputs it knows, in the order in which it comes to know them. */
export type LayerInputs = (
  layers: readonly ChosenLayer[],
  quantize: (layer: ChosenLayer, source: CalibrationSource | undefined) => Promise<Description>,
) => Promise<void>;

export interface DriverOptions {
  layerOptions: QuantizeOptions;
  /** Without it there is no calibration. */
  inputs?: LayerInputs;
  /** Where slow layers wait until the result is whole. */
  finished?: FinishedLayers;
  signal?: AbortSignal;
  /** `fraction` counts weights, and `name` is the layer in hand. */
  onProgress?: (fraction: number, name: string) => void;
}

/** Hands each layer to `take` as soon as it is done, and keeps none. The reports are in the order of `layers`. */
export async function quantizeLayers(
  layers: readonly ChosenLayer[],
  { layerOptions, inputs, finished, signal, onProgress }: DriverOptions,
  take: (name: string, description: Description) => Promise<void>,
): Promise<LayerReport[]> {
  const reports = new Map<ChosenLayer, LayerReport>();
  const total = sumOf(layers, weightCount);
  let done = 0;
  const quantize = async (
    layer: ChosenLayer,
    source?: CalibrationSource,
    treatment = layer.treatment,
  ): Promise<Description> => {
    const { name, window, transform, weightBits, activationBits } = layer;
    const progress = (fraction: number): void => onProgress?.((done + fraction * weightCount(layer)) / total, name);
    throwIfAborted(signal);
    const weights = await within(`layer ${show(name)}`, layer.read);
    const options = { ...layerOptions, signal, onProgress: onProgress && progress };
    const { description, report } = await quantizeLayer(
      { name, treatment, window, transform, weightBits, activationBits, ...weights },
      options,
      source,
      finished,
    );
    await take(name, description);
    reports.set(layer, report);
    progress(1);
    done += weightCount(layer);
    return description;
  };

  await inputs?.(layers, quantize);
  // An embedding table has no inputs to calibrate on, so a method that needs some leaves it to plain rounding.
  const fallsBack = inputs !== undefined && configureQuantizer(layerOptions).calibration === 'required';
  for (const layer of layers) {
    if (!reports.has(layer))
      await quantize(layer, undefined, fallsBack && layer.treatment === 'quantize' ? 'embedding' : layer.treatment);
  }
  return layers.map((layer) => reports.get(layer) as LayerReport);
}
