/** The codebook formats at 2 bits, against float and against ggml's 2-bit types. */
import { formatMs, table } from '../../dist/cli/terminal.js';
import { parseShape, Workload } from '../../dist/cli/workload.js';
import type { QuantizeOptions } from '../../dist/index.js';
import type { Contender } from './contender.js';
import type { Ggml } from './ggml.js';
import { onnxruntimeFloat } from './onnxruntime.js';
import { ourContender } from './ours.js';
import { type Result, race } from './race.js';

const SHAPES = ['1x4096x11008', '16x4096x4096', '1024x3072x3072'];
const GGML_BLOCKS = { iq2_xxs: 256, q2_K: 256 };

/** With the shortest fits, since the speed does not depend on how good the codes are. Imported layers have no rotation. */
export const CODEBOOK_SETTINGS: QuantizeOptions[] = [
  { method: 'aqlm', rotation: 'none', activationBits: 8, iterations: 0, beamWidth: 2 },
  { method: 'liftuq', activationBits: 8 },
  { method: 'vptq', rotation: 'none', activationBits: 8, iterations: 2 },
  { method: 'glvq', rotation: 'none', activationBits: 8 },
  { method: 'aec-svq', iterations: 2 },
  {},
  { method: 'aqlm', rotation: 'none', iterations: 0, beamWidth: 2 },
  { method: 'vptq', rotation: 'none', iterations: 2 },
  { method: 'glvq', rotation: 'none' },
];

export async function* codebookRaces(
  ggml: Ggml | undefined,
  threads: number,
  rounds: number,
): AsyncGenerator<{ shape: string; results: Result[] }> {
  for (const shape of SHAPES) {
    const workload = new Workload(parseShape(shape));
    const contenders: Contender[] = [await onnxruntimeFloat(workload, threads)];
    for (const options of CODEBOOK_SETTINGS) contenders.push(await ourContender(workload, options));
    // On one token only, since it takes ggml a minute to quantize these.
    if (ggml && workload.shape.tokens === 1) {
      for (const peer of ggml.contenders(workload, GGML_BLOCKS)) contenders.push({ ...peer, role: 'other peer' });
    }
    const { results } = await race(workload, contenders, rounds);
    for (const contender of contenders) await contender.dispose();
    yield { shape, results };
  }
}

export function codebookTable(results: readonly Result[]): string[] {
  const against = (peerName: string) => (result: Result) => {
    const peer = results.find(({ name }) => name.includes(peerName));
    return peer
      ? `${(peer.bestMs / result.bestMs).toFixed(2)}x (${(peer.medianMs / result.medianMs).toFixed(2)})`
      : '-';
  };
  return table(results, [
    ['kernel', 'left', ({ name }) => name],
    ['best ms', 'right', ({ bestMs }) => formatMs(bestMs)],
    ['against f32', 'right', against('f32')],
    ['against IQ2_XXS', 'right', against('IQ2_XXS')],
    ['error', 'right', ({ outputError }) => outputError.toFixed(4)],
    ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight.toFixed(2)],
  ]);
}
