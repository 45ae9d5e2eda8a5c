/** Calibration from a file: recorded layer inputs, or saved statistics. */
import { readStatistics } from '../checkpoint/calibration-files.js';
import { CheckpointReader, isOurCheckpoint } from '../checkpoint/containers/checkpoint-reader.js';
import { type SafetensorsReader, withFile } from '../checkpoint/containers/safetensors-reader.js';
import { bareName } from '../checkpoint/names.js';
import type { SourceTensor } from '../checkpoint/sources/source-model.js';
import { readFloatRows } from '../checkpoint/sources/weight-reader.js';
import type { Window } from '../core/description.js';
import { elementCount } from '../core/dtype.js';
import { DqError, show, translate } from '../core/errors.js';
import type { AbortOptions } from '../core/options.js';
import { viewOf } from '../core/tensor.js';
import { inPatches } from '../methods/calibration/patches.js';
import { type Batch, type CalibrationSource, checkTokenShape, gatherFrom } from '../methods/calibration/statistics.js';
import { tapsOf, toChannelsLast } from '../ops/linear/window.js';
import { checkMatrixFinite } from '../ops/matrices.js';
import type { ChosenLayer, LayerInputs } from './driver.js';

const BATCH_ELEMENTS = 2 ** 23;

/** The data for one layer. */
interface CalibrationEntry {
  /** As the file has it. */
  readonly name: string;
  /** Checks the width at once. The data is read when a method asks. */
  sourceFor(layer: ChosenLayer, options: AbortOptions & { seed?: number }): CalibrationSource;
}

/** A convolution's inputs are images, [count, channels, height, width], or else its patches. */
function windowFor({ window }: ChosenLayer, { shape }: SourceTensor): Window | undefined {
  return shape.length === 4 ? window : undefined;
}

async function* batchesOf(
  tensors: readonly SourceTensor[],
  layer: ChosenLayer,
  signal?: AbortSignal,
): AsyncGenerator<Batch> {
  for (const tensor of tensors) {
    const window = windowFor(layer, tensor);
    const each = window ? tensor.shape.slice(1) : [layer.inFeatures];
    const shape = [elementCount(tensor.shape) / elementCount(each), elementCount(each)] as const;
    const batch = Math.ceil(BATCH_ELEMENTS / shape[1]);
    const tag = /@step=(\d+(\.\d+)?)$/.exec(tensor.name)?.[1];
    for (let first = 0; first < shape[0]; first += batch) {
      const count = Math.min(batch, shape[0] - first);
      const rows = await readFloatRows({ ...tensor, shape }, first, count);
      await checkMatrixFinite(`tensor ${show(tensor.name)}${first > 0 ? `[${first}:]` : ''}`, rows, signal);
      const tokens = window ? toChannelsLast(viewOf(rows, 0, [count, ...each])) : rows;
      yield* inPatches({ tokens, step: tag === undefined ? undefined : Number(tag) }, window, 1, signal);
    }
  }
}

/** Tensors named <layer> or <layer>.input, each with an optional @tag, so that a layer can have several. @step=N names a step. */
function recordedInputs(file: SafetensorsReader): CalibrationEntry[] {
  const byLayer = new Map<string, SourceTensor[]>();
  for (const tensor of file.tensors.values()) {
    const layer = tensor.name.replace(/(\.input)?(@[^@]*)?$/, '');
    const tensors = byLayer.get(layer) ?? [];
    byLayer.set(layer, tensors);
    tensors.push({ ...tensor, file });
  }
  return Array.from(byLayer, ([name, tensors]) => ({
    name,
    sourceFor(layer, options) {
      for (const tensor of tensors) {
        const window = windowFor(layer, tensor);
        const [count = 0, channels = 0, height = 0, width = 0] = tensor.shape;
        checkTokenShape(
          window ? [count, height, width, channels] : tensor.shape,
          layer.inFeatures / tapsOf(window ?? {}),
        );
      }
      return gatherFrom(layer.inFeatures, () => batchesOf(tensors, layer, options.signal), options);
    },
  }));
}

function savedStatistics(file: SafetensorsReader): CalibrationEntry[] {
  const reader = new CheckpointReader(file, 'calibration');
  return reader.layers.map((entry) => ({
    name: entry.name,
    sourceFor({ inFeatures }, { signal }) {
      checkTokenShape([entry.attributes.inFeatures], inFeatures);
      return () => readStatistics(reader, entry, signal);
    },
  }));
}

export interface CalibrationFile {
  readonly file: SafetensorsReader;
  readonly entries: readonly CalibrationEntry[];
  find(layer: string): CalibrationEntry | undefined;
}

/** Opens a file of either kind for as long as `use` runs. */
export function withCalibrationFile<Result>(
  path: string,
  use: (file: CalibrationFile) => Promise<Result>,
): Promise<Result> {
  return withFile(path, async (file) => {
    const entries = isOurCheckpoint(file) ? savedStatistics(file) : recordedInputs(file);
    const exact = new Map(entries.map((entry) => [entry.name, entry]));
    const bare = new Map(entries.map((entry) => [bareName(entry.name), entry]));
    return use({ file, entries, find: (layer) => exact.get(layer) ?? bare.get(bareName(layer)) });
  });
}

/** Every layer that can use calibration data must have some, so that none is worse than the rest unnoticed. */
export function inputsFromFile(
  { file, entries, find }: CalibrationFile,
  allLayers: readonly ChosenLayer[],
  options: AbortOptions & { seed?: number },
  warn: (warning: string) => void,
): LayerInputs {
  const calibrated = allLayers.filter(({ treatment }) => treatment === 'quantize');
  const missing = calibrated.filter(({ name }) => !find(name)).map(({ name }) => name);
  if (missing.length > 0) {
    throw new DqError(
      'DQ_UNMATCHED_KEYS',
      `${show(file.path)} has no inputs for ${show(missing)}; it has ${show(entries.map(({ name }) => name))}. Add them, or --exclude those layers`,
    );
  }
  const used = new Set(allLayers.map(({ name }) => find(name)));
  const spare = entries.filter((entry) => !used.has(entry)).map(({ name }) => name);
  if (spare.length > 0) warn(`no layer uses the calibration data of ${show(spare)}`);
  const sources = new Map<ChosenLayer, CalibrationSource | undefined>();
  for (const layer of calibrated) {
    try {
      sources.set(layer, find(layer.name)?.sourceFor(layer, options));
    } catch (error) {
      throw translate(error, `layer ${show(layer.name)}`);
    }
  }
  return async (layers, quantize) => {
    for (const layer of layers) await quantize(layer, sources.get(layer));
  };
}
