import { DqError, show, throwIfAborted, within } from '../core/errors.js';
import { Workspace } from '../core/memory.js';
import { type AbortOptions, readAbortOptions } from '../core/options.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { type QConv2d, wrapEither } from '../layers/qconv2d.js';
import type { QLinear } from '../layers/qlinear.js';
import { unwrapNamed } from '../layers/quantized-layer.js';
import { type CheckpointSink, writeCheckpoint } from './containers/checkpoint-writer.js';
import { checkPath } from './containers/files.js';
import { checkImportOptions, type ImportOptions } from './importers/options.js';
import { openQuantized, type QuantizedModel } from './quantized-model.js';
import { withModel } from './sources/source-model.js';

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
  layers: Readonly<Record<string, QLinear | QConv2d>>,
  options: AbortOptions = {},
): Promise<void> {
  const signal = readAbortOptions(options, 'saveLayers');
  const named = unwrapNamed(layers);
  throwIfAborted(signal);
  await writeCheckpoint(checkPath(path), { signal }, (sink) => addPackedLayers(sink, named, signal));
}

/** @internal */
export async function packLayers(model: QuantizedModel, signal?: AbortSignal): Promise<[string, PackedLayer][]> {
  const layers: [string, PackedLayer][] = [];
  const failures: [index: number, error: unknown][] = [];
  const waiting = model.layers.entries();
  const takeTurns = async (): Promise<void> => {
    // A packed layer keeps no codes, and fresh pages would cost more than reading them does.
    const room = new Workspace();
    for (const [index, { name, read }] of waiting) {
      try {
        layers[index] = [name, await read((description) => PackedLayer.pack(description, signal), room)];
      } catch (error) {
        failures.push([index, error]);
      }
      if (failures.length > 0) return;
    }
  };
  // One of our layers is read and checked while another is packed. An importer converts one at a time.
  await Promise.all([takeTurns(), model.formatVersion === undefined ? undefined : takeTurns()]);
  const [first] = failures.sort(([a], [b]) => a - b);
  if (first === undefined) return layers;
  for (const entry of layers) entry?.[1].dispose();
  throw first[1];
}

/**
 * Loads the layers of a file from `saveLayers` or `dq-kernels quantize`, checking every byte of them, or imports
 * those that another tool has quantized: a file, a folder or hf:owner/name. Each has the class that it
 * was saved from, which the type argument may name.
 */
export async function loadLayers<Layer extends QLinear | QConv2d = QLinear>(
  path: string | URL,
  options: ImportOptions = {},
): Promise<Record<string, Layer>> {
  checkImportOptions(options, 'loadLayers');
  const { signal } = options;
  throwIfAborted(signal);
  return withModel(checkPath(path), { signal }, async (model) => {
    const quantized = await openQuantized(model, options);
    if (quantized)
      return Object.fromEntries(
        (await packLayers(quantized, signal)).map(([name, layer]) => [name, wrapEither(layer) as Layer]),
      );
    throw new DqError(
      'DQ_WRONG_FORMAT',
      `${show(model.label)} holds no quantized layers; make them with "dq-kernels quantize"`,
    );
  });
}
