import { DqError, show, throwIfAborted, within } from '../core/errors.js';
import { type AbortOptions, readAbortOptions } from '../core/options.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { type QLinear, unwrapNamed, wrapLayer } from '../layers/qlinear.js';
import { type CheckpointSink, writeCheckpoint } from './checkpoint-writer.js';
import { checkPath } from './files.js';
import { checkImportOptions, type ImportOptions } from './importers/options.js';
import { openQuantized, type QuantizedModel } from './quantized-model.js';
import { withModel } from './source-model.js';

/** @internal */
export async function addPackedLayers(
  sink: CheckpointSink,
  layers: Iterable<[string, PackedLayer]>,
  signal?: AbortSignal,
): Promise<void> {
  for (const [name, layer] of layers)
    await sink.addLayer(name, await within(`layer ${show(name)}`, () => layer.describe(signal)));
}

/** Saves layers by name in one safetensors file. If it fails, what was at `path` is untouched. */
export async function saveLayers(
  path: string | URL,
  layers: Readonly<Record<string, QLinear>>,
  options: AbortOptions = {},
): Promise<void> {
  const signal = readAbortOptions(options, 'saveLayers');
  const named = unwrapNamed(layers);
  throwIfAborted(signal);
  await writeCheckpoint(checkPath(path), { signal }, (sink) => addPackedLayers(sink, named, signal));
}

/** @internal */
export async function packLayers(model: QuantizedModel, signal?: AbortSignal): Promise<[string, QLinear][]> {
  const layers: [string, QLinear][] = [];
  try {
    for (const { name, read } of model.layers) {
      layers.push([name, wrapLayer(await read((description) => PackedLayer.pack(description, signal)))]);
    }
    return layers;
  } catch (error) {
    for (const [, layer] of layers) layer.dispose();
    throw error;
  }
}

/**
 * Loads the layers of a file from `saveLayers` or `dq-kernels quantize`, checking every byte of them, or imports
 * those of a Nunchaku, orbitquant, GPTQ or AWQ model: a file, a folder or hf:owner/name.
 */
export async function loadLayers(path: string | URL, options: ImportOptions = {}): Promise<Record<string, QLinear>> {
  checkImportOptions(options, 'loadLayers');
  const { signal } = options;
  throwIfAborted(signal);
  return withModel(checkPath(path), { signal }, async (model) => {
    const quantized = await openQuantized(model, options);
    if (quantized) return Object.fromEntries(await packLayers(quantized, signal));
    throw new DqError(
      'DQ_WRONG_FORMAT',
      `${show(model.label)} holds no quantized layers; make them with "dq-kernels quantize"`,
    );
  });
}
