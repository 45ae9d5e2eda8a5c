import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Workload } from '../../dist/cli/workload.js';
import type { Contender } from './contender.js';
import { PYTHON, startPeers } from './python.js';
import { Scratch } from './scratch.js';

const SPIN_MS = 20;

/** Undefined if the interpreter does not have it. Its Node package downloads binaries as it installs, so Python's is used. */
export function openVinoVersion(): string | undefined {
  const { status, stdout } = spawnSync(PYTHON, ['-c', 'import openvino; print(openvino.__version__)'], {
    encoding: 'utf8',
  });
  return status === 0 ? stdout.trim().split('-')[0] : undefined;
}

export async function openVinoContenders(
  { shape, weight, x, copies }: Workload,
  threads: number,
): Promise<Contender[]> {
  using scratch = new Scratch();
  writeFileSync(scratch.path('weight.f32'), weight.data);
  writeFileSync(scratch.path('x.f32'), x.data);
  const peer = startPeers('openvino_peer.py', [scratch.path('.'), ...[shape.inFeatures, copies, threads].map(String)]);
  const outputs = Object.entries((await peer.ask()) as Record<string, number[]>);
  if (outputs.length === 0) peer[Symbol.dispose]();
  return outputs.map(([groupSize, output]) => ({
    name: `OpenVINO 4-bit g${groupSize}`,
    role: '4-bit peer',
    bitsPerWeight: 4 + 32 / Number(groupSize),
    groupSize: Number(groupSize),
    arithmetic: 'int',
    timesItself: true,
    pass: () => peer.ask(groupSize),
    output: () => Float32Array.from(output),
    rest: () => sleep(SPIN_MS),
    dispose: () => peer[Symbol.dispose](),
  }));
}
