/** The flags that several commands share. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import { checkDevice, type Device } from '../core/devices.js';
import { DqError } from '../core/errors.js';
import { UPDATES } from '../methods/aec-svq.js';
import { METHOD_NAMES, type QuantizeOptions } from '../methods/index.js';
import { SEARCHES } from '../methods/liftuq/index.js';
import { ROTATIONS } from '../methods/orbitquant/index.js';
import { METRICS } from '../methods/permuquant.js';
import { GRIDS } from '../methods/robuq.js';
import { RANGES } from '../methods/static-ranges.js';
import { FORMATS } from '../methods/uniform.js';
import { ATTENTION_RANGES, type AttentionOptions } from '../models/tasks/diffusion/options.js';
import { readTextFile } from './text-file.js';

export const MODEL_HELP =
  'a safetensors file or index, a model folder, hf:owner/name[/path][@revision], bundled:dit or bundled:unet';

export function jsonFlag(): Option {
  return new Option('--json', 'print one JSON value on standard output');
}

export function outputFlag(): Option {
  return new Option(
    '-o, --output <file>',
    'where to write; replaced only once the new file is complete',
  ).makeOptionMandatory();
}

export function deviceFlag(usual: Device): Option {
  const help = `${usual === 'cpu' ? 'cpu, ' : ''}cuda, or a GPU by number such as cuda:1`;
  return new Option('--device <name>', help).default(usual).argParser(checkDevice);
}

/** For flags that may be repeated. */
export function collect<Item>(parse: (text: string) => Item): (text: string, earlier?: Item[]) => Item[] {
  return (text, earlier = []) => [...earlier, parse(text)];
}

export function integer(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('Expected a whole number.');
  return Number(text);
}

export function decimal(text: string): number {
  if (!/^(\d+\.?\d*|\.\d+)(e-?\d+)?$/.test(text)) throw new InvalidArgumentError('Expected a number.');
  return Number(text);
}

// No defaults here: a method has its own, and refuses the options of another.
function methodFlags(): Option[] {
  const GROUPED = 'rtn, gptq, svdquant, permuquant';
  return [
    new Option('--method <name>', 'default orbitquant').choices(METHOD_NAMES),
    new Option(
      '--weight-bits <n>',
      '2 to 8, or 1.58 for ternary (default 4; robuq 1.58; codebook methods 2)',
    ).argParser(decimal),
    new Option(
      '--activation-bits <n>',
      '2 to 8, or 16 for weights only (default 4; gptq, aqlm, vptq, liftuq and glvq 16)',
    ).argParser(integer),
    new Option('--seed <n>', 'of rotations, SVDs, k-means, the calibration sample and the noise (default 0)').argParser(
      integer,
    ),
    new Option(
      '--error-feedback',
      "GPTQ's rounding; the default with calibration data, except for rtn, permuquant and tca-dit",
    ),
    new Option('--no-error-feedback', 'round to nearest'),
    new Option('--damping <share>', 'of error feedback (default 0.01; glvq 0.1)').argParser(decimal),
    new Option('--format <name>', `${GROUPED}: default int`).choices(FORMATS),
    new Option(
      '--group-size <n>',
      'the same, and tca-dit: channels per scale, a multiple of 16; glvq: per lattice (default 128)',
    ).argParser(integer),
    new Option('--symmetric', 'the same: no zero points (the default, but for tca-dit); aec-svq: none for the tokens'),
    new Option('--no-symmetric', 'the same: give every group a zero point'),
    new Option('--clip', "the same: shrink each group's range as far as lowers its error"),
    new Option('--unsigned', 'rtn, gptq, svdquant: unsigned activations after a GELU'),
    new Option('--no-unsigned', 'svdquant: keep them signed'),
    new Option('--activation-ranges <kind>', 'rtn, gptq, dilatequant: default dynamic, dynamic, per-step').choices(
      RANGES,
    ),
    new Option('--no-clip', 'dilatequant: ranges from the least value to the greatest'),
    new Option('--weight-dilation', 'dilatequant: scale up the channels that have room (the default)'),
    new Option('--no-weight-dilation', 'dilatequant: leave them'),
    new Option('--rank <n>', 'svdquant, robuq: of the low-rank branch (default 32, 16)').argParser(integer),
    new Option('--smoothing <alpha>', 'svdquant, tca-dit: a strength from 0 to 1 (default: searched)').argParser(
      decimal,
    ),
    new Option('--no-smoothing', 'the same: leave the channels unscaled'),
    new Option('--refinements <n>', 'svdquant: the most rounds that refit the branch (default 100)').argParser(integer),
    new Option('--hadamard', 'permuquant: a block Hadamard transform first'),
    new Option('--threshold <share>', 'permuquant: of the error, that an order must save (default 0)').argParser(
      decimal,
    ),
    new Option('--metric <name>', 'permuquant: default absolute').choices(METRICS),
    new Option('--grid <name>', 'robuq: of the activations (default uniform)').choices(GRIDS),
    new Option(
      '--transform-iterations <n>',
      'tca-dit, liftuq, aec-svq: steps that train the transform (default 400, 0, 0)',
    ).argParser(integer),
    new Option('--block-size <n>', 'tca-dit: a block-diagonal rotation, 64 to 512 wide (default: dense)').argParser(
      integer,
    ),
    new Option('--step-groups <n>', 'tca-dit: of the timesteps (default 10)').argParser(integer),
    new Option(
      '--alignment <weight>',
      "tca-dit: of the loss that aligns the groups' channels (default 0.05)",
    ).argParser(decimal),
    new Option('--generations <n>', 'tca-dit: of the search for an order (default 20)').argParser(integer),
    new Option('--codebooks <n>', 'aqlm: codewords in each sum (default 2)').argParser(integer),
    new Option('--beam-width <n>', 'aqlm: 1 to 16 (default 8)').argParser(integer),
    new Option('--code-bits <n>', 'aqlm, vptq, aec-svq: of an index (default 8, 12, 12)').argParser(integer),
    new Option('--vector-length <n>', 'aqlm, vptq, glvq, aec-svq: weights in a vector (default 8, 6, 8, 6)').argParser(
      integer,
    ),
    new Option('--iterations <n>', 'the same: the most rounds of fitting (default 10, 25, 20, 25)').argParser(integer),
    new Option('--residual-bits <n>', 'vptq: of the index into a second codebook (default 0)').argParser(integer),
    new Option('--column-groups <n>', 'vptq: how many have codebooks of their own (default 1)').argParser(integer),
    new Option('--outliers <share>', 'vptq: of the columns, that get a finer codebook (default 0)').argParser(decimal),
    new Option('--normalize', 'vptq, glvq: a scale for each column and row (the default)'),
    new Option('--no-normalize', 'the same: code the weights as they are'),
    new Option('--bit-allocation', 'glvq: salient groups take bits from others (the default)'),
    new Option('--no-bit-allocation', 'glvq: one width for all'),
    new Option('--companding', 'glvq: a learned mu-law compander (the default)'),
    new Option('--no-companding', 'glvq: none'),
    new Option('--compensation <share>', "aec-svq: of the inputs' error, to cancel (default adaptive)").argParser(
      (text) => (text === 'adaptive' ? text : decimal(text)),
    ),
    new Option('--update <kind>', 'aec-svq: default exact').choices(UPDATES),
    new Option('--search <kind>', 'liftuq: default exact, and heuristic at 3 bits').choices(SEARCHES),
    new Option('--rotation <kind>', 'orbitquant: default rpbh').choices(ROTATIONS),
    new Option('--rounds <n>', 'orbitquant: rounds of rpbh; the paper uses 1 (default: by width)').argParser(integer),
    new Option('--unbiased', "orbitquant: undo the codebook's shrinkage"),
  ];
}

