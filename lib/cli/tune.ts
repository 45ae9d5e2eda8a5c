import { Command, Option } from 'commander';
import { checkPath } from '../checkpoint/containers/files.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { BUNDLED } from '../checkpoint/sources/locate-model.js';
import { DqError } from '../core/errors.js';
import { tuneDiffusion } from '../models/diffusion-models.js';
import { type Gpt2, type Gpt2TuneOptions, openGpt2, tuneGpt2 } from '../models/language-models.js';
import type { AttentionOptions } from '../models/tasks/diffusion/options.js';
import { OPTIMIZERS } from '../optim/optimizer.js';
import { FinishedLayers } from '../quantize/finished-layers.js';
import type { TuneReport } from '../tuning/index.js';
import { TARGETS, type TuneOptions } from '../tuning/options.js';
import { RECIPES, TRAITS } from '../tuning/recipes.js';
import type { StageReport } from '../tuning/trainer.js';
import { configOf, isDiffusionConfig, type Model, openDiffusion } from './diffusion-models.js';
import {
  addAttentionFlags,
  addMethodFlags,
  attentionOptions,
  collect,
  decimal,
  integer,
  jsonFlag,
  MODEL_HELP,
  methodOptions,
  outputFlag,
} from './flags.js';
import { interruptible } from './interrupt.js';
import { checkOutput } from './quantize-in-memory.js';
import { samplerFor } from './sample-models.js';
import { formatBytes, type JsonFlag, ProgressBar, report, table } from './terminal.js';
import { readTextFile } from './text-file.js';

interface Flags extends JsonFlag, TuneOptions, AttentionOptions {
  steps?: number;
  output: string;
  text?: string;
  float?: string;
  contextLength?: number;
  exclude?: string[];
  calibrationTokens?: number;
  fitIterations?: number;
}

const MORE_HELP = `
A float model is quantized with the method options and then trained to follow
itself. A diffusion model trains on its own sampling runs, and GPT-2 on --text.
The best checkpoint on held-out data is kept. If a run is cut off, the same
command goes on from OUTPUT.resume.

Examples:
  dq-kernels tune -o tuned.safetensors --method aqlm --activation-bits 8
  dq-kernels tune bundled:unet -o tuned.safetensors --recipe dilatequant
  dq-kernels tune hf:distilbert/distilgpt2 -o tuned.safetensors --method aqlm --text train.txt --seconds 600
  dq-kernels tune quantized.safetensors --float ./model -o tuned.safetensors --recipe blockwise`;

// No defaults here: they depend on the recipe and the model.
function trainingFlags(): Option[] {
  const number = (flag: string, help: string): Option =>
    new Option(flag, help).argParser((text) => (text === 'Infinity' ? Infinity : decimal(text)));
  return [
    new Option('--recipe <name>', 'default pv-tuning').choices(RECIPES),
    new Option('--iterations <n>', 'steps; for a recipe that goes block by block, for each').argParser(integer),
    number('--seconds <n>', 'a budget for the steps'),
    new Option('--batch-size <n>', 'sequences or images in a step').argParser(integer),
    new Option('--tokens <n>', 'the most data to train on').argParser(integer),
    new Option('--optimizer <name>', 'default adam').choices(OPTIMIZERS),
    number('--weight-decay <share>', 'adamw: default 0.01'),
    number('--learning-rate <share>', 'of scales, codebooks, transforms, biases and norms'),
    number('--code-rate <share>', 'of the targets that the codes follow; 0 freezes them'),
    new Option('--absolute-rates', 'the rates are absolute and constant, as in the papers'),
    number('--subspace <share>', "the most of a layer's codes that a step searches"),
    number('--trust-ratio <share>', 'the most that new codes move a layer in a step, or Infinity'),
    number('--buffer-decay <share>', 'what the targets forget at each step; 1 keeps no buffer'),
    number('--temperature <n>', 'above 0, draw codes from the two nearest'),
    new Option('--target <kind>', 'q-dm: what the output aims at (default teacher)').choices(TARGETS),
    number('--rounding-penalty <weight>', 'adaround, gradient-aligned: of soft rounding (default 4)'),
    new Option(
      '--meta-iterations <n>',
      "gradient-aligned: steps on the samples' weights, for each block (default 20)",
    ).argParser(integer),
    number(
      '--look-ahead-rate <share>',
      'gradient-aligned: of the rounding error, that a look ahead moves (default 0.1)',
    ),
    number('--provisional-rate <n>', 'gradient-aligned: of the weights between two commits (default 1)'),
    number('--commit-rate <n>', "gradient-aligned: Adam's, on the weights' logits (default 0.05)"),
    new Option('--resets', "aquatic-diff: clear the optimizers' state after each sampling run (the default)"),
    new Option('--no-resets', 'aquatic-diff: keep it'),
    number('--mean-activation-bits <n>', 'robuq: 1 to 4 bits for each layer, with at most this mean'),
    new Option('--profile-iterations <n>', 'robuq: steps for each layer and width, to choose by (default 0)').argParser(
      integer,
    ),
  ];
}

