/** One block of FLUX.1 and of Wan at full size, and the VAEs' decoders, against diffusers and OpenVINO. */
import { readFileSync } from 'node:fs';
import { formatMs, formatShare, table } from '../../dist/cli/terminal.js';
import { loadTensors, type Tensor } from '../../dist/index.js';
import { outputError } from '../../dist/layers/output-error.js';
import type { Architecture } from '../../dist/models/architecture.js';
import { fieldsOf } from '../../dist/models/config-fields.js';
import type { FileOptions } from '../../dist/models/file-job.js';
import { Pass } from '../../dist/models/pass.js';
import { quantizeFile } from '../../dist/models/quantize-file.js';
import { findArchitecture } from '../../dist/models/registry.js';
import type { ModelState } from '../../dist/models/state.js';
import type { DecoderNetwork, DecoderSizes } from '../../dist/models/tasks/pipeline/decoder.js';
import { eagerOps, type Ops } from '../../dist/ops/table.js';
import { decode } from '../../dist/pipelines/decoding.js';
import { inputFor } from '../../dist/pipelines/denoising.js';
import { Part } from '../../dist/pipelines/part.js';
import { DECODER_OPTIONS } from '../../dist/pipelines/quantize.js';
import { startPeers } from './python.js';
import { Scratch } from './scratch.js';

const TITLES = {
  'flux-double': 'A FLUX.1 double block at 1024x1024, with random weights',
  'flux-single': 'A FLUX.1 single block at 1024x1024, with random weights',
  wan: 'A Wan 1.3B block at 832x480 and 17 frames, with random weights',
  vae: 'The decoder of stabilityai/sd-vae-ft-mse at 512x512',
  'wan-vae': "Wan's decoder at 416x240 and 5 frames, with random weights",
};
export type BlockCase = keyof typeof TITLES;
export const BLOCK_CASES = Object.keys(TITLES) as BlockCase[];
const TIMESTEP = 500;

interface Entry {
  name: string;
  /** Against diffusers in f32: of what a block adds to its input, or of a decoder's pixels. */
  error: number;
  bitsPerWeight?: number;
  /** Of the time, outside the layers and attention. */
  otherShare?: number;
  /** Returns its milliseconds. */
  run(): Promise<number>;
}

export interface BlockResult extends Omit<Entry, 'run'> {
  bestMs: number;
}

async function timed(work: () => Promise<unknown>): Promise<number> {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

/** Runs each operation at once, and adds up the time of each kind. */
class TimedPass extends Pass {
  readonly ms = new Map<string, number>();

  override get ops(): Ops {
    const entries = Object.entries(eagerOps()).map(([name, op]) => [
      name,
      async (args: never): Promise<void> =>
        void this.ms.set(name, (await timed(() => op(args))) + (this.ms.get(name) ?? 0)),
    ]);
    return Object.fromEntries(entries);
  }
}

type Tensors = Record<string, Tensor>;

function errorOf({ data }: Tensor, exact: Tensor, before?: Tensor): number {
  const change = (values: ArrayLike<number>): Float32Array =>
    Float32Array.from(values, (value, at) => value - (before?.data[at] ?? 0));
  return outputError(change(data), change(exact.data));
}

async function blockEntry(
  model: ModelState,
  { x, text, pooled, before }: Tensors,
  exact: Tensor,
): Promise<Omit<Entry, 'name'>> {
  const input = inputFor(x as Tensor, TIMESTEP, { text: text as Tensor, pooled });
  const pass = new TimedPass(model);
  const run = async (): Promise<[ms: number, stream: Tensor]> => {
    const activations = await pass.embed(input);
    pass.ms.clear();
    return [await timed(() => pass.runBlocks(activations)), model.network.carried(pass, activations, 1)[0] as Tensor];
  };
  await run();
  const [ms, stream] = await run();
  const otherShare = 1 - ((pass.ms.get('linear') ?? 0) + (pass.ms.get('attention') ?? 0)) / ms;
  return { error: errorOf(stream, exact, before), otherShare, run: async () => (await run())[0] };
}

async function decoderEntry(model: ModelState, { x }: Tensors, exact: Tensor): Promise<Omit<Entry, 'name'>> {
  const sizes = model.architecture.readConfig(fieldsOf(model.config)) as DecoderSizes;
  const run = (): Promise<Tensor> => decode(model as ModelState<DecoderNetwork>, sizes, x as Tensor, 2 ** 20, {});
  return { error: errorOf(await run(), exact), run: () => timed(run) };
}

/** Undefined options leave the model in float. */
function settingsFor(name: BlockCase): Record<string, FileOptions | undefined> {
  if (name === 'wan-vae') return { f32: undefined };
  if (name === 'vae') return { f32: undefined, W8A8: DECODER_OPTIONS };
  const withBits = (activationBits: number): FileOptions => ({
    layerOptions: { method: 'orbitquant', activationBits },
    attentionBits: 8,
  });
  return { W4A4: withBits(4), W4A8: withBits(8) };
}

export async function blockRace(name: BlockCase, threads: number, rounds: number): Promise<BlockResult[]> {
  using scratch = new Scratch();
  using peers = startPeers('block_peers.py', [name, scratch.path(''), String(threads)]);
  const names = (await peers.ask()) as string[];
  const tensors = await loadTensors(scratch.path('tensors.safetensors'));
  const exact = tensors[names[0] as string] as Tensor;
  const entries = names.map(
    (peer): Entry => ({
      name: peer,
      error: errorOf(tensors[peer] as Tensor, exact, tensors.before),
      run: () => timed(() => peers.ask(peer)),
    }),
  );
  const config = readFileSync(scratch.path('model/config.json'), 'utf8');
  for (const [setting, options] of Object.entries(settingsFor(name))) {
    const path = scratch.path(options ? `${setting}.safetensors` : 'model');
    const report = options && (await quantizeFile(scratch.path('model'), path, options));
    const part = await Part.open(name, path, findArchitecture(config, true) as Architecture, config, {});
    const own = await (name.endsWith('vae') ? decoderEntry : blockEntry)(
      await part.load({ device: 'cpu' }),
      tensors,
      exact,
    );
    entries.push({ name: `dq-kernels, ${setting}`, bitsPerWeight: report?.bitsPerWeight, ...own });
  }
  const best = entries.map(() => Infinity);
  for (let round = 0; round < rounds; round++)
    for (const [index, { run }] of entries.entries()) best[index] = Math.min(best[index] as number, await run());
  return entries.map(({ run: _run, ...entry }, index) => ({ ...entry, bestMs: best[index] as number }));
}

export function describeBlocks(name: BlockCase, results: readonly BlockResult[]): string[] {
  const ours = results.find((each) => each.name.startsWith('dq-kernels'))?.bestMs as number;
  return [
    `${TITLES[name]}.`,
    ...table(results, [
      ['model', 'left', (each) => each.name],
      ['best ms', 'right', ({ bestMs }) => formatMs(bestMs)],
      ['over our first', 'right', ({ bestMs }) => `${(bestMs / ours).toFixed(2)}x`],
      ['error', 'right', ({ error }) => error.toFixed(4)],
      ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight?.toFixed(2) ?? ''],
      [
        'outside layers and attention',
        'right',
        ({ otherShare }) => (otherShare === undefined ? '' : formatShare(otherShare)),
      ],
    ]),
  ];
}
