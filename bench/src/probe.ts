/** Measurements that need a process of their own: another thread count, or a peak of memory. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { readFully } from '../../dist/checkpoint/containers/files.js';
import { timePasses } from '../../dist/cli/workload.js';
import { allocate } from '../../dist/core/memory.js';
import { Random } from '../../dist/core/random.js';
import { loadLayers, type QLinear, Tensor } from '../../dist/index.js';

export interface Probe {
  path: string;
  /** Without any, it times loading the file. Otherwise each of its layers, on each count. */
  tokens?: number[];
  /** It only reads the file into fresh memory, which is what the machine charges for any load. */
  plain?: boolean;
}

export interface Probed {
  ms: number[];
  /** Beyond an idle process's. */
  peakBytes: number;
}

export function probe(request: Probe, threads: number): Probed {
  const env = { ...process.env, DQ_THREADS: String(threads) };
  return JSON.parse(execFileSync(process.execPath, [__filename, JSON.stringify(request)], { env, encoding: 'utf8' }));
}

function peakBytes(): number {
  // On Linux, maxRSS starts at the parent's size.
  if (process.platform !== 'linux') return 1024 * process.resourceUsage().maxRSS;
  return 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))?.[1]);
}

async function readPlainly(path: string): Promise<Record<string, QLinear>> {
  const file = await open(path);
  await readFully(file, allocate('u8', (await file.stat()).size), 0).finally(() => file.close());
  return {};
}

async function measure({ path, tokens, plain }: Probe): Promise<Probed> {
  Tensor.zeros([1]).toFloat32Array();
  const [idle, started] = [peakBytes(), performance.now()];
  const layers = await (plain ? readPlainly(path) : loadLayers(path));
  const ms = tokens ? [] : [performance.now() - started];
  for (const count of tokens ?? []) {
    const { inFeatures = 0, outFeatures = 0 } = Object.values(layers)[0] ?? {};
    const [x, out] = [Tensor.zeros([count, inFeatures]), Tensor.zeros([count, outFeatures])];
    const row = new Random(1).normals(inFeatures);
    for (let token = 0; token < count; token++) x.data.set(row, token * inFeatures);
    for (const layer of Object.values(layers))
      ms.push(Math.min(...(await timePasses(() => layer.forwardSync(x, { out }), 30))));
  }
  return { ms, peakBytes: peakBytes() - idle };
}

if (require.main === module)
  measure(JSON.parse(process.argv[2] ?? '')).then((result) => console.log(JSON.stringify(result)));
