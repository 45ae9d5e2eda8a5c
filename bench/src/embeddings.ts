/** all-MiniLM-L6-v2 on a mix of short and long texts, against onnxruntime's int8 model. Both are given token ids. */
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { InferenceSession, Tensor } from 'onnxruntime-node';
import { HubFolder, parseHubName } from '../../dist/checkpoint/sources/hub/hub-folder.js';
import { table } from '../../dist/cli/terminal.js';
import { bestAndMedian } from '../../dist/cli/workload.js';
import { Encoder } from '../../dist/index.js';
import { quantizeFile } from '../../dist/models/quantize-file.js';
import { SPIN_MS } from './onnxruntime.js';
import { Scratch } from './scratch.js';

const MODEL = 'hf:sentence-transformers/all-MiniLM-L6-v2';
const PEER = parseHubName('hf:Xenova/all-MiniLM-L6-v2/onnx/model_quantized.onnx');
/** In words: queries, sentences and passages. */
const LENGTHS = [4, 8, 12, 20, 30, 50, 100, 180];
const TEXTS = 64;
const BATCHES = [1, 8, 32];

export interface EmbeddingResult {
  name: string;
  isPeer: boolean;
  bytes: number;
  bestMs: number;
  medianMs: number;
  /** The mean over the texts, to the float model's embedding. */
  cosine: number;
}

/** Sorted by length, so that a batch has the least padding. It sums the tokens, since a cosine needs no more. */
async function peerEmbed(
  session: InferenceSession,
  texts: number[][],
  size: number,
  width: number,
): Promise<Float32Array> {
  const out = new Float32Array(texts.length * width);
  const order = [...texts.entries()].sort(([, a], [, b]) => b.length - a.length);
  for (let first = 0; first < order.length; first += size) {
    const batch = order.slice(first, first + size);
    const longest = batch[0]?.[1].length as number;
    const inputOf = (value: (id: number) => number): Tensor => {
      const values = new BigInt64Array(batch.length * longest);
      for (const [row, [, ids]] of batch.entries())
        values.set(
          ids.map((id) => BigInt(value(id))),
          row * longest,
        );
      return new Tensor('int64', values, [batch.length, longest]);
    };
    const inputs = {
      input_ids: inputOf((id) => id),
      attention_mask: inputOf(() => 1),
      token_type_ids: inputOf(() => 0),
    };
    const rows = (await session.run(inputs)).last_hidden_state?.data as Float32Array;
    for (const [row, [index, { length }]] of batch.entries()) {
      for (let token = row * longest; token < row * longest + length; token++)
        for (let at = 0; at < width; at++)
          out[index * width + at] = (out[index * width + at] as number) + (rows[token * width + at] as number);
    }
  }
  return out;
}

function meanCosine(own: Float32Array, exact: Float32Array, width: number): number {
  let sum = 0;
  for (let first = 0; first < own.length; first += width) {
    const row = own.subarray(first, first + width);
    sum += row.reduce((dot, value, at) => dot + value * (exact[first + at] as number), 0) / Math.hypot(...row);
  }
  return (sum * width) / own.length;
}

export async function embeddingRace(threads: number, rounds: number, folder?: string): Promise<EmbeddingResult[]> {
  using scratch = new Scratch(folder);
  using float = await Encoder.load(MODEL);
  const words = readFileSync(join(__dirname, '../../LICENSE'), 'utf8').trim().split(/\s+/);
  const texts: number[][] = [];
  for (let index = 0; index < TEXTS; index++) {
    const text = words.slice(20 * index, 20 * index + (LENGTHS[index % LENGTHS.length] as number)).join(' ');
    texts.push(await float.encode(text, { truncate: true }));
  }
  const exact = (await float.embed(texts)).toFloat32Array();

  const entries = [];
  for (const [name, bits] of [
    ['the default', undefined],
    ['--bits 5', 5],
  ] as const) {
    const path = await scratch.made(`MiniLM-${bits}.safetensors`, (own) =>
      quantizeFile(MODEL, own, { layerOptions: {}, bits }),
    );
    const encoder = await Encoder.load(path);
    const run = async (): Promise<Float32Array> => (await encoder.embed(texts)).data as Float32Array;
    entries.push({ name: `ours, ${name}`, isPeer: false, path, run });
  }
  const path = (await new HubFolder(PEER.repo, PEER.revision, {}).find(PEER.path)) as string;
  const session = await InferenceSession.create(path, { intraOpNumThreads: threads, interOpNumThreads: 1 });
  for (const size of BATCHES)
    entries.push({
      name: `onnxruntime int8, batches of ${size}`,
      isPeer: true,
      path,
      run: () => peerEmbed(session, texts, size, float.width),
    });

  const times = entries.map((): number[] => []);
  const cosines: number[] = [];
  for (let round = 0; round < rounds; round++) {
    for (const [index, { run }] of entries.entries()) {
      const started = performance.now();
      const own = await run();
      times[index]?.push(performance.now() - started);
      cosines[index] = meanCosine(own, exact, float.width);
      await sleep(SPIN_MS);
    }
  }
  return entries.map(({ name, isPeer, path }, index) => {
    const { best, median } = bestAndMedian(times[index] ?? []);
    return {
      name,
      isPeer,
      bytes: statSync(path).size,
      bestMs: best,
      medianMs: median,
      cosine: cosines[index] as number,
    };
  });
}

export function describeEmbeddings(results: readonly EmbeddingResult[]): string[] {
  const ratio = (result: EmbeddingResult, measure: 'bestMs' | 'medianMs'): string =>
    (Math.min(...results.filter(({ isPeer }) => isPeer).map((peer) => peer[measure])) / result[measure]).toFixed(2);
  return [
    `all-MiniLM-L6-v2, ${TEXTS} texts`,
    ...table(results, [
      ['model', 'left', ({ name }) => name],
      ['MB', 'right', ({ bytes }) => (bytes / 1e6).toFixed(1)],
      ['best ms', 'right', ({ bestMs }) => bestMs.toFixed(0)],
      ['ratio', 'right', (result) => `${ratio(result, 'bestMs')}x (${ratio(result, 'medianMs')})`],
      ['cosine to float', 'right', ({ cosine }) => cosine.toFixed(4)],
    ]),
  ];
}
