/** What is known about a layer's inputs. A value never changes, so it can be read while the next one is made. */

import { DqError, show } from '../../core/errors.js';
import { inSlices, runJob } from '../../core/jobs.js';
import { allocate, allocateZeroed } from '../../core/memory.js';
import { emptyTensor, sliceRows, type Tensor } from '../../core/tensor.js';
import { type ColumnStatistics, checkMatrixFinite, measureColumns, rowCount } from '../../ops/matrices.js';

export const DEFAULT_SAMPLE_TOKENS = 2048;
/** The Gram matrix of this many channels is the largest array that Node 20 has. */
const MAX_GRAM_FEATURES = 2 ** 15;

export interface StatisticsSettings {
  readonly inFeatures: number;
  readonly sampleTokens: number;
  readonly keepsGram: boolean;
  readonly seed: number;
}

export interface StepStatistics extends ColumnStatistics {
  /** Undefined for tokens with no tag. */
  readonly step: number | undefined;
  readonly tokens: number;
}

export interface SampledToken {
  /** The sample is the tokens with the lowest of these. */
  readonly priority: number;
  readonly step: number | undefined;
  readonly values: Float32Array;
}

export interface Statistics extends StatisticsSettings {
  readonly steps: readonly StepStatistics[];
  /** X^T X over all steps, once there are tokens and if it is kept. */
  readonly gram: Float32Array | undefined;
  readonly sample: readonly SampledToken[];
  /** (Xf - X)^T X, where Xf are the same tokens in the float model. Only gatherFrom() makes it. */
  readonly drift?: Float32Array;
}

/** The costly parts of the statistics, which are gathered only for a method that uses them. */
export interface StatisticsNeeded {
  readonly gram: boolean;
  /** Default DEFAULT_SAMPLE_TOKENS. */
  readonly sampleTokens?: number;
}

/** Gives a method a layer's statistics, once it asks. */
export type CalibrationSource = (needs: StatisticsNeeded) => Promise<Statistics>;

export function emptyStatistics(settings: StatisticsSettings): Statistics {
  if (settings.keepsGram && settings.inFeatures > MAX_GRAM_FEATURES) {
    throw new DqError(
      'DQ_LIMIT_EXCEEDED',
      `a Gram matrix has at most ${MAX_GRAM_FEATURES} channels, got ${settings.inFeatures}`,
    );
  }
  return { ...settings, steps: [], gram: undefined, sample: [] };
}

export function tokenCount({ steps }: Statistics): number {
  return steps.reduce((total, { tokens }) => total + tokens, 0);
}

export function emptyCalibration(): DqError {
  return new DqError('DQ_EMPTY_CALIBRATION', 'the calibration data holds no tokens');
}

export function checkTokenShape(shape: readonly number[], inFeatures: number): void {
  if (shape.at(-1) !== inFeatures) {
    throw new DqError('DQ_SHAPE_MISMATCH', `calibration data must have shape [..., ${inFeatures}], got ${show(shape)}`);
  }
  if (shape.includes(0)) throw emptyCalibration();
}

/** MurmurHash3's finaliser, which is one to one. */
function scramble(value: number): number {
  let bits = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return (bits ^ (bits >>> 16)) >>> 0;
}

function lowest<Entry extends { priority: number }>(entries: Entry[], count: number): Entry[] {
  return entries.sort((a, b) => a.priority - b.priority).slice(0, count);
}

/** A priority depends on a token's position alone, so the sample does not depend on how the batches were cut. */
function extendSample(earlier: Statistics, tokens: Tensor, step: number | undefined): SampledToken[] {
  const { sample, sampleTokens } = earlier;
  const start = tokenCount(earlier) + scramble(earlier.seed + 1);
  let entries: (SampledToken | { priority: number; row: number })[] = [...sample];
  let bar = sample[sampleTokens - 1]?.priority ?? 2 ** 32;
  for (let row = 0, rows = rowCount(tokens); row < rows; row++) {
    const priority = scramble(start + row);
    if (priority < bar && entries.push({ priority, row }) >= 2 * sampleTokens) {
      entries = lowest(entries, sampleTokens);
      bar = (entries.at(-1) as SampledToken).priority;
    }
  }
  return lowest(entries, sampleTokens).map((entry) =>
    'row' in entry
      ? { priority: entry.priority, step, values: sliceRows(tokens, entry.row, 1).toFloat32Array() }
      : entry,
  );
}

