/** Calibration statistics in our container. */
import { type Part, type StoredTensor, vector } from '../core/description.js';
import type { ArrayOf, ElementType } from '../core/dtype.js';
import { DqError, show, throwIfAborted } from '../core/errors.js';
import { allocate } from '../core/memory.js';
import { type AbortOptions, invalid, isRecord, readAbortOptions } from '../core/options.js';
import { Tensor } from '../core/tensor.js';
import { type Calibration, MAX_SAMPLE_TOKENS, statisticsOf, wrapStatistics } from '../methods/calibration/index.js';
import { type Statistics, stackSample } from '../methods/calibration/statistics.js';
import { MAX_FEATURES } from '../methods/method.js';
import { checkMatrixFinite } from '../ops/matrices.js';
import { CheckpointReader, type StoredLayer } from './containers/checkpoint-reader.js';
import { writeCheckpoint } from './containers/checkpoint-writer.js';
import { checkPath } from './containers/files.js';
import { withFile } from './containers/safetensors-reader.js';

function encode(statistics: Statistics): Part<object> {
  const { inFeatures, sampleTokens, keepsGram, seed, steps, gram, sample } = statistics;
  const byStep = (dtype: 'f32' | 'f64', field: 'least' | 'greatest' | 'squares'): StoredTensor => {
    const data = allocate(dtype, steps.length * inFeatures);
    for (const [index, step] of steps.entries()) data.set(step[field], index * inFeatures);
    return { dtype, shape: [steps.length, inFeatures], data };
  };
  const tags = (entries: readonly { step: number | undefined }[]): StoredTensor =>
    vector(
      'f64',
      Float64Array.from(entries, ({ step }) => step ?? Number.NaN),
    );
  return {
    attributes: { inFeatures, sampleTokens, keepsGram, seed },
    tensors: {
      steps: tags(steps),
      tokens: vector(
        'f64',
        Float64Array.from(steps, ({ tokens }) => tokens),
      ),
      least: byStep('f32', 'least'),
      greatest: byStep('f32', 'greatest'),
      squares: byStep('f64', 'squares'),
      sample: stackSample(statistics),
      sample_steps: tags(sample),
      sample_priorities: vector(
        'u32',
        Uint32Array.from(sample, ({ priority }) => priority),
      ),
      ...(gram && { gram: { dtype: 'f32', shape: [inFeatures, inFeatures], data: gram } }),
    },
  };
}

function expectValid(holds: boolean, field: string): void {
  if (!holds)
    throw new DqError('DQ_CORRUPT_FILE', `the calibration field ${show(field)} is missing, unknown or invalid`);
}

async function decode({ attributes, tensors }: Part<object>, signal?: AbortSignal): Promise<Statistics> {
  const unread = new Map([...Object.entries(attributes), ...Object.entries(tensors)]);
  const take = (field: string): unknown => {
    const value = unread.get(field);
    unread.delete(field);
    return value;
  };
  const whole = (field: string, least: number, most: number): number => {
    const value = take(field) as number;
    expectValid(Number.isInteger(value) && value >= least && value <= most, field);
    return value;
  };
  const array = <Type extends ElementType>(
    field: string,
    dtype: Type,
    shape: number[],
    valid?: (value: number) => boolean,
  ): ArrayOf<Type> => {
    take(field);
    const tensor = tensors[field];
    expectValid(
      tensor?.dtype === dtype && tensor.shape.join() === shape.join() && (!valid || tensor.data.every(valid)),
      field,
    );
    return tensor?.data as ArrayOf<Type>;
  };

  const inFeatures = whole('inFeatures', 1, MAX_FEATURES);
  const settings = {
    inFeatures,
    sampleTokens: whole('sampleTokens', 1, MAX_SAMPLE_TOKENS),
    seed: whole('seed', 0, 2 ** 32 - 1),
  };
  const keepsGram = take('keepsGram') as boolean;
  expectValid(typeof keepsGram === 'boolean', 'keepsGram');
  const count = tensors.steps?.data.length ?? 0;
  const tags = array('steps', 'f64', [count]);
  const tokens = array('tokens', 'f64', [count], (value) => Number.isSafeInteger(value) && value > 0);
  const least = array('least', 'f32', [count, inFeatures], Number.isFinite);
  const greatest = array('greatest', 'f32', [count, inFeatures], Number.isFinite);
  const squares = array('squares', 'f64', [count, inFeatures], (value) => Number.isFinite(value) && value >= 0);
  const kept = Math.min(
    settings.sampleTokens,
    tokens.reduce((a, b) => a + b, 0),
  );
  const sample = array('sample', 'f32', [kept, inFeatures]);
  const sampleTags = array('sample_steps', 'f64', [kept]);
  const priorities = array('sample_priorities', 'u32', [kept]);
  const gram = keepsGram && count > 0 ? array('gram', 'f32', [inFeatures, inFeatures]) : undefined;
  for (const field of unread.keys()) expectValid(false, field);
  for (const [name, matrix] of Object.entries({ sample, ...(gram && { gram }) })) {
    await checkMatrixFinite(name, Tensor.from(matrix, [matrix.length / inFeatures, inFeatures]), signal);
  }

  const row = <Values extends Float32Array | Float64Array>(values: Values, index: number): Values =>
    values.subarray(index * inFeatures, (index + 1) * inFeatures) as Values;
  const tag = (value: number): number | undefined => (Number.isNaN(value) ? undefined : value);
  return {
    ...settings,
    keepsGram,
    gram,
    steps: Array.from(tags, (step, index) => ({
      step: tag(step),
      tokens: tokens[index] as number,
      least: row(least, index),
      greatest: row(greatest, index),
      squares: row(squares, index),
    })),
    sample: Array.from(sampleTags, (step, index) => ({
      priority: priorities[index] as number,
      step: tag(step),
      values: row(sample, index),
    })),
  };
}

/** @internal */
export function readStatistics(
  reader: CheckpointReader,
  entry: StoredLayer,
  signal?: AbortSignal,
): Promise<Statistics> {
  return reader.withDescription(entry, signal, (stored) => decode(stored, signal));
}

/** Saves statistics by layer name in one safetensors file. If it fails, what was at `path` is untouched. */
export async function saveCalibration(
  path: string | URL,
  calibrations: Readonly<Record<string, Calibration>>,
  options: AbortOptions = {},
): Promise<void> {
  const signal = readAbortOptions(options, 'saveCalibration');
  if (!isRecord(calibrations)) throw invalid('calibrations', 'an object that maps names to Calibrations', calibrations);
  const named = Object.entries(calibrations).map(
    ([name, each]) => [name, statisticsOf(`entry ${show(name)}`, each)] as const,
  );
  throwIfAborted(signal);
  await writeCheckpoint(checkPath(path), { content: 'calibration', signal }, async (sink) => {
    for (const [name, statistics] of named) await sink.addLayer(name, encode(await statistics));
  });
}

/** Loads what `saveCalibration` wrote. */
export async function loadCalibration(
  path: string | URL,
  options: AbortOptions = {},
): Promise<Record<string, Calibration>> {
  const signal = readAbortOptions(options, 'loadCalibration');
  throwIfAborted(signal);
  return withFile(checkPath(path), async (file) => {
    const reader = new CheckpointReader(file, 'calibration');
    const entries: [string, Calibration][] = [];
    for (const entry of reader.layers)
      entries.push([entry.name, wrapStatistics(await readStatistics(reader, entry, signal))]);
    return Object.fromEntries(entries);
  });
}
