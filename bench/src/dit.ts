/** A guided step of DiT-XL/2 against the same model in f32 under PyTorch and onnxruntime. */
import { mkdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { formatBytes, formatMs, table } from '../../dist/cli/terminal.js';
import { bestAndMedian, timePasses } from '../../dist/cli/workload.js';
import {
  Correction,
  type DiffusionQuantizeOptions,
  Dit,
  type SampleOptions,
  Sampler,
  Tensor,
} from '../../dist/index.js';
import { outputError } from '../../dist/layers/output-error.js';
import { BENCH, startPeers } from './python.js';

interface Entry {
  name: string;
  isPeer: boolean;
  error: number;
  bytes: number;
  step(): Promise<unknown>;
}

export interface DitResult extends Omit<Entry, 'step'> {
  bestMs: number;
  medianMs: number;
  /** The faster peer's time over this one's. */
  ratio: number;
  medianRatio: number;
  /** The size in BF16 over this one's. */
  shrinkage: number;
}

interface Greeting {
  x: number[];
  timestep: number;
  labels: number[];
  outputs: Record<string, number[]>;
}

/** It keeps the 4.5 GB of weights between runs. */
const FOLDER = join(BENCH, 'build', 'dit');
const SETTINGS: Record<string, DiffusionQuantizeOptions> = {
  'orbitquant W4A4': { method: 'orbitquant' },
  'rtn W4A4': { method: 'rtn' },
  'svdquant W4A4': { method: 'svdquant', refinements: 1 },
};

/** What a table adds to a step, timed with a denoiser that costs nothing, since it is far below a step's jitter. */
async function tableCostsMs(shape: readonly number[]): Promise<Record<string, number>> {
  const sampler = new Sampler({ eta: 1, guidance: 2, config: { clip_sample: false } });
  const float = (x: Tensor): Tensor => x;
  const heavyTailed = (x: Tensor): Tensor =>
    Tensor.from(
      x.toFloat32Array().map((value, index) => value + (index % 7 === 0 ? 0.01 * Math.sin(index) : 0)),
      shape,
    );
  const common = { sampler, shape, float, quantized: heavyTailed };
  const msOf = async (options: SampleOptions): Promise<number> =>
    bestAndMedian(await timePasses(() => sampler.sample(float, { ...options, shape }), 500)).median /
    sampler.timesteps.length;
  const costs: Record<string, number> = {};
  for (const own of [
    { kind: 'dns', estimator: 'plain' },
    { kind: 'ptqd' },
    { kind: 'q-sched', grid: [0.9], quality: ({ data }: Tensor): number => -Math.abs(data[0] as number) },
  ] as const) {
    costs[own.kind] =
      (await msOf({ correction: await Correction.calibrate({ ...common, ...own }) })) - (await msOf({}));
  }
  return costs;
}

export async function ditRace(
  threads: number,
  rounds: number,
): Promise<{ results: DitResult[]; tableCostsMs: Record<string, number> }> {
  mkdirSync(FOLDER, { recursive: true });
  using peers = startPeers('dit_peers.py', [FOLDER, String(threads)]);
  const { x, timestep, labels, outputs } = (await peers.ask()) as Greeting;
  const expected = Float32Array.from(Object.values(outputs)[0] as number[]);
  const float = await Dit.load(join(FOLDER, 'model'));
  const bf16Bytes = statSync(join(FOLDER, 'model', 'diffusion_pytorch_model.safetensors')).size;
  const entries: Entry[] = Object.entries(outputs).map(([name, output]) => ({
    name: `${name}, f32`,
    isPeer: true,
    bytes: 2 * bf16Bytes,
    error: outputError(Float32Array.from(output), expected),
    step: () => peers.ask(name),
  }));

  const sampler = new Sampler({ steps: 1, guidance: 2, config: { steps_offset: timestep } });
  const add = async (name: string, model: Dit, bytes: number, correction?: Correction): Promise<void> => {
    const denoiser = model.denoiser(labels.slice(0, 1));
    const { data } = await model.forward(Tensor.from(x, [labels.length, ...model.sampleShape]), timestep, labels);
    entries.push({
      name,
      isPeer: false,
      bytes,
      error: correction ? Number.NaN : outputError(data as Float32Array, expected),
      step: () => sampler.sample(denoiser, { correction }),
    });
  };
  await add('dq-kernels, float', float, bf16Bytes);
  for (const [name, options] of Object.entries(SETTINGS)) {
    const model = await Dit.load(join(FOLDER, 'model'));
    await model.quantize({ ...options, calibrationTokens: 0 });
    await model.save(join(FOLDER, 'quantized.safetensors'));
    const { size } = statSync(join(FOLDER, 'quantized.safetensors'));
    await add(name, model, size);
    if (options.method !== 'rtn') continue;
    for (const relaxedShare of [0, 1]) {
      const correction = await Correction.calibrate({
        kind: 'pcr',
        sampler,
        quantized: model.denoiser([0]),
        relaxedShare,
      });
      await add(`rtn W4, pcr at ${correction.steps[0]?.activationBits} bits`, model, size, correction);
    }
  }

  const times = entries.map((): number[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, { step }] of entries.entries()) {
      const started = performance.now();
      await step();
      times[index]?.push(performance.now() - started);
    }
  }
  const timed = entries.map(({ step: _step, ...entry }, index) => ({
    entry,
    ...bestAndMedian(times[index] as number[]),
  }));
  const peer = (measure: 'best' | 'median'): number =>
    Math.min(...timed.filter(({ entry }) => entry.isPeer).map((each) => each[measure]));
  const results = timed.map(({ entry, best, median }) => ({
    ...entry,
    bestMs: best,
    medianMs: median,
    ratio: peer('best') / best,
    medianRatio: peer('median') / median,
    shrinkage: bf16Bytes / entry.bytes,
  }));
  return { results, tableCostsMs: await tableCostsMs([1, ...float.sampleShape]) };
}

export function describeDit({ results, tableCostsMs }: Awaited<ReturnType<typeof ditRace>>): string[] {
  return [
    'DiT-XL/2, 256 tokens, batch 2. Ratios are against the faster peer.',
    ...table(results, [
      ['model', 'left', ({ name }) => name],
      ['best ms', 'right', ({ bestMs }) => formatMs(bestMs)],
      ['median ms', 'right', ({ medianMs }) => formatMs(medianMs)],
      ['ratio', 'right', ({ ratio }) => `${ratio.toFixed(2)}x`],
      ['by median', 'right', ({ medianRatio }) => `${medianRatio.toFixed(2)}x`],
      ['error', 'right', ({ error }) => (Number.isNaN(error) ? '' : error.toFixed(4))],
      ['size', 'right', ({ bytes }) => formatBytes(bytes)],
      ['below BF16', 'right', ({ shrinkage }) => `${shrinkage.toFixed(2)}x`],
    ]),
    ...Object.entries(tableCostsMs).map(([kind, ms]) => `${kind} adds ${ms.toFixed(3)} ms to a step.`),
  ];
}
