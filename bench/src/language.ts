/** Whole language models against llama.cpp: reading prompts, generating, and serving several users. */
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readTextBeside } from '../../dist/checkpoint/sources/model-texts.js';
import { withModel } from '../../dist/checkpoint/sources/source-model.js';
import { table } from '../../dist/cli/terminal.js';
import { bestAndMedian } from '../../dist/cli/workload.js';
import { Random } from '../../dist/core/random.js';
import { LanguageModel } from '../../dist/index.js';
import type { FileOptions } from '../../dist/models/file-job.js';
import { Model } from '../../dist/models/model.js';
import { quantizeFile } from '../../dist/models/quantize-file.js';
import { streamText } from '../../dist/models/tasks/language/generation/index.js';
import { checkGenerateOptions, checkLimits } from '../../dist/models/tasks/language/generation/options.js';
import type { LanguageNetwork } from '../../dist/models/tasks/language/network.js';
import { logitsOf } from '../../dist/models/tasks/language/scoring.js';
import type { Ggml, LlamaType } from './ggml.js';
import { writeGguf } from './gguf.js';
import { writeRandomLlama } from './random-llama.js';
import { Scratch } from './scratch.js';

export const SMOLLM2 = 'hf:HuggingFaceTB/SmolLM2-135M-Instruct';
const JUDGED = 256;

interface Task {
  name: string;
  users: number;
  prompt: number;
  generated: number;
}

const TASKS: readonly Task[] = [
  { name: 'reading 512', users: 1, prompt: 512, generated: 1 },
  { name: 'generating 64', users: 1, prompt: 1, generated: 64 },
  { name: '8 users', users: 8, prompt: 1, generated: 32 },
];
/** It runs once, and not for Q4_K_M. */
const LONG_TASK: Task = { name: 'reading 4096', users: 1, prompt: 4096, generated: 1 };

/** How ours is quantized. Random weights give nothing to measure, so they get one width. */
const SUBJECTS: Record<string, FileOptions> = {
  SmolLM2: { layerOptions: {}, bits: 4.3, attentionBits: 8 },
  'Llama-3.2-1B': { layerOptions: { activationBits: 8 }, include: ['embed_tokens'], attentionBits: 8 },
};

export const LANGUAGE_MODELS = Object.keys(SUBJECTS);

interface Entry {
  name: string;
  /** The type of llama.cpp's file that it is set against. */
  rival: LlamaType;
  isPeer: boolean;
  path: string;
  /** The milliseconds that it takes. */
  run(task: Task, prompts: number[][]): Promise<number>;
  logits(tokens: number[]): Promise<Float32Array>;
}

type Rates = Record<'best' | 'median', number>;

export interface LanguageResult extends Pick<Entry, 'name' | 'rival' | 'isPeer'> {
  bytes: number;
  /** Tokens a second, by task. */
  rates: Record<string, Rates>;
  /** From the float model's next token, in nats. */
  divergence: number | undefined;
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
    const p = logSoftmax(exact.subarray(first, first + classes));
    const q = logSoftmax(own.subarray(first, first + classes));
    sum += p.reduce((part, log, id) => part + Math.exp(log) * (log - (q[id] as number)), 0);
  }
  return sum / JUDGED;
}