function tuneOptions(flags: Flags): TuneOptions & { quantize?: object } {
  const names = trainingFlags().map((flag) => flag.attributeName());
  const { exclude, calibrationTokens, fitIterations, seed } = flags;
  const given = Object.entries({
    ...methodOptions(flags),
    ...attentionOptions(flags),
    seed: undefined,
    iterations: fitIterations,
    exclude,
    calibrationTokens,
  }).filter(([, value]) => value !== undefined);
  return {
    ...Object.fromEntries(Object.entries(flags).filter(([name]) => names.includes(name))),
    seed,
    quantize: given.length === 0 && flags.float !== undefined ? undefined : { ...Object.fromEntries(given), seed },
  };
}

async function openAndTune(
  input: string,
  flags: Flags,
  options: TuneOptions,
  hub: HubOptions,
): Promise<[Model | Gpt2, TuneReport]> {
  const { float, contextLength, steps } = flags;
  const extras = { keepsState: true };
  const isDiffusion = isDiffusionConfig(await configOf(input, hub));
  if (isDiffusion && (flags.text ?? contextLength) !== undefined)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      'a diffusion model trains on its own samples; leave out --text and --context-length',
    );
  if (!isDiffusion && flags.text === undefined)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      'this is no DiT or UNet, so it must be GPT-2, which needs --text FILE to train on',
    );
  if (!isDiffusion && steps !== undefined) throw new DqError('DQ_INVALID_ARGUMENT', '--steps is for a diffusion model');
  if (isDiffusion) {
    const [model, teacher] = [
      await openDiffusion(input, hub),
      float === undefined ? undefined : await openDiffusion(float, hub),
    ];
    return [
      model,
      await tuneDiffusion(model, { ...options, teacher, sampler: await samplerFor(model, { steps }) }, extras),
    ];
  }
  const text = await readTextFile(flags.text as string);
  const [model, teacher] = [await openGpt2(input, hub), float === undefined ? undefined : await openGpt2(float, hub)];
  return [model, await tuneGpt2(model, { ...options, text, contextLength, teacher } as Gpt2TuneOptions, extras)];
}

function describe({ stages, lossBefore, lossAfter, resumedSteps, recipe }: TuneReport): string[] {
  const loss = (value: number): string => value.toPrecision(4);
  return [
    ...table<StageReport>(stages, [
      ['stage', 'left', (stage) => (TRAITS[recipe].byBlock ? `block ${stages.indexOf(stage)}` : recipe)],
      ['steps', 'right', ({ steps }) => String(steps)],
      ['best', 'right', ({ bestStep }) => String(bestStep)],
      ['loss before', 'right', (stage) => loss(stage.lossBefore)],
      ['after', 'right', (stage) => loss(stage.lossAfter)],
      ['code changes', 'right', ({ codeChanges }) => `${(100 * codeChanges).toFixed(1)}%`],
      ['effective samples', 'right', ({ effectiveSamples }) => effectiveSamples?.toFixed(0) ?? ''],
      ['ended by', 'left', ({ end }) => (end === 'diverged' ? 'divergence' : end)],
    ]),
    '',
    `The model's held-out loss went from ${loss(lossBefore)} to ${loss(lossAfter)}.`,
    ...(resumedSteps > 0 ? [`Steps that an earlier run had taken: ${resumedSteps}.`] : []),
  ];
}

async function run(input: string | undefined, flags: Flags): Promise<void> {
  const output = checkPath(flags.output);
  const resume = `${output}.resume`;
  const started = performance.now();
  const bar = new ProgressBar();
  const result = await interruptible(async (signal) => {
    const hub = { signal, onDownload: bar.onDownload };
    await checkOutput(output, [input ?? BUNDLED.dit, ...(flags.float === undefined ? [] : [flags.float])], hub);
    const onProgress = (fraction: number): void => bar.update('tuning', fraction, '');
    const [model, tuned] = await openAndTune(
      input ?? BUNDLED.dit,
      flags,
      { ...tuneOptions(flags), resume, signal, onProgress },
      hub,
    );
    await model.save(output, { signal });
    await new FinishedLayers(resume).remove();
    return tuned;
  }).finally(() => bar.clear());
  const seconds = (performance.now() - started) / 1000;
  const peakBytes = 1024 * process.resourceUsage().maxRSS;
  report(flags, { input, output, seconds, peakBytes, ...result }, () => [
    ...describe(result),
    `Wrote ${output} in ${seconds.toFixed(1)} s, with at most ${formatBytes(peakBytes)} of memory.`,
    ...result.warnings.map((warning) => `Warning: ${warning}.`),
  ]);
}

export function tuneCommand(): Command {
  const command = new Command('tune')
    .description('Quantize a DiT, a UNet or GPT-2, and train it to follow the float model')
    .argument('[model]', `${MODEL_HELP}; default: bundled:dit`)
    .addOption(outputFlag())
    .option('--text <file>', 'GPT-2: to calibrate and train on')
    .option('--context-length <n>', "GPT-2: of a training sequence (default: the model's)", integer)
    .option('--steps <n>', 'a diffusion model: of the runs that it trains on (default 20)', integer)
    .option('--float <model>', 'the teacher, for a model that is already quantized')
    .option('--exclude <pattern>', 'leave these layers in float; repeatable', collect(String))
    .option('--calibration-tokens <n>', 'how much data the method gets (default 16384)', integer)
    .addOption(jsonFlag());
  for (const flag of trainingFlags()) command.addOption(flag.helpGroup('Training options:'));
  return addAttentionFlags(addMethodFlags(command, { '--iterations': '--fit-iterations' }))
    .addHelpText('after', MORE_HELP)
    .action(run);
}