export interface CalibrationTextFlags {
  calibrationText?: string;
  calibrationTokens?: number;
}

export function addCalibrationTextFlags(command: Command): Command {
  return command
    .option('--calibration-text <file>', 'GPT-2: run the model on this text to calibrate it, block by block')
    .option(
      '--calibration-tokens <n>',
      "how much of that text, or of a DiT's own runs, to use (default 16384)",
      integer,
    );
}

/** What those flags say, as options of Gpt2.quantize. */
export async function calibrationOptions({
  calibrationText,
  calibrationTokens,
}: CalibrationTextFlags): Promise<{ calibration?: string; calibrationTokens?: number }> {
  if (calibrationText !== undefined) return { calibration: await readTextFile(calibrationText), calibrationTokens };
  if (calibrationTokens === undefined) return {};
  throw new DqError('DQ_INVALID_ARGUMENT', '--calibration-tokens needs --calibration-text');
}

/** `renamed` is for flags whose usual names the command needs for its own. */
export function addMethodFlags(command: Command, renamed: Record<string, string> = {}): Command {
  for (const flag of methodFlags()) {
    const name = renamed[flag.long as string];
    const own = name
      ? new Option(flag.flags.replace(flag.long as string, name), flag.description).argParser(
          flag.parseArg as typeof integer,
        )
      : flag;
    command.addOption(own.helpGroup('Method options:'));
  }
  return command;
}

export function methodOptions(flags: object): QuantizeOptions {
  const names = methodFlags().map((flag) => flag.attributeName());
  return Object.fromEntries(Object.entries(flags).filter(([name]) => names.includes(name)));
}

export function addAttentionFlags(command: Command): Command {
  const flags = [
    new Option('--attention-bits <n>', "a DiT or UNet: 2 to 8 quantizes attention's products (default 16)").argParser(
      integer,
    ),
    new Option('--attention-ranges <kind>', 'the same: default dynamic').choices(ATTENTION_RANGES),
  ];
  for (const flag of flags) command.addOption(flag.helpGroup('Method options:'));
  return command;
}

export function attentionOptions({ attentionBits, attentionRanges }: AttentionOptions): AttentionOptions {
  return { ...(attentionBits !== undefined && { attentionBits }), ...(attentionRanges && { attentionRanges }) };
}
