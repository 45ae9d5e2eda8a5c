/** Concurrent callers: what batching gains, and whether the example service stays level under load. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout } from 'node:timers/promises';
import { table } from '../../dist/cli/terminal.js';
import { bestAndMedian, parseShape, Workload } from '../../dist/cli/workload.js';
import { Batcher, QLinear, type Tensor } from '../../dist/index.js';
import { outputError } from '../../dist/layers/output-error.js';

const CALLERS = 32;
const TURN_MS = 1000;

export interface BatchingResult {
  name: string;
  bestPerSecond: number;
  medianPerSecond: number;
  /** The 99th percentile of the time between a 1 ms timer's ticks. */
  loopDelayMs: number;
  outputError: number;
  bitsPerWeight: number;
}

/** Each caller calls again as soon as it is answered, until the time is up. Returns the milliseconds per call. */
async function load(callers: number, milliseconds: number, call: () => Promise<unknown>): Promise<number> {
  const started = performance.now();
  let calls = 0;
  const caller = async (): Promise<void> => {
    for (; performance.now() < started + milliseconds; calls++) await call();
  };
  await Promise.all(Array.from({ length: callers }, caller));
  return (performance.now() - started) / calls;
}

/** One layer, so its weights stay in the cache, which favours the separate calls. */
export async function batchingRace(rounds: number): Promise<BatchingResult[]> {
  const workload = new Workload(parseShape('1x4096x4096'));
  const { weight, x } = workload;
  using layer = await QLinear.quantize(weight);
  const batcher = new Batcher(layer);
  const ways: Record<string, () => Promise<Tensor>> = {
    'layer.forward': () => layer.forward(x),
    'batcher.forward': () => batcher.forward(x),
  };
  const entries = Object.entries(ways).map(([name, call]) => ({
    name,
    call,
    times: [] as number[],
    delays: [] as number[],
  }));
  for (let round = 0; round < rounds; round++) {
    for (const { call, times, delays } of entries) {
      const monitor = monitorEventLoopDelay({ resolution: 1 });
      monitor.enable();
      times.push(await load(CALLERS, TURN_MS, call));
      monitor.disable();
      delays.push(monitor.percentile(99) / 1e6);
    }
  }
  const expected = await workload.expected();
  return await Promise.all(
    entries.map(async ({ name, call, times, delays }) => ({
      name,
      bestPerSecond: 1000 / bestAndMedian(times).best,
      medianPerSecond: 1000 / bestAndMedian(times).median,
      loopDelayMs: Math.max(...delays),
      bitsPerWeight: layer.bitsPerWeight,
      outputError: outputError((await call()).toFloat32Array(), expected),
    })),
  );
}

export function describeBatching(results: BatchingResult[]): string[] {
  const separate = results[0] as BatchingResult;
  return [
    `${CALLERS} concurrent callers, each of 1x4096x4096`,
    ...table(results, [
      ['call', 'left', ({ name }) => name],
      ['best tokens/s', 'right', ({ bestPerSecond }) => bestPerSecond.toFixed(0)],
      ['ratio', 'right', ({ bestPerSecond }) => `${(bestPerSecond / separate.bestPerSecond).toFixed(2)}x`],
      ['by median', 'right', ({ medianPerSecond }) => `${(medianPerSecond / separate.medianPerSecond).toFixed(2)}x`],
      ['worst p99 loop delay, ms', 'right', ({ loopDelayMs }) => loopDelayMs.toFixed(1)],
      ['error', 'right', (result) => result.outputError.toFixed(4)],
      ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight.toFixed(2)],
    ]),
  ];
}

export interface Minute {
  pictures: number;
  /** With 503. */
  refused: number;
  /** By the client, on purpose. */
  abandoned: number;
  /** Any other end. */
  lost: number;
  /** The service's resident memory at the end. */
  memoryBytes: number;
}

/** More clients than the service takes, of which every tenth request hangs up early. */
export async function soak(minutes = 5, clients = 40): Promise<Minute[]> {
  const script = join(__dirname, '..', '..', 'examples', 'service.mjs');
  const service = spawn(process.execPath, [script, '--port', '0'], { stdio: ['ignore', 'pipe', 'inherit'] });
  try {
    const address = String(await once(service.stdout, 'data', { signal: AbortSignal.timeout(60_000) })).trim();
    let seed = 0;
    const results: Minute[] = [];
    while (results.length < minutes) {
      const minute = { pictures: 0, refused: 0, abandoned: 0, lost: 0 };
      await load(clients, 60_000, async () => {
        const body = JSON.stringify({ label: seed % 10, seed: seed++, steps: 2 + (seed % 7) });
        const leaves = seed % 10 === 0;
        const signal = AbortSignal.timeout(leaves ? 50 : 30_000);
        try {
          const headers = { 'content-type': 'application/json' };
          const response = await fetch(`${address}/samples`, { method: 'POST', headers, body, signal });
          const isPicture = Buffer.from(await response.arrayBuffer()).includes('IEND');
          minute[response.status === 503 ? 'refused' : response.ok && isPicture ? 'pictures' : 'lost']++;
          if (!response.ok) await setTimeout(1000 * Number(response.headers.get('retry-after')));
        } catch {
          minute[leaves && signal.aborted ? 'abandoned' : 'lost']++;
        }
      });
      const { memoryBytes } = (await (await fetch(`${address}/health`)).json()) as { memoryBytes: number };
      results.push({ ...minute, memoryBytes });
    }
    return results;
  } finally {
    service.kill();
  }
}

export function describeSoak(minutes: Minute[]): string[] {
  return table(minutes, [
    ['minute', 'right', (minute) => String(minutes.indexOf(minute) + 1)],
    ['pictures', 'right', ({ pictures }) => String(pictures)],
    ['refused', 'right', ({ refused }) => String(refused)],
    ['abandoned', 'right', ({ abandoned }) => String(abandoned)],
    ['lost', 'right', ({ lost }) => String(lost)],
    ['memory, MB', 'right', ({ memoryBytes }) => (memoryBytes / 1e6).toFixed(0)],
  ]);
}
