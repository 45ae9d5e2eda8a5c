/** The flags that several commands share. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import { checkPath } from '../checkpoint/containers/files.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { checkDevice, type Device } from '../core/devices.js';
import { ATTENTION_RANGES, type AttentionOptions } from '../quantize/attention-options.js';
import { checkBudget } from '../quantize/budget.js';
import { readRecipe } from '../quantize/recipe.js';
import type { Recipe } from '../quantize/reports.js';

export const MODEL_HELP =
  'A safetensors file or index, a GGUF file, a model folder, hf:owner/name[/path][@revision], bundled:dit or bundled:unet';

export function jsonFlag(): Option {
  return new Option('--json', 'Print one JSON value on standard output');
}

export function outputFlag(): Option {
  return new Option(
    '-o, --output <file>',
    'Where to write. It is replaced only once the new file is complete',
  ).makeOptionMandatory();
}

export function deviceFlag(usual: Device): Option {
  const help = `Where to run: ${usual === 'cpu' ? 'cpu, ' : ''}cuda, or a GPU by number such as cuda:1`;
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

export function addSelectionFlags(command: Command): Command {
  return command
    .option(
      '--include <pattern>',
      'Also quantize these layers. Add =weight-only, =8 or =w4a8 for widths of their own (repeatable)',
      collect(String),
    )
    .option('--exclude <pattern>', 'Leave these layers in float (repeatable)', collect(String));
}

export interface CalibrationTextFlags {
  calibrationText?: string;
  calibrationTokens?: number;
}

export function calibrationTokensFlag(): Option {
  return new Option(
    '--calibration-tokens <n>',
    "How many tokens of the text, or of the model's own runs, to calibrate on (default: 16384; 8192 of its own text)",
  ).argParser(integer);
}

export function addCalibrationTextFlags(command: Command): Command {
  return command
    .option('--calibration-text <file>', 'Calibrate a language model by running it on this text')
    .addOption(calibrationTokensFlag());
}

export function addAttentionFlags(command: Command): Command {
  const flags = [
    new Option(
      '--attention-bits <n>',
      'Bits for attention: 2 to 8, or 16 for float (default: 8 where it is measured to be harmless)',
    ).argParser(integer),
    new Option(
      '--attention-ranges <name>',
      "When attention's ranges are measured; tiles is the fast kernel (default: dynamic)",
    ).choices(ATTENTION_RANGES),
  ];
  for (const flag of flags) command.addOption(flag.helpGroup('Method options:'));
  return command;
}

export function attentionOptions({ attentionBits, attentionRanges }: AttentionOptions): AttentionOptions {
  return { ...(attentionBits !== undefined && { attentionBits }), ...(attentionRanges && { attentionRanges }) };
}

export interface BudgetFlags {
  bits?: number;
  maxSize?: string;
  recipe?: string;
}

export function addBudgetFlags(command: Command): Command {
  const flags = [
    new Option('--bits <n>', 'The most bits for each parameter that the whole file may take').argParser(decimal),
    new Option('--max-size <size>', 'The most that the file may take, in bytes or as in 90MB or 4GiB'),
    new Option('--recipe <file>', "Each layer's method and widths, from a quantized model or a .json file"),
  ];
  for (const flag of flags) command.addOption(flag.helpGroup('Size options:'));
  return command;
}

/** Only those that were given. */
export async function budgetOptions(
  { bits, maxSize, recipe }: BudgetFlags,
  hub: HubOptions,
): Promise<Omit<BudgetFlags, 'recipe'> & { recipe?: Recipe }> {
  checkBudget({ bits, maxSize });
  return {
    ...(bits !== undefined && { bits }),
    ...(maxSize !== undefined && { maxSize }),
    ...(recipe !== undefined && { recipe: await readRecipe(checkPath(recipe), hub) }),
  };
}
