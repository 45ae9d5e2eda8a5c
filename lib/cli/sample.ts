import { Command, Option } from 'commander';
import { checkPath, writeAtomically } from '../checkpoint/containers/files.js';
import { type Device, openGpu } from '../core/devices.js';
import { DqError } from '../core/errors.js';
import { describeGpu } from '../core/info.js';
import type { JobOptions } from '../core/jobs.js';
import { wholeNumber } from '../core/options.js';
import type { Tensor } from '../core/tensor.js';
import { unwrapNamed } from '../layers/quantized-layer.js';
import { configureQuantizer } from '../methods/index.js';
import { outlineOf } from '../models/diffusion/family.js';
import { loadedOf } from '../models/diffusion-models.js';
import { storedBytesOf } from '../models/parts.js';
import { bundledAs, CLASS_NAMES } from '../models/tasks/diffusion/bundled.js';
import { spreadLabels } from '../models/tasks/diffusion/sampling.js';
import { sumOf } from '../quantize/summary.js';
import { Correction, stepsFor } from '../sampling/corrections/index.js';
import { KINDS } from '../sampling/corrections/table.js';
import { frechetDistance, psnr } from '../sampling/distances.js';
import { series } from '../sampling/levels.js';
import type { Sampler } from '../sampling/sampler.js';
import { scheduleOf } from '../sampling/schedule.js';
import { SOLVERS } from '../sampling/scheduler-config.js';
import { denoiserFor, type Model } from './diffusion-models.js';
import {
  addAttentionFlags,
  addMethodFlags,
  collect,
  decimal,
  deviceFlag,
  integer,
  jsonFlag,
  MODEL_HELP,
  methodOptions,
} from './flags.js';
import { interruptible } from './interrupt.js';
import { formatMethod } from './layer-columns.js';
import { asShown, type Drawn, drawsPixels, outputPath, writeSamples } from './sample-files.js';
import { calibrate, type ModelFlags, openPair, samplerFor } from './sample-models.js';
import { formatBytes, formatMs, type JsonFlag, ProgressBar, report, table } from './terminal.js';

interface Flags extends JsonFlag, ModelFlags {
  output?: string;
  samples?: number;
  label?: number[];
  device: Device;
  loadCorrection?: string;
  saveCorrection?: string;
}

interface Run extends Drawn {
  bytes: number;
  msPerStep: number | undefined;
}

const MORE_HELP = `
A model of latents writes them to a safetensors file, for your decoder. PSNR and
the Frechet distance are taken on the pixels or latents, against the float model's.

Examples:
  dq-kernels sample
  dq-kernels sample bundled:unet --method dilatequant
  dq-kernels sample --method svdquant --correction ptqd --eta 1
  dq-kernels sample ./DiT-XL-2-256 --label 207 --label 360 --guidance 4 -o latents.safetensors`;

const MOST_SAMPLES = 1000;

/** About 2,000 tokens: four of each class for the bundled model, and eight for DiT-XL/2. */
function usualSamples(model: Model): number {
  return Math.min(Math.max(Math.floor(2048 / outlineOf(loadedOf(model)).tokens), 2), 40);
}

function methodOf(model: Model): string {
  const layers = unwrapNamed(model.layers).filter(([name]) => !/\.norm1\.|time_emb_proj$/.test(name));
  return [...new Set(layers.map(([, { attributes }]) => formatMethod(attributes)))].join(', ') || 'quantized';
}

function compare(samples: Tensor, exact: Tensor): { psnr: number; frechetDistance: number | undefined } {
  const pixels = drawsPixels(samples.shape.slice(1));
  const [a, b] = pixels ? [asShown(samples), asShown(exact)] : [samples, exact];
  const sorted = b.toFloat32Array().slice().sort();
  return {
    psnr: psnr(a, b, pixels ? 2 : (sorted.at(-1) as number) - (sorted[0] as number)),
    frechetDistance: (a.shape[0] as number) > 1 ? frechetDistance(a, b) : undefined,
  };
}

function reportRuns(
  flags: Flags,
  runs: readonly Run[],
  { solver, timesteps }: Sampler,
  labels: readonly number[],
  output: string,
): void {
  const exact = runs.find(({ name }) => name === 'float')?.samples;
  const rows = runs.map(({ samples, ...run }) => ({
    ...run,
    ...(exact && exact !== samples && compare(samples, exact)),
  }));
  const byName = Object.fromEntries(rows.map(({ name, ...row }) => [name, row]));
  report(flags, { output, solver, steps: timesteps.length, labels, device: flags.device, ...byName }, () => [
    ...table(rows, [
      ['model', 'left', ({ title }) => title],
      ['PSNR, dB', 'right', (row) => row.psnr?.toFixed(1) ?? ''],
      ['Frechet', 'right', (row) => row.frechetDistance?.toPrecision(3) ?? ''],
      ['ms per step', 'right', ({ msPerStep }) => (msPerStep === undefined ? 'simulated' : formatMs(msPerStep))],
      ['size', 'right', ({ bytes }) => formatBytes(bytes)],
    ]),
    '',
    ...(exact ? [] : ['Name the float model with --float to compare with it.']),
    `Wrote ${output}: ${labels.length} samples each, by ${timesteps.length} steps of ${solver}.`,
  ]);
}

