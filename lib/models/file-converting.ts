/** Turns another tool's quantized layers into ours, as they are. */
import type { QuantizedModel } from '../checkpoint/quantized-model.js';
import { weightCount } from '../core/description.js';
import { DqError, show } from '../core/errors.js';
import { callNative } from '../core/native.js';
import { sumOf } from '../core/sum.js';
import type { LayerReport } from '../quantize/layer-quantizer.js';
import { parameterCount } from '../quantize/plan.js';
import { shareOf } from '../quantize/shards.js';
import { summarizeLayer } from '../quantize/summary.js';
import type { FileOptions, Job, Work } from './file-job.js';

/** Whether the options say how to quantize, which a model that is converted has no use for. */
export function asksForQuantizing(options: FileOptions): boolean {
  const { layerOptions, include, exclude, calibrationFile, calibrationText, attentionBits = 16 } = options;
  const given =
    include ??
    exclude ??
    calibrationFile ??
    calibrationText ??
    options.run ??
    options.modulationBits ??
    options.bits ??
    options.maxSize ??
    options.recipe;
  return Object.keys(layerOptions).length > 0 || given !== undefined || attentionBits !== 16;
}

export function converting(imported: QuantizedModel, job: Job): Work {
  const { source, shard } = job;
  if (asksForQuantizing(job)) {
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `${show(source.label)} is already quantized by ${imported.format}, and is converted as it is; leave out the method, budget, calibration and layer options`,
    );
  }
  const own = shareOf(imported.layers, () => 1, shard);
  const allBytes = sumOf(source.files, ({ size }) => size) - sumOf(imported.otherTensors, ({ bytes }) => bytes);
  return {
    layerNames: imported.layers.map(({ name }) => name),
    layerBytes: (allBytes * own.length) / imported.layers.length,
    kept: imported.otherTensors,
    coverage(layers) {
      // A shard has seen only its own layers, which stand for the others.
      const weights = (sumOf(layers, weightCount) * imported.layers.length) / (layers.length || 1);
      return (
        weights / (weights + parameterCount(new Map(imported.otherTensors.map((tensor) => [tensor.name, tensor]))) || 1)
      );
    },
    async addLayers(sink, onProgress) {
      const reports: LayerReport[] = [];
      for (const { name, read } of own) {
        const description = await read((unchecked) => {
          callNative((addon) => addon.checkLayer(unchecked));
          return unchecked;
        });
        await sink.addLayer(name, description);
        onProgress(reports.push(summarizeLayer(name, description)) / own.length, name);
      }
      return reports;
    },
  };
}
