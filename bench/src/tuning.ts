/** A training step against the same one in PyTorch. */
import { join } from 'node:path';
import { formatMs, table } from '../../dist/cli/terminal.js';
import { bestAndMedian } from '../../dist/cli/workload.js';
import { Dit, Gpt2, type Gpt2TuneOptions } from '../../dist/index.js';
import { BENCH, startPeers } from './python.js';

/** With the shortest fit, since the time does not depend on how good the codes are. */
const AQLM = { method: 'aqlm', iterations: 0, beamWidth: 1, calibrationTokens: 1024 } as const;
const SETTINGS = [
  ['distill', 16],
  ['distill', 8],
  ['pv-tuning', 8],
] as const;
const TURNS = 2;

interface Case {
  kind: 'dit' | 'gpt2';
  name: string;
  path: string;
  batchSize: number;
  tokens: number;
  steps: number;
}

const CASES: Case[] = [
  {
    kind: 'dit',
    name: 'the bundled DiT',
    path: join(BENCH, '..', 'models', 'fashion-dit'),
    batchSize: 16,
    tokens: 49,
    steps: 24,
  },
  { kind: 'gpt2', name: 'distilgpt2', path: 'distilbert/distilgpt2', batchSize: 1, tokens: 1024, steps: 6 },
];

export interface TuningResult {
  model: string;
  name: string;
  bestMs: number;
  medianMs: number;
  /** This one's time over PyTorch's. */
  cost: number;
  medianCost: number;
}

/** The times between two reports of progress. The few that hold a held-out check are too long, and so never the best. */
async function ourSteps(
  { kind, path, batchSize, tokens, steps }: Case,
  recipe: Gpt2TuneOptions['recipe'],
  activationBits: 8 | 16,
): Promise<number[]> {
  const moments: number[] = [];
  const options = {
    recipe,
    batchSize,
    iterations: steps,
    tokens: 4 * batchSize * tokens,
    quantize: { ...AQLM, activationBits },
    onProgress: () => moments.push(performance.now()),
  };
  if (kind === 'dit') {
    using model = await Dit.load(path);
    await model.tune(options);
  } else {
    using model = await Gpt2.load(`hf:${path}`);
    await model.tune({
      ...options,
      contextLength: tokens,
      text: Array.from({ length: options.tokens }, (_, index) => (index * 7919) % 50000),
    });
  }
  // The last report is of the end, and not of a step.
  const afterSteps = moments.slice(-steps - 1, -1);
  return afterSteps.slice(1).map((moment, index) => moment - (afterSteps[index] as number));
}

export async function tuningRace(threads: number): Promise<TuningResult[]> {
  using peer = startPeers('tuning_peer.py', [String(threads)]);
  const results: TuningResult[] = [];
  for (const each of CASES) {
    const times = new Map<string, number[]>();
    const add = (name: string, more: number[]): unknown => times.set(name, [...(times.get(name) ?? []), ...more]);
    for (let turn = 0; turn < TURNS; turn++) {
      const answer = (await peer.ask(JSON.stringify(each))) as { version: string; times: number[] };
      add(`PyTorch ${answer.version}, distill, A32`, answer.times.slice(1));
      for (const [recipe, bits] of SETTINGS) add(`${recipe}, A${bits}`, await ourSteps(each, recipe, bits));
    }
    const [peerTimes = []] = times.values();
    const torch = bestAndMedian(peerTimes);
    for (const [name, own] of times) {
      const { best, median } = bestAndMedian(own);
      results.push({
        model: `${each.name}, ${each.batchSize} x ${each.tokens} tokens`,
        name,
        bestMs: best,
        medianMs: median,
        cost: best / torch.best,
        medianCost: median / torch.median,
      });
    }
  }
  return results;
}

export function describeTuning(results: readonly TuningResult[]): string[] {
  return table(results, [
    ['model', 'left', ({ model }) => model],
    ['step', 'left', ({ name }) => name],
    ['best ms', 'right', ({ bestMs }) => formatMs(bestMs)],
    ['median ms', 'right', ({ medianMs }) => formatMs(medianMs)],
    ["of PyTorch's", 'right', ({ cost, medianCost }) => `${cost.toFixed(2)} (${medianCost.toFixed(2)})`],
  ]);
}
