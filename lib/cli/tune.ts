import { Command, Option } from 'commander';
import { checkPath } from '../checkpoint/containers/files.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { BUNDLED } from '../checkpoint/sources/locate-model.js';
import { DqError } from '../core/errors.js';
import { Model } from '../models/model.js';
import type { DiffusionState } from '../models/tasks/diffusion/network.js';
import { OPTIMIZERS } from '../optim/optimizer.js';
import type { AttentionOptions } from '../quantize/attention-options.js';
import { FinishedLayers } from '../quantize/finished-layers.js';
import type { Selection } from '../quantize/selection.js';
import type { TuneReport } from '../tuning/index.js';
import { TARGETS, type TuneOptions } from '../tuning/options.js';
import { RECIPES, TRAITS } from '../tuning/recipes.js';
import type { StageReport } from '../tuning/trainer.js';
import {
  addAttentionFlags,
  addSelectionFlags,
  attentionOptions,
  calibrationTokensFlag,
  decimal,
  integer,
  jsonFlag,
  MODEL_HELP,
  outputFlag,
} from './flags.js';
import { interruptible } from './interrupt.js';
import { addMethodFlags, methodOptions } from './method-flags.js';
import { checkOutputs } from './output-check.js';
import { samplerFor } from './sample-models.js';
import { formatBytes, type JsonFlag, ProgressBar, report, table } from './terminal.js';
import { readTextFile } from './text-file.js';

interface Flags extends JsonFlag, TuneOptions, AttentionOptions, Selection {
  steps?: number;
  output: string;
  text?: string;
  float?: string;
  contextLength?: number;
  calibrationTokens?: number;
  fitIterations?: number;
}

const MORE_HELP = `
A float model is quantized with the method options and then trained to follow
itself. A diffusion model trains on its own sampling runs, and a language model
on --text. The best checkpoint on held-out data is kept. If a run is cut off,
the same command goes on from OUTPUT.resume.

Examples:
  dq-kernels tune -o tuned.safetensors --method aqlm --activation-bits 8
  dq-kernels tune bundled:unet -o tuned.safetensors --recipe dilatequant
  dq-kernels tune hf:owner/name -o tuned.safetensors --weight-bits 2 --text train.txt --seconds 600
  dq-kernels tune quantized.safetensors --float ./model -o tuned.safetensors --recipe blockwise`;

// They have no defaults here, since those depend on the recipe and the model.
function trainingFlags(): Option[] {
  const number = (flag: string, help: string): Option =>
    new Option(`${flag} <n>`, help).argParser((text) => (text === 'Infinity' ? Infinity : decimal(text)));
  const count = (flag: string, help: string): Option => new Option(`${flag} <n>`, help).argParser(integer);
  return [
    new Option('--recipe <name>', 'The recipe (default: pv-tuning)').choices(RECIPES),
    count('--iterations', 'Training steps, for each block if the recipe goes block by block'),
    number('--seconds', 'A time limit for the steps'),
    count('--batch-size', 'Sequences or images in a step'),
    count('--tokens', 'The most data to train on'),
    new Option('--optimizer <name>', 'The optimizer (default: adam)').choices(OPTIMIZERS),
    number('--weight-decay', "AdamW's weight decay (default: 0.01)"),
    number('--learning-rate', 'The learning rate of scales, codebooks, transforms, biases and norms'),
    number('--code-rate', 'The learning rate of the targets that codes follow; 0 freezes the codes'),
    new Option('--absolute-rates', 'Take the rates as absolute and constant, as the papers do'),
    number('--subspace', "The largest share of a layer's codes that a step searches"),
    number('--trust-ratio', 'The most that new codes may move a layer in a step, or Infinity'),
    number('--buffer-decay', 'The share of their lead that the targets lose at each step'),
    number('--temperature', 'Above 0, codes are drawn from the two nearest'),
    new Option('--target <name>', 'What the output aims at in q-dm (default: teacher)').choices(TARGETS),
    number('--rounding-penalty', 'The penalty on soft rounding in adaround and gradient-aligned (default: 4)'),
    count('--meta-iterations', 'Steps on the sample weights for each block, in gradient-aligned (default: 20)'),
    number('--look-ahead-rate', 'The share of the rounding error that its look ahead moves (default: 0.1)'),
    number('--provisional-rate', 'Its learning rate for the sample weights between commits (default: 1)'),
    number('--commit-rate', "Adam's learning rate for those weights at a commit (default: 0.05)"),
    new Option('--resets', "Clear the optimizers' state after each sampling run, in aquatic-diff (default: on)"),
    new Option('--no-resets', 'Turn that off'),
    number('--mean-activation-bits', 'In robuq, give each layer 1 to 4 bits with at most this mean'),
    count('--profile-iterations', 'Steps for each layer and width, to choose those bits by (default: 0)'),
  ];
}