/** The statistics of both sets of tokens, under the first one's tag. */
export function poolSteps(a: StepStatistics, b: StepStatistics): StepStatistics {
  return {
    step: a.step,
    tokens: a.tokens + b.tokens,
    least: a.least.map((value, channel) => Math.min(value, b.least[channel] as number)),
    greatest: a.greatest.map((value, channel) => Math.max(value, b.greatest[channel] as number)),
    squares: a.squares.map((value, channel) => value + (b.squares[channel] as number)),
  };
}

function mergeSteps(steps: readonly StepStatistics[]): StepStatistics[] {
  const byStep = new Map<number | undefined, StepStatistics>();
  for (const each of steps) {
    const known = byStep.get(each.step);
    byStep.set(each.step, known ? poolSteps(known, each) : each);
  }
  return [...byStep.values()];
}

/** `tokens` must be out of users' reach. A caller that has no more use for `earlier` may pass its Gram matrix as `room`. */
export async function addTokens(
  earlier: Statistics,
  tokens: Tensor,
  { step, signal, room }: { step?: number; signal?: AbortSignal; room?: Float32Array },
): Promise<Statistics> {
  checkTokenShape(tokens.shape, earlier.inFeatures);
  await checkMatrixFinite('calibration', tokens, signal);
  const added = { step, tokens: rowCount(tokens), ...(await measureColumns(tokens, signal)) };
  const gram = earlier.keepsGram ? (room ?? allocate('f32', earlier.inFeatures ** 2)) : undefined;
  if (gram) await runJob((addon) => addon.gramJob(tokens, earlier.gram, gram), { signal });
  return {
    ...earlier,
    steps: mergeSteps([...earlier.steps, added]),
    gram,
    sample: extendSample(earlier, tokens, step),
  };
}

async function addMatrices(a: Float32Array, b: Float32Array): Promise<Float32Array> {
  const sum = allocate('f32', a.length);
  await inSlices(a.length, 1, undefined, (begin, end) => {
    for (let index = begin; index < end; index++) {
      sum[index] = (a[index] as number) + (b[index] as number);
      if (!Number.isFinite(sum[index])) throw new DqError('DQ_NON_FINITE', 'the merged Gram matrix overflows f32');
    }
  });
  return sum;
}

/** The result has the settings of `a`. */
export async function mergeStatistics(a: Statistics, b: Statistics): Promise<Statistics> {
  if (a.inFeatures !== b.inFeatures) {
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `cannot merge statistics of ${b.inFeatures} channels into ones of ${a.inFeatures}`,
    );
  }
  if (a.keepsGram && !b.keepsGram) {
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      'cannot merge statistics that have no Gram matrix into ones that keep one',
    );
  }
  if (b.sample.length < Math.min(a.sampleTokens, tokenCount(b))) {
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `cannot merge a sample of ${b.sampleTokens} tokens into one of ${a.sampleTokens}`,
    );
  }
  const gram = a.gram && b.gram ? await addMatrices(a.gram, b.gram) : (a.gram ?? b.gram);
  return {
    ...a,
    steps: mergeSteps([...a.steps, ...b.steps]),
    gram: a.keepsGram ? gram : undefined,
    sample: lowest([...a.sample, ...b.sample], a.sampleTokens),
  };
}

/** Tokens that no user code can reach, and perhaps the same tokens as the float model has them. */
export interface Batch {
  tokens: Tensor;
  floatTokens?: Tensor;
  step?: number;
}

/** A source that reads its batches when a method asks. */
export function gatherFrom(
  inFeatures: number,
  batches: () => Iterable<Batch> | AsyncIterable<Batch>,
  { seed = 0, signal }: { seed?: number; signal?: AbortSignal },
): CalibrationSource {
  return async ({ gram: keepsGram, sampleTokens = DEFAULT_SAMPLE_TOKENS }) => {
    let statistics = emptyStatistics({ inFeatures, sampleTokens, keepsGram, seed });
    for await (const { tokens, floatTokens, step } of batches()) {
      statistics = await addTokens(statistics, tokens, { step, signal, room: statistics.gram });
      if (!(floatTokens && keepsGram)) continue;
      const drift = statistics.drift ?? allocateZeroed('f32', inFeatures ** 2);
      await runJob((addon) => addon.driftJob(tokens, floatTokens, drift), { signal });
      statistics = { ...statistics, drift };
    }
    return statistics;
  };
}

/** [tokens, inFeatures] */
export function stackSample({ sample, inFeatures }: Pick<Statistics, 'sample' | 'inFeatures'>): Tensor {
  const stacked = emptyTensor([sample.length, inFeatures], 'f32');
  for (const [row, { values }] of sample.entries()) stacked.data.set(values, row * inFeatures);
  return stacked;
}
