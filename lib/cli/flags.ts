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
import { FORMATS } from '../methods/uniform.js';
import { readTextFile } from './text-file.js';

export const MODEL_HELP = 'a safetensors file or index, a model folder, or hf:owner/name[/path][@revision]';

export function jsonFlag(): Option {
  return new Option('--json', 'print one JSON value on standard output');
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
    new Option('--error-feedback', "GPTQ's rounding; the default with calibration data, except for rtn and permuquant"),
    new Option('--no-error-feedback', 'round to nearest'),
    new Option('--damping <share>', 'of error feedback (default 0.01; glvq 0.1)').argParser(decimal),
    new Option('--format <name>', `${GROUPED}: default int`).choices(FORMATS),
    new Option(
      '--group-size <n>',
      'the same: channels per scale, a multiple of 16; glvq: per lattice (default 128)',
    ).argParser(integer),
    new Option('--symmetric', 'the same: no zero points (the default); aec-svq: none for the tokens'),
    new Option('--no-symmetric', 'the same: give every group a zero point'),
    new Option('--clip', "the same: shrink each group's range as far as lowers its error"),
    new Option('--unsigned', 'rtn, gptq, svdquant: unsigned activations after a GELU'),
    new Option('--no-unsigned', 'svdquant: keep them signed'),
    new Option('--rank <n>', 'svdquant, robuq: of the low-rank branch (default 32, 16)').argParser(integer),
    new Option('--smoothing <alpha>', 'svdquant: a strength from 0 to 1 (default: searched)').argParser(decimal),
    new Option('--no-smoothing', 'svdquant: leave the channels unscaled'),
    new Option('--refinements <n>', 'svdquant: the most rounds that refit the branch (default 100)').argParser(integer),
    new Option('--hadamard', 'permuquant: a block Hadamard transform first'),
    new Option('--threshold <share>', 'permuquant: of the error, that an order must save (default 0)').argParser(
      decimal,
    ),
    new Option('--metric <name>', 'permuquant: default absolute').choices(METRICS),
    new Option('--grid <name>', 'robuq: of the activations (default uniform)').choices(GRIDS),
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

export function addMethodFlags(command: Command): Command {
  for (const flag of methodFlags()) command.addOption(flag.helpGroup('Method options:'));
  return command;
}

export function methodOptions(flags: object): QuantizeOptions {
  const names = methodFlags().map((flag) => flag.attributeName());
  return Object.fromEntries(Object.entries(flags).filter(([name]) => names.includes(name)));
}
