/** Races against the float kernels of OpenVINO and PyTorch. */
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { formatMs, table } from '../../dist/cli/terminal.js';
import { bestAndMedian } from '../../dist/cli/workload.js';
import type { Tensor } from '../../dist/index.js';
import { outputError } from '../../dist/layers/output-error.js';
import { hasPackage, startPeers } from './python.js';
import { Scratch } from './scratch.js';

/** Long enough for a peer's threads to stop spinning. */
const REST_MS = 50;

export interface FloatRace {
  title: string;
  /** For bench/float_peers.py. */
  inputs: Record<string, Tensor>;
  tokenShape: readonly number[];
  /** The first tokens' results. */
  expected: Float32Array;
  /** Ours, by name. Without peers, ratios are against the last. */
  passes: Record<string, () => Promise<Tensor> | Tensor>;
}

export interface FloatResults {
  title: string;
  /** Ratios are against the fastest peer. */
  rows: { name: string; bestMs: number; medianMs: number; ratio: number; medianRatio: number; error: number }[];
}

interface Entry {
  name: string;
  error: number;
  times: number[];
  timeOnce(): Promise<number>;
}

export async function floatRace(
  { title, inputs, tokenShape, expected, passes }: FloatRace,
  threads: number,
  rounds: number,
  hasPeers: boolean,
): Promise<FloatResults> {
  const ours: Entry[] = [];
  for (const [name, pass] of Object.entries(passes)) {
    const error = outputError((await pass()).toFloat32Array().subarray(0, expected.length), expected);
    const timeOnce = async (): Promise<number> => {
      const started = performance.now();
      await pass();
      return performance.now() - started;
    };
    ours.push({ name, error, times: [], timeOnce });
  }

  using scratch = new Scratch();
  const isRun = hasPeers && hasPackage('numpy');
  for (const [name, tensor] of isRun ? Object.entries(inputs) : [])
    writeFileSync(scratch.path(`${name}.f32`), tensor.toFloat32Array());
  using peer = isRun
    ? startPeers('float_peers.py', [scratch.path('.'), ...[threads, ...tokenShape].map(String)])
    : undefined;
  const peers = Object.entries(((await peer?.ask()) ?? {}) as Record<string, number[]>).map(
    ([name, output]): Entry => ({
      name,
      error: outputError(Float32Array.from(output), expected),
      times: [],
      timeOnce: () => peer?.ask(name) as Promise<number>,
    }),
  );

  for (let round = 0; round < rounds; round++) {
    for (const { times, timeOnce } of [...ours, ...peers]) {
      times.push(await timeOnce());
      await sleep(REST_MS);
    }
  }
  const bars = (peers.length > 0 ? peers : ours.slice(-1)).map(({ times }) => bestAndMedian(times));
  const rows = [...ours, ...peers].map(({ name, error, times }) => {
    const { best, median } = bestAndMedian(times);
    return {
      name,
      bestMs: best,
      medianMs: median,
      ratio: Math.min(...bars.map((bar) => bar.best)) / best,
      medianRatio: Math.min(...bars.map((bar) => bar.median)) / median,
      error,
    };
  });
  return { title, rows };
}

export function describeFloatRace({ title, rows }: FloatResults): string[] {
  return [
    title,
    ...table(rows, [
      ['kernel', 'left', ({ name }) => name],
      ['best ms', 'right', ({ bestMs }) => formatMs(bestMs)],
      ['median ms', 'right', ({ medianMs }) => formatMs(medianMs)],
      ['ratio', 'right', ({ ratio }) => `${ratio.toFixed(2)}x`],
      ['by median', 'right', ({ medianRatio }) => `${medianRatio.toFixed(2)}x`],
      ['error', 'right', ({ error }) => error.toFixed(4)],
    ]),
  ];
}
