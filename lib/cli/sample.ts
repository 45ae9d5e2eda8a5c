import { Command, Option } from 'commander';
import { writeAtomically } from '../checkpoint/containers/files.js';
import { BUNDLED } from '../checkpoint/sources/locate-model.js';
import { weightCount } from '../core/description.js';
import { openGpu } from '../core/devices.js';
import { DqError, throwIfAborted } from '../core/errors.js';
import { describeGpu } from '../core/info.js';
import type { JobOptions } from '../core/jobs.js';
import { wholeNumber } from '../core/options.js';
import { sumOf } from '../core/sum.js';
import type { Tensor } from '../core/tensor.js';
import { configureQuantizer } from '../methods/index.js';
import { packedLayersOf, storedBytesOf } from '../models/state.js';
import { bundledAs, CLASS_NAMES } from '../models/tasks/diffusion/bundled.js';
import { denoiserOf } from '../models/tasks/diffusion/calls.js';
import { spreadLabels } from '../models/tasks/diffusion/sampling.js';
import { Correction, stepsFor } from '../sampling/corrections/index.js';
import { KINDS } from '../sampling/corrections/table.js';
import { frechetDistance, psnr } from '../sampling/distances.js';
import { series } from '../sampling/levels.js';
import type { Sampler } from '../sampling/sampler.js';
import { scheduleOf } from '../sampling/schedule.js';
import { SOLVERS } from '../sampling/scheduler-config.js';
import {
  addAttentionFlags,
  addBudgetFlags,
  addSelectionFlags,
  calibrationTokensFlag,
  collect,
  decimal,
  deviceFlag,
  integer,
  jsonFlag,
  MODEL_HELP,
} from './flags.js';
import { interruptible } from './interrupt.js';
import { formatMethod } from './layer-columns.js';
import { addMethodFlags, methodOptions } from './method-flags.js';
import { checkOutputs } from './output-check.js';
import { addPipelineFlags } from './pipeline-flags.js';
import { asShown, type Drawn, drawsPixels, isPicture, outputPath, writeSamples } from './sample-files.js';
import { calibrate, type Drawer, decoderOf, type ModelFlags, openPair, samplerFor } from './sample-models.js';
import { PROMPT_FLAGS, type PromptFlags, samplePipeline } from './sample-pipeline.js';
import { formatBytes, formatMs, ProgressBar, report, table } from './terminal.js';

interface Flags extends PromptFlags, ModelFlags {
  samples?: number;
  label?: number[];
}

interface Run extends Drawn {
  bytes: number;
  msPerStep: number | undefined;
}

const MORE_HELP = `
A pipeline draws each prompt as it is, with its own defaults for the steps and
the guidance, and --float compares it with the float pipeline. A model that draws
classes is quantized and compared. If it makes latents, they go to a safetensors
file, unless the output is a .png and its pipeline has a decoder. PSNR and the
Frechet distance are taken on the pixels or latents, against the float model's.

Examples:
  dq-kernels sample
  dq-kernels sample ./klein --prompt "a red fox in snow" --steps 4 -o fox.png
  dq-kernels sample ./klein --prompts prompts.txt --steps 4 --float hf:owner/name
  dq-kernels sample bundled:unet --method dilatequant
  dq-kernels sample --method svdquant --correction ptqd --eta 1
  dq-kernels sample ./model --label 207 --label 360 --guidance 4 -o latents.safetensors`;

const MOST_SAMPLES = 1000;

/** As many as make about 2,000 tokens, which is four of each class for the bundled model. */
function usualSamples(model: Drawer): number {
  return Math.min(Math.max(Math.floor(2048 / model.state.network.tokens), 2), 40);
}

