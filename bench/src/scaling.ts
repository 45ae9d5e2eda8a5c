/** Every format from 1 to 4,096 tokens, and on one thread against all. */

import { formatMethod } from '../../dist/cli/layer-columns.js';
import { table } from '../../dist/cli/terminal.js';
import { bestAndMedian, timePasses, Workload } from '../../dist/cli/workload.js';
import { sumOf } from '../../dist/core/sum.js';
import { sliceRows } from '../../dist/core/tensor.js';
import { type QLinear, type QuantizeOptions, saveLayers, Tensor } from '../../dist/index.js';
import { outputError } from '../../dist/layers/output-error.js';
import { CODEBOOK_SETTINGS } from './codebooks.js';
import { probe } from './probe.js';
import { Scratch } from './scratch.js';

const SIDE = 2048;
/** On both sides of every count at which the kernel, the tile or the batch changes. */
const COUNTS = [
  1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 13, 16, 17, 24, 25, 32, 48, 63, 64, 65, 96, 128, 132, 133, 192, 264, 265, 528, 529,
  1024, 2048, 4096,
];
/** A turn's mean counts. The best single call would favour short ones, which can slip between a shared host's disturbances. */
const TURN_MS = 8;
const THREADED_TOKENS = 512;

const SETTINGS: QuantizeOptions[] = [
  ...CODEBOOK_SETTINGS,
  { activationBits: 8 },
  { weightBits: 2 },
  { weightBits: 8, activationBits: 8 },
  { method: 'rtn', groupSize: 64 },
  { method: 'rtn', groupSize: 64, activationBits: 8, symmetric: false },
  { method: 'rtn', groupSize: 64, activationBits: 16 },
  { method: 'rtn', format: 'nvfp4' },
  { method: 'rtn', format: 'mxfp4' },
  { method: 'svdquant', refinements: 0 },
  { method: 'robuq' },
];

export interface ScalingResult {
  name: string;
  bitsPerWeight: number;
  error: number;
  /** For each of the counts, by the best turn. */
  microsecondsEach: number[];
  /** The most that it rises over that of any smaller batch, as a share, and at which count. */
  rise: number;
  riseAt: number;
  threadsGain: number;
}

/** A host's load changes more between rounds than within one, so two counts are compared in each round, and the median counts. */
function worstRise(rounds: readonly number[][]): Pick<ScalingResult, 'rise' | 'riseAt'> {
  const ratio = (larger: number, smaller: number): number =>
    bestAndMedian(rounds.map((times) => (times[larger] as number) / (times[smaller] as number))).median;
  const rises = COUNTS.map(
    (_, larger) => Math.max(...COUNTS.slice(0, larger + 1).map((_, smaller) => ratio(larger, smaller))) - 1,
  );
  const rise = Math.max(...rises);
  return { rise, riseAt: COUNTS[rises.indexOf(rise)] as number };
}

async function threadsGains(layers: readonly QLinear[], threads: number, rounds: number): Promise<number[]> {
  using scratch = new Scratch();
  const request = { path: scratch.path('layers'), tokens: [THREADED_TOKENS] };
  await saveLayers(request.path, Object.fromEntries(layers.entries()));
  const runs = Array.from({ length: rounds }, () => [1, threads].map((count) => probe(request, count).ms));
  return layers.map(
    (_, layer) => bestAndMedian(runs.map(([one, all]) => (one?.[layer] as number) / (all?.[layer] as number))).median,
  );
}

export async function scalingSweep(threads: number, rounds: number): Promise<ScalingResult[]> {
  const workload = new Workload({ tokens: COUNTS.at(-1) as number, inFeatures: SIDE, outFeatures: SIDE });
  const [room, expected] = [Tensor.zeros(workload.x.shape), await workload.expected()];
  const entries: { name: string; layer: QLinear; times: number[][] }[] = [];
  for (const options of SETTINGS) {
    const { layers, description } = await workload.quantize(options);
    entries.push({
      name: formatMethod(description.attributes),
      layer: layers[0] as QLinear,
      times: [],
    });
  }
  for (let round = 0; round < rounds; round++) {
    for (const { layer, times } of entries) {
      const own: number[] = [];
      for (const count of COUNTS) {
        const [x, out] = [sliceRows(workload.x, 0, count), sliceRows(room, 0, count)];
        const passes = (await timePasses(() => layer.forwardSync(x, { out }), TURN_MS)).slice(1);
        own.push((1000 * sumOf(passes, (ms) => ms)) / passes.length / count);
      }
      times.push(own);
    }
  }
  const gains = await threadsGains(
    entries.map(({ layer }) => layer),
    threads,
    rounds,
  );
  return entries.map(({ name, layer, times }, index) => ({
    name,
    bitsPerWeight: layer.bitsPerWeight,
    error: outputError(
      layer.forwardSync(sliceRows(workload.x, 0, 64)).toFloat32Array(),
      expected.subarray(0, 64 * SIDE),
    ),
    microsecondsEach: COUNTS.map((_, count) => Math.min(...times.map((round) => round[count] as number))),
    ...worstRise(times),
    threadsGain: gains[index] as number,
  }));
}

export function describeScaling(results: readonly ScalingResult[]): string[] {
  return [
    `${SIDE}x${SIDE}, in microseconds a token`,
    ...table(results, [
      ['kernel', 'left', ({ name }) => name],
      ...[1, 4, 16, 128, 4096].map((count): [string, 'right', (result: ScalingResult) => string] => [
        String(count),
        'right',
        ({ microsecondsEach }) => (microsecondsEach[COUNTS.indexOf(count)] as number).toFixed(1),
      ]),
      ['worst rise', 'right', ({ rise, riseAt }) => `${(100 * rise).toFixed(0)}% at ${riseAt}`],
      ['over one thread', 'right', ({ threadsGain }) => `${threadsGain.toFixed(2)}x`],
      ['error', 'right', ({ error }) => error.toFixed(3)],
      ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight.toFixed(2)],
    ]),
  ];
}
