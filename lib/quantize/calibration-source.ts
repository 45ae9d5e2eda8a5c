import { readStatistics } from '../checkpoint/calibration-files.js';
import { CheckpointReader, isOurCheckpoint } from '../checkpoint/containers/checkpoint-reader.js';
import { type SafetensorsReader, withFile } from '../checkpoint/containers/safetensors-reader.js';
import type { SourceTensor } from '../checkpoint/sources/source-model.js';
import { readFloatRows } from '../checkpoint/sources/weight-reader.js';
import { elementCount } from '../core/dtype.js';
import { show } from '../core/errors.js';
import type { AbortOptions } from '../core/options.js';
import { type Batch, type CalibrationSource, checkTokenShape, gatherFrom } from '../methods/calibration/statistics.js';
import { checkMatrixFinite } from '../ops/matrices.js';
import { bareName } from './layer-rules.js';

const BATCH_ELEMENTS = 2 ** 23;

/** The data for one layer. */
export interface CalibrationEntry {
  /** As the file has it. */
  readonly name: string;
  /** Checks the width at once. The data is read when a method asks. */
  sourceFor(inFeatures: number, options: AbortOptions & { seed?: number }): CalibrationSource;
}

async function* batchesOf(
  tensors: readonly SourceTensor[],
  inFeatures: number,
  signal?: AbortSignal,
): AsyncGenerator<Batch> {
  const batch = Math.ceil(BATCH_ELEMENTS / inFeatures);
  for (const tensor of tensors) {
    const rows = elementCount(tensor.shape) / inFeatures;
    const step = /@step=(\d+(\.\d+)?)$/.exec(tensor.name)?.[1];
    for (let first = 0; first < rows; first += batch) {
      const tokens = await readFloatRows(tensor, first, Math.min(batch, rows - first));
      await checkMatrixFinite(`tensor ${show(tensor.name)}${first > 0 ? `[${first}:]` : ''}`, tokens, signal);
      yield { tokens, step: step === undefined ? undefined : Number(step) };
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
    sourceFor(inFeatures, options) {
      for (const { shape } of tensors) checkTokenShape(shape, inFeatures);
      return gatherFrom(inFeatures, () => batchesOf(tensors, inFeatures, options.signal), options);
    },
  }));
}

function savedStatistics(file: SafetensorsReader): CalibrationEntry[] {
  const reader = new CheckpointReader(file, 'calibration');
  return reader.layers.map((entry) => ({
    name: entry.name,
    sourceFor(inFeatures, { signal }) {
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