function methodOf({ state }: Drawer): string {
  const layers = packedLayersOf(state).filter(([name]) => state.layout.layers.get(name)?.treatment === 'quantize');
  const methods = [...new Set(layers.map(([, { attributes }]) => formatMethod(attributes)))];
  if (methods.length <= 1) return methods[0] ?? 'quantized';
  const bits =
    (8 * sumOf(layers, ([, layer]) => layer.storedBytes)) / sumOf(layers, ([, layer]) => weightCount(layer.attributes));
  return `mixed, ${bits.toFixed(1)} bits`;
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
  const inputs = {
    models: [input ?? BUNDLED.dit, flags.float, flags.recipe],
    files: [flags.scheduler, flags.loadCorrection],
  };
  await checkOutputs([flags.output, saveCorrection], inputs);
  if (device !== 'cpu') await openGpu(device, signal);
  const simulated = device !== 'cpu' && describeGpu(device).gpu.simulated;
  let correction = flags.loadCorrection === undefined ? undefined : await Correction.load(flags.loadCorrection);

  const pair = await openPair(input, flags, { signal, onDownload: bar.onDownload });
  const { float, quantized } = pair;
  const { network } = quantized.state;
  const wantsDecoder = input !== undefined && isPicture(flags.output ?? '') && !drawsPixels(network.sampleShape);
  const decode = wantsDecoder ? await decoderOf(input, { signal, onDownload: bar.onDownload }, device) : undefined;
  const output = outputPath(flags.output, decode ? [3] : network.sampleShape);
  // The default name depends on the model.
  if (flags.output === undefined) await checkOutputs([output, saveCorrection], inputs);
  const sampler = await samplerFor(quantized.state, flags);
  if (correction) stepsFor(correction, scheduleOf(sampler));
  const { classes } = network;
  if (chosen && classes === 0) throw new DqError('DQ_INVALID_ARGUMENT', 'the model has no classes; leave out --label');
  const count = flags.samples ?? chosen?.length ?? usualSamples(quantized);
  const labels = chosen
    ? series(count, (index) => chosen[index % chosen.length] as number)
    : spreadLabels(count, classes);
  for (const label of labels) wholeNumber('--label', label, 0, classes);
  const names = bundledAs(network) ? CLASS_NAMES : [];

  if (pair.options)
    await quantized.quantize({ ...pair.options, sampler, ...job('quantizing') }, { skipsQuality: true });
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
  const placedFloat = await float?.to(device, signal);
  const placed = await quantized.to(device, signal);
  const draw = async (name: Run['name'], title: string, model: Drawer, own?: Correction): Promise<Run> => {
    const started = performance.now();
    const samples = await sampler.sample(denoiserOf(model, labels, { nearestTimestep: flags.nearestTimestep }), {
      seed,
      correction: own,
      float: own && placedFloat && denoiserOf(placedFloat, labels, {}),
      ...job(`sampling, ${name}`),
    });
    const msPerStep = simulated ? undefined : (performance.now() - started) / sampler.timesteps.length;
    const held = own?.steps.some((step) => step.float) ? [model, placedFloat as Drawer] : [model];
    return {
      name,
      title,
      msPerStep,
      samples: await samples.to('cpu').then((latents) => decode?.(latents) ?? latents),
      bytes: sumOf(held, (each) => storedBytesOf(each.state)),
    };
  };
  const method = methodOf(quantized);
  const runs = [
    ...(placedFloat ? [await draw('float', 'float', placedFloat)] : []),
    await draw('quantized', method, placed),
    ...(correction ? [await draw('corrected', `${method} + ${correction.kind}`, placed, correction)] : []),
  ];
  const captions = labels.map((label) =>
    classes === 0 ? '' : label === classes ? 'none' : (names[label] ?? `${label}`),
  );
  throwIfAborted(signal);
  await writeAtomically(output, (file) => writeSamples(file, output, runs, labels, captions));
  bar.clear();
  reportRuns(flags, runs, sampler, labels, output);
}

export function sampleCommand(): Command {
  const command = new Command('sample')
    .description('Draw from a prompt with a pipeline, or compare a diffusion model in float and quantized')
    .argument('[model]', `${MODEL_HELP} (default: bundled:dit)`)
    .option(
      '-o, --output <file>',
      'A .png or .safetensors file (default: samples.png, or samples.safetensors for latents)',
    )
    .option('--samples <n>', 'How many to draw (default: up to 40)', integer)
    .option('--label <n>', 'A class to draw (repeatable; default: spread over all)', collect(integer))
    .option('--float <model>', 'The float model to compare a quantized one with');
  addSelectionFlags(command)
    .addOption(calibrationTokensFlag())
    .addOption(deviceFlag('cpu'))
    .addOption(jsonFlag())
    .optionsGroup('Sampler options:')
    .option('--scheduler <file>', "A scheduler_config.json, in place of the model's own")
    .addOption(new Option('--solver <name>', "The solver (default: the scheduler's)").choices(SOLVERS))
    .option('--steps <n>', 'Sampling steps (default: 20; 4 for tcd and lcm)', integer)
    .option('--guidance <scale>', 'The guidance scale (default: 2; 1 for a model with no classes)', decimal)
    .option('--nearest-timestep', 'Let a layer with no range for a timestep take the nearest')
    .option('--eta <share>', 'The share of fresh noise in a step (default: 0 for ddim; 0.3 for tcd)', decimal)
    .addOption(new Option('--correction <name>', 'Calibrate a correction, and draw with it too').choices(KINDS))
    .option('--calibration-samples <n>', 'Samples to calibrate the correction on (default: up to 20)', integer)
    .option('--save-correction <file>', 'Save the correction')
    .addOption(new Option('--load-correction <file>', 'Use a saved correction').conflicts('correction'));
  const forPipelines = [
    new Option('--prompt <text>', 'What to draw (repeatable)').argParser(collect(String)),
    new Option('--prompts <file>', 'A prompt on each line'),
    new Option(
      '--calibration-prompts <file>',
      'The prompts to calibrate a correction on (default: those that are drawn)',
    ),
    new Option('--fps <n>', "A clip's frames for each second (default: 16)").argParser(integer),
    new Option('--max-memory <GB>', 'The most memory to plan for (default: what is free)').argParser(decimal),
  ];
  addPipelineFlags(command, forPipelines, "the pipeline's");
  return addAttentionFlags(addMethodFlags(addBudgetFlags(command)))
    .addHelpText('after', MORE_HELP)
    .action((input: string | undefined, flags: Flags) => {
      const bar = new ProgressBar();
      const run = PROMPT_FLAGS.some((name) => name in flags) ? samplePipeline : sample;
      return interruptible((signal) => run(input, flags, bar, signal)).finally(() => bar.clear());
    });
}
