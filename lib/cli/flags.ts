/** The flags that several commands share. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import { METHOD_NAMES, type QuantizeOptions } from '../methods/index.js';
import { ROTATIONS } from '../methods/orbitquant/index.js';

export const MODEL_HELP = 'a safetensors file or index, a model folder, or hf:owner/name[/path][@revision]';

export function jsonFlag(): Option {
  return new Option('--json', 'print one JSON value on standard output');
}

/** For flags that may be repeated. */
export function collect<Item>(parse: (text: string) => Item): (text: string, earlier?: Item[]) => Item[] {
  return (text, earlier = []) => [...earlier, parse(text)];
}

function integer(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('Expected a whole number.');
  return Number(text);
}

// No defaults here: a method has its own, and refuses the options of another.
function methodFlags(): Option[] {
  return [
    new Option('--method <name>', 'default orbitquant').choices(METHOD_NAMES),
    new Option('--weight-bits <n>', '2, 3, 4, 6 or 8; rtn also 5 and 7 (default 4)').argParser(integer),
    new Option('--activation-bits <n>', 'the same, or 16 to quantize weights only (default 4)').argParser(integer),
    new Option('--seed <n>', 'seed of the rotation (default 0)').argParser(integer),
    new Option('--rotation <kind>', 'orbitquant: default rpbh').choices(ROTATIONS),
    new Option('--rounds <n>', 'orbitquant: rounds of rpbh; the paper uses 1 (default: by width)').argParser(integer),
    new Option('--unbiased', "orbitquant: undo the codebook's shrinkage"),
    new Option('--group-size <n>', 'rtn: channels per scale, a multiple of 16 (default: a whole row)').argParser(
      integer,
    ),
    new Option('--symmetric', 'rtn: no zero points (the default)'),
    new Option('--no-symmetric', 'rtn: give every group a zero point'),
  ];
}

export function addMethodFlags(command: Command): Command {
  for (const flag of methodFlags()) command.addOption(flag.helpGroup('Method options:'));
  return command;
}

export function methodOptions(flags: object): QuantizeOptions {
  const names = methodFlags().map((flag) => flag.attributeName());
  return Object.fromEntries(Object.entries(flags).filter(([name]) => names.includes(name)));
}
