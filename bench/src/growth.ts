/** Time and memory at the usual layer, batch and file, and at ten times each. */
import { statSync } from 'node:fs';
import { formatBytes, formatMs, table } from '../../dist/cli/terminal.js';
import { Workload } from '../../dist/cli/workload.js';
import { type QLinear, saveLayers } from '../../dist/index.js';
import { type Probe, type Probed, probe } from './probe.js';
import { Scratch } from './scratch.js';

const [SIDE, TOKENS, LAYERS, FACTOR] = [3072, 1024, 40, 10];
/** Ten times the weights, to within 0.3%. */
const LONG_SIDE = 9728;

type Cost = { ms: number; peakBytes: number };

export interface GrowthResult {
  name: string;
  usual: Cost;
  tenfold: Cost;
  /** Of the two files. */
  bytesPerSecond?: number[];
}

export async function growthSweep(threads: number, rounds: number): Promise<GrowthResult[]> {
  using scratch = new Scratch();
  const save = async (side: number, copies: number): Promise<string> => {
    const { layers } = await new Workload({ tokens: 32, inFeatures: side, outFeatures: side }).quantize({});
    const path = scratch.path(`${side}-${copies}`);
    await saveLayers(
      path,
      Object.fromEntries(
        Array<QLinear>(copies)
          .fill(layers[0] as QLinear)
          .entries(),
      ),
    );
    return path;
  };
  const compare = (name: string, ...requests: [Probe, Probe]): GrowthResult => {
    const runs = Array.from({ length: rounds }, () => requests.map((each) => probe(each, threads)));
    const least = (side: number): Cost => ({
      ms: Math.min(...runs.flatMap((run) => (run[side] as Probed).ms)),
      peakBytes: Math.min(...runs.map((run) => (run[side] as Probed).peakBytes)),
    });
    return { name, usual: least(0), tenfold: least(1) };
  };
  const usual = { path: await save(SIDE, 1), tokens: [TOKENS] };
  const [small, large] = [await save(SIDE, LAYERS), await save(SIDE, FACTOR * LAYERS)];
  const loading = (name: string, plain: boolean): GrowthResult => {
    const result = compare(name, { path: small, plain }, { path: large, plain });
    const rateOf = (path: string, { ms }: Cost): number => (1000 * statSync(path).size) / ms;
    return { ...result, bytesPerSecond: [rateOf(small, result.usual), rateOf(large, result.tenfold)] };
  };
  return [
    compare(`a layer of ${SIDE}x${SIDE}`, usual, { ...usual, path: await save(LONG_SIDE, 1) }),
    compare(`a batch of ${TOKENS}`, usual, { ...usual, tokens: [FACTOR * TOKENS] }),
    loading(`loading ${LAYERS} layers`, false),
    loading('only reading that file', true),
  ];
}

export function describeGrowth(results: readonly GrowthResult[]): string[] {
  return table(results, [
    ['OrbitQuant W4A4', 'left', ({ name }) => name],
    ['ms', 'right', ({ usual }) => formatMs(usual.ms)],
    ['memory', 'right', ({ usual }) => formatBytes(usual.peakBytes)],
    ['time at ten times', 'right', ({ usual, tenfold }) => `${(tenfold.ms / usual.ms).toFixed(1)}x`],
    ['memory', 'right', ({ usual, tenfold }) => `${(tenfold.peakBytes / usual.peakBytes).toFixed(1)}x`],
    ['GB/s', 'right', ({ bytesPerSecond = [] }) => bytesPerSecond.map((rate) => (rate / 1e9).toFixed(2)).join(', ')],
  ]);
}