function tuneOptions(flags: Flags): TuneOptions & { quantize?: object } {
  const names = trainingFlags().map((flag) => flag.attributeName());
  const { include, exclude, calibrationTokens, fitIterations, seed } = flags;
  const given = Object.entries({
    ...methodOptions(flags),
    ...attentionOptions(flags),
    seed: undefined,
    iterations: fitIterations,
    include,
    exclude,
    calibrationTokens,
  }).filter(([, value]) => value !== undefined);
  return {
    ...Object.fromEntries(Object.entries(flags).filter(([name]) => names.includes(name))),
    seed,
    quantize: given.length === 0 && flags.float !== undefined ? undefined : { ...Object.fromEntries(given), seed },
  };
}

/** The options that say what this kind of model trains on. */
async function dataOptions({ state }: Model, { text, contextLength, steps }: Flags): Promise<object> {
  const { task } = state.architecture;
  const refuse = (problem: string): never => {
    throw new DqError('DQ_INVALID_ARGUMENT', `a ${task.name} ${problem}`);
  };
  if (task.hasTimesteps) {
    if ((text ?? contextLength) !== undefined)
      refuse('trains on its own samples; leave out --text and --context-length');
    return { sampler: await samplerFor(state as DiffusionState, { steps }) };
  }
  if (steps !== undefined) refuse('takes no --steps; --iterations sets how long it trains');
  return { text: await readTextFile(text ?? refuse('needs --text FILE to train on')), contextLength };
}

async function openAndTune(
  input: string,
  flags: Flags,
  options: TuneOptions,
  hub: HubOptions,
): Promise<[Model, TuneReport]> {
  const model = await Model.load(input, hub);
  const data = await dataOptions(model, flags);
  const teacher = flags.float === undefined ? undefined : await Model.load(flags.float, hub);
  return [model, await model.tune({ ...options, ...data, teacher }, { keepsState: true })];
}

function describe({ stages, lossBefore, lossAfter, resumedSteps, recipe }: TuneReport): string[] {
  const loss = (value: number): string => value.toPrecision(4);
  const { byBlock, learnsTransforms } = TRAITS[recipe];
  const nameOf = (index: number): string =>
    byBlock ? `block ${index}` : learnsTransforms && index === 0 ? 'transforms' : recipe;
  return [
    ...table<StageReport>(stages, [
      ['stage', 'left', (stage) => nameOf(stages.indexOf(stage))],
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
    await checkOutputs([output], { models: [input ?? BUNDLED.dit, flags.float], files: [flags.text] });
    const onProgress = (fraction: number): void => bar.update('tuning', fraction, '');
    const [model, tuned] = await openAndTune(
      input ?? BUNDLED.dit,
      flags,
      { ...tuneOptions(flags), resume, signal, onProgress },
      hub,
    );
    await model.save(output, signal);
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
    .description('Quantize a model, and train it to follow the float one')
    .argument('[model]', `${MODEL_HELP} (default: bundled:dit)`)
    .addOption(outputFlag())
    .option('--text <file>', 'The text that a language model is calibrated and trained on')
    .option('--context-length <n>', 'Tokens in a training sequence (default: as in eval)', integer)
    .option('--steps <n>', 'Steps in the runs that a diffusion model trains on (default: 20)', integer)
    .option('--float <model>', 'The teacher, for a model that is already quantized');
  addSelectionFlags(command).addOption(calibrationTokensFlag()).addOption(jsonFlag());
  for (const flag of trainingFlags()) command.addOption(flag.helpGroup('Training options:'));
  return addAttentionFlags(addMethodFlags(command, { iterations: 'fit-iterations' }))
    .addHelpText('after', MORE_HELP)
    .action(run);
}