async function timed(work: () => unknown): Promise<number> {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

async function ourEntry(name: string, rival: LlamaType, path: string, tokenizer: string): Promise<Entry> {
  const { state } = await Model.load<LanguageNetwork>(path, { tokenizer });
  // As `generate`, but past any end token, like the peer.
  const generate = async (prompt: number[], maxTokens: number): Promise<void> => {
    const onFinish = ({ cachedTokens }: { cachedTokens: number }): void => {
      if (cachedTokens > 0) throw new Error('a prompt was found in the cache');
    };
    const job = { ...checkGenerateOptions({ maxTokens, onFinish }, ''), limits: checkLimits({}), stopsAtEnd: false };
    for await (const _ of streamText(state, prompt, job));
  };
  await generate([0], 2);
  return {
    ...{ name, rival, path, isPeer: false },
    run: ({ generated }, prompts) => timed(() => Promise.all(prompts.map((prompt) => generate(prompt, generated)))),
    logits: async (tokens) => (await logitsOf(state, tokens)).toFloat32Array(),
  };
}

function peerEntries(ggml: Ggml, type: LlamaType, path: string, threads: number): Entry[] {
  const llama = ggml.llama(path);
  return [true, false].map((flash) => ({
    ...{ name: `llama.cpp ${type}${flash ? ', flash attention' : ''}`, rival: type, path, isPeer: true },
    async run({ users, prompt, generated }, prompts) {
      llama.open(users * Math.max(prompt + generated, 256), users, threads, flash);
      // Its first step builds a graph, and touches its memory.
      llama.generate(new Int32Array(users), users, 1);
      return timed(() => llama.generate(Int32Array.from(prompts.flat()), users, generated)).finally(() => ggml.rest());
    },
    async logits(tokens) {
      llama.open(JUDGED, 1, threads, flash);
      return llama.logits(Int32Array.from(tokens));
    },
  }));
}

export function ourFile(name: string, scratch: Scratch, source: string): Promise<string> {
  return scratch.made(`${name}.safetensors`, (path) => quantizeFile(source, path, SUBJECTS[name] as FileOptions));
}

async function entriesFor(name: string, scratch: Scratch, ggml: Ggml, threads: number): Promise<Entry[]> {
  const tokenizer = scratch.path('tokenizer.json');
  if (!existsSync(tokenizer))
    writeFileSync(tokenizer, (await withModel(SMOLLM2, {}, (model) => readTextBeside(model, 'tokenizer'))) as string);
  const source =
    name === 'SmolLM2'
      ? SMOLLM2
      : await scratch.made(name, (path) => writeRandomLlama(path, 16, readFileSync(tokenizer, 'utf8')));
  const float = await scratch.made(`${name}.gguf`, (path) => writeGguf(source, path));
  const fileOf = (type: LlamaType): Promise<string> =>
    scratch.made(`${name}-${type}.gguf`, (path) => ggml.quantizeModel(float, path, type));
  return [
    await ourEntry('ours', 'Q4_0', await ourFile(name, scratch, source), tokenizer),
    ...peerEntries(ggml, 'Q4_0', await fileOf('Q4_0'), threads),
    await ourEntry("ours, on llama.cpp's Q4_K_M", 'Q4_K_M', await fileOf('Q4_K_M'), tokenizer),
    ...peerEntries(ggml, 'Q4_K_M', await fileOf('Q4_K_M'), threads),
  ];
}

async function divergencesOf(entries: readonly Entry[]): Promise<number[]> {
  using float = await LanguageModel.load(SMOLLM2);
  const text = readFileSync(join(__dirname, '../../LICENSE'), 'utf8').replace(/\s+/g, ' ');
  const ids = (await float.encode(text)).slice(0, JUDGED);
  const exact = (await float.logits(ids)).toFloat32Array();
  const divergences: number[] = [];
  for (const { logits } of entries) divergences.push(divergenceOf(exact, await logits(ids)));
  return divergences;
}

export async function languageRace(
  name: string,
  ggml: Ggml,
  { threads, rounds, folder }: { threads: number; rounds: number; folder?: string },
): Promise<LanguageResult[]> {
  using scratch = new Scratch(folder);
  const entries = await entriesFor(name, scratch, ggml, threads);
  const rates = entries.map((): Record<string, Rates> => ({}));
  const random = new Random(1);
  for (const task of [...TASKS, LONG_TASK]) {
    const times = entries.map((): number[] => []);
    const tokens = task.users * Math.max(task.prompt, task.generated);
    for (let round = 0; round < (task === LONG_TASK ? 1 : rounds); round++) {
      const draw = (): number[] => Array.from({ length: task.prompt }, () => random.uint32() % 40_000);
      const prompts = Array.from({ length: task.users }, draw);
      for (const [index, { run, rival }] of entries.entries())
        if (task !== LONG_TASK || rival === 'Q4_0') times[index]?.push(await run(task, prompts));
    }
    for (const [index, own] of times.entries()) {
      const { best, median } = bestAndMedian(own);
      if (own.length > 0)
        Object.assign(rates[index] ?? {}, {
          [task.name]: { best: (1000 * tokens) / best, median: (1000 * tokens) / median },
        });
    }
  }
  const divergences = name === 'SmolLM2' ? await divergencesOf(entries) : [];
  ggml.rest();
  return entries.map(({ name, rival, isPeer, path }, index) => ({
    ...{ name, rival, isPeer, bytes: statSync(path).size },
    rates: rates[index] ?? {},
    divergence: divergences[index],
  }));
}

export function describeLanguage(name: string, results: readonly LanguageResult[]): string[] {
  const rate = (task: string) => (result: LanguageResult) => {
    const own = result.rates[task];
    if (own === undefined || result.isPeer) return own?.best.toFixed(1) ?? '';
    const peers = results.filter(({ isPeer, rival }) => isPeer && rival === result.rival);
    const ratio = (measure: keyof Rates): string =>
      (own[measure] / Math.max(...peers.map(({ rates }) => rates[task]?.[measure] ?? 0))).toFixed(2);
    return `${own.best.toFixed(1)}: ${ratio('best')}x (${ratio('median')})`;
  };
  return [
    `${name}, in tokens a second`,
    ...table(results, [
      ['model', 'left', ({ name }) => name],
      ['MB', 'right', ({ bytes }) => (bytes / 1e6).toFixed(1)],
      ...[...TASKS, LONG_TASK].map(({ name }) => [name, 'right', rate(name)] as const),
      ['KL from float', 'right', ({ divergence }) => divergence?.toFixed(3) ?? ''],
    ]),
  ];
}
