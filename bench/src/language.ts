/** GPT-2 as a whole, reading a prompt and generating, against llama.cpp at Q4_0. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { table } from '../../dist/cli/terminal.js';
import { bestAndMedian, timePasses } from '../../dist/cli/workload.js';
import { Gpt2, type Gpt2QuantizeOptions } from '../../dist/index.js';
import type { Ggml } from './ggml.js';
import { writeGguf } from './gguf.js';
import { Scratch } from './scratch.js';

const MODEL = 'hf:openai-community/gpt2';
/** llama-bench's defaults. */
const [PROMPT, GENERATED] = [512, 128];
const JUDGED = 256;

const SETTINGS: [name: string, Gpt2QuantizeOptions, headBits: number | undefined][] = [
  ['orbitquant W4A8, head at 4 bits, calibrated', { activationBits: 8 }, 4],
  ['orbitquant W4A8, head at 8 bits', { activationBits: 8 }, 8],
  ['orbitquant W4A8, float head', { activationBits: 8 }, undefined],
];

interface Entry {
  name: string;
  isPeer: boolean;
  /** Of the matrices that each token reads. */
  bitsPerWeight: number;
  generate(prompt: number[], count: number): unknown;
  logits(tokens: number[]): Promise<Float32Array>;
}

type Rates = Record<'best' | 'median', number>;

export interface LanguageResult extends Pick<Entry, 'name' | 'isPeer' | 'bitsPerWeight'> {
  /** Tokens a second. */
  reading: Rates;
  generating: Rates;
  /** From the float model's next token, in nats. */
  divergence: number;
}

function logSoftmax(logits: Float32Array): Float64Array {
  const largest = logits.reduce((a, b) => Math.max(a, b));
  const total = largest + Math.log(logits.reduce((sum, logit) => sum + Math.exp(logit - largest), 0));
  return Float64Array.from(logits).map((logit) => logit - total);
}

function divergenceOf(exact: Float32Array, own: Float32Array): number {
  const classes = exact.length / JUDGED;
  let sum = 0;
  for (let first = 0; first < exact.length; first += classes) {
    const [p, q] = [exact, own].map((all) => logSoftmax(all.subarray(first, first + classes))) as [
      Float64Array,
      Float64Array,
    ];
    sum += p.reduce((part, log, id) => part + Math.exp(log) * (log - (q[id] as number)), 0);
  }
  return sum / JUDGED;
}

async function entriesFor(float: Gpt2, calibration: number[], ggml: Ggml, threads: number): Promise<Entry[]> {
  using scratch = new Scratch();
  await writeGguf(MODEL, scratch.path('gpt2'));
  const [entries, width]: [Entry[], number] = [[], 768];
  const [headWeights, weights] = [float.vocabularySize * width, (float.vocabularySize + 12 * 12 * width) * width];
  for (const [name, options, headBits] of SETTINGS) {
    const model = await Gpt2.load(MODEL);
    await model.quantize(options);
    if (headBits)
      await model.quantizeHead({ weightBits: headBits, calibration: headBits < 8 ? calibration : undefined });
    const bits = Object.values(model.layers).reduce(
      (sum, layer) => sum + layer.bitsPerWeight * layer.inFeatures * layer.outFeatures,
      headBits ? 0 : 32 * headWeights,
    );
    entries.push({
      name: `dq ${name}`,
      isPeer: false,
      bitsPerWeight: bits / weights,
      generate: (prompt, maxTokens) => model.generate(prompt, { maxTokens }),
      logits: async (tokens) => (await model.logits(tokens)).toFloat32Array(),
    });
  }
  for (const [index, llama] of ggml.llamas(scratch.path('gpt2'), float.contextLength, threads).entries()) {
    entries.push({
      name: `llama.cpp Q4_0${index === 0 ? ', flash attention' : ''}`,
      isPeer: true,
      bitsPerWeight: (8 * llama.bytes - 32 * float.contextLength * width) / weights,
      generate: (prompt, count) => llama.generate(Int32Array.from(prompt), count),
      logits: async (tokens) => llama.logits(Int32Array.from(tokens)),
    });
  }
  return entries;
}

export async function languageRace(ggml: Ggml, threads: number, rounds: number): Promise<LanguageResult[]> {
  using float = await Gpt2.load(MODEL);
  const ids = await float.encode(readFileSync(join(__dirname, '../../LICENSE'), 'utf8').replace(/\s+/g, ' '));
  const entries = (await entriesFor(float, ids.slice(PROMPT), ggml, threads)).map((entry) => ({
    entry,
    reads: [] as number[],
    writes: [] as number[],
  }));
  for (let round = 0; round < rounds; round++) {
    for (const { entry, reads, writes } of entries) {
      reads.push(...(await timePasses(() => entry.generate(ids.slice(0, PROMPT), 1), 0)));
      writes.push(...(await timePasses(() => entry.generate(ids.slice(0, 1), GENERATED), 0)));
      ggml.rest();
    }
  }
  const ratesOf = (times: number[], tokens: number): Rates => {
    const { best, median } = bestAndMedian(times);
    return { best: (1000 * tokens) / best, median: (1000 * tokens) / median };
  };
  const exact = (await float.logits(ids.slice(0, JUDGED))).toFloat32Array();
  const results: LanguageResult[] = [];
  for (const { entry, reads, writes } of entries) {
    const { name, isPeer, bitsPerWeight } = entry;
    const divergence = divergenceOf(exact, await entry.logits(ids.slice(0, JUDGED)));
    results.push({
      name,
      isPeer,
      bitsPerWeight,
      divergence,
      reading: ratesOf(reads, PROMPT),
      generating: ratesOf(writes, GENERATED),
    });
  }
  ggml.rest();
  return results;
}

export function describeLanguage(results: readonly LanguageResult[]): string[] {
  const rate = (task: 'reading' | 'generating') => (result: LanguageResult) => {
    const ratio = (measure: keyof Rates): string =>
      (
        result[task][measure] / Math.max(...results.filter(({ isPeer }) => isPeer).map((peer) => peer[task][measure]))
      ).toFixed(2);
    return `${result[task].best.toFixed(0)}: ${ratio('best')}x (${ratio('median')})`;
  };
  return [
    'GPT-2, in tokens a second',
    ...table(results, [
      ['model', 'left', ({ name }) => name],
      [`reading ${PROMPT}`, 'right', rate('reading')],
      [`generating ${GENERATED}`, 'right', rate('generating')],
      ['KL from float', 'right', ({ divergence }) => divergence.toFixed(3)],
      ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight.toFixed(2)],
    ]),
  ];
}