async function sample(input: string | undefined, flags: Flags, bar: ProgressBar, signal: AbortSignal): Promise<void> {
  const { device, seed = 0, label: chosen, correction: kind, saveCorrection, calibrationSamples } = flags;
  const job = (task: string): JobOptions => ({ signal, onProgress: (fraction) => bar.update(task, fraction, '') });
  // All that can be checked before a download.
  configureQuantizer(methodOptions(flags));
  if (kind === undefined && (saveCorrection ?? calibrationSamples) !== undefined)
    throw new DqError('DQ_INVALID_ARGUMENT', '--save-correction and --calibration-samples need --correction');
  for (const name of ['samples', 'calibrationSamples'] as const) wholeNumber(name, flags[name] ?? 1, 1, MOST_SAMPLES);
  if (device !== 'cpu') await openGpu(device, signal);
  const simulated = device !== 'cpu' && describeGpu(device).gpu.simulated;
  let correction = flags.loadCorrection === undefined ? undefined : await Correction.load(flags.loadCorrection);

  const pair = await openPair(input, flags, { signal, onDownload: bar.onDownload });
  const { float, quantized } = pair;
  const output = outputPath(flags.output, quantized.sampleShape);
  const sampler = await samplerFor(quantized, flags);
  if (correction) stepsFor(correction, scheduleOf(sampler));
  const outline = outlineOf(loadedOf(quantized));
  const { classes } = outline;
  if (chosen && classes === 0) throw new DqError('DQ_INVALID_ARGUMENT', 'the model has no classes; leave out --label');
  const count = flags.samples ?? chosen?.length ?? usualSamples(quantized);
  const labels = chosen
    ? series(count, (index) => chosen[index % chosen.length] as number)
    : spreadLabels(count, classes);
  for (const label of labels) wholeNumber('--label', label, 0, classes);
  const names = bundledAs(outline) ? CLASS_NAMES : [];

  // In here, so that an output that cannot be written is known before the work.
  const runs = await writeAtomically(checkPath(output), async (file) => {
    if (pair.options) await quantized.quantize({ ...pair.options, sampler, ...job('quantizing') });
    if (kind)
      correction = await calibrate(
        kind,
        pair,
        sampler,
        calibrationSamples ?? Math.ceil(usualSamples(quantized) / 2),
        seed,
        job(`calibrating ${kind}`),
      );
    if (saveCorrection !== undefined) await correction?.save(saveCorrection);
    const placedFloat = await float?.to(device, { signal });
    const placed = await quantized.to(device, { signal });
    const draw = async (name: Run['name'], title: string, model: Model, own?: Correction): Promise<Run> => {
      const started = performance.now();
      const samples = await sampler.sample(denoiserFor(model, labels, flags.nearestTimestep), {
        seed,
        correction: own,
        float: own && placedFloat && denoiserFor(placedFloat, labels),
        ...job(`sampling, ${name}`),
      });
      const msPerStep = simulated ? undefined : (performance.now() - started) / sampler.timesteps.length;
      const held = own?.steps.some((step) => step.float) ? [model, placedFloat as Model] : [model];
      return {
        name,
        title,
        msPerStep,
        samples: await samples.to('cpu'),
        bytes: sumOf(held, (each) => storedBytesOf(loadedOf(each))),
      };
    };
    const method = methodOf(quantized);
    const all = [
      ...(placedFloat ? [await draw('float', 'float', placedFloat)] : []),
      await draw('quantized', method, placed),
      ...(correction ? [await draw('corrected', `${method} + ${correction.kind}`, placed, correction)] : []),
    ];
    await writeSamples(
      file,
      output,
      all,
      labels,
      labels.map((label) => (classes === 0 ? '' : label === classes ? 'none' : (names[label] ?? `${label}`))),
    );
    return all;
  });
  bar.clear();
  reportRuns(flags, runs, sampler, labels, output);
}

export function sampleCommand(): Command {
  const command = new Command('sample')
    .description('Draw with a DiT or UNet, in float and quantized, from the same noise')
    .argument('[model]', `${MODEL_HELP} (default: bundled:dit)`)
    .option(
      '-o, --output <file>',
      'a .png or .safetensors file (default: samples.png, or samples.safetensors for latents)',
    )
    .option('--samples <n>', 'how many to draw (default: up to 40)', integer)
    .option('--label <n>', 'a class to draw; repeatable (default: spread over all)', collect(integer))
    .option('--float <model>', 'the float model to compare a quantized one with')
    .option('--exclude <pattern>', 'leave these layers in float; repeatable', collect(String))
    .option(
      '--calibration-tokens <n>',
      "how much of the model's own runs to quantize on; 0 for none (default 16384)",
      integer,
    )
    .addOption(deviceFlag('cpu'))
    .addOption(jsonFlag())
    .optionsGroup('Sampler options:')
    .option('--scheduler <file>', "a scheduler_config.json, in place of the model's own")
    .addOption(new Option('--solver <name>', "default: the scheduler's").choices(SOLVERS))
    .option('--steps <n>', 'default 20; tcd and lcm 4', integer)
    .option('--guidance <scale>', 'default 2, or 1 for a model with no classes', decimal)
    .option('--nearest-timestep', 'a layer with no range for a timestep takes the nearest')
    .option('--eta <share>', 'ddim, tcd: of fresh noise (default 0, 0.3)', decimal)
    .addOption(new Option('--correction <kind>', 'calibrate one, and draw with it too').choices(KINDS))
    .option('--calibration-samples <n>', 'of the correction (default: up to 20)', integer)
    .option('--save-correction <file>', 'keep the correction')
    .addOption(new Option('--load-correction <file>', 'use one that was kept').conflicts('correction'));
  return addAttentionFlags(addMethodFlags(command))
    .addHelpText('after', MORE_HELP)
    .action((input: string | undefined, flags: Flags) => {
      const bar = new ProgressBar();
      return interruptible((signal) => sample(input, flags, bar, signal)).finally(() => bar.clear());
    });
}
