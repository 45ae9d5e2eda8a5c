/** The methods' options as flags. `--help` describes those of the method that is named, and lists the rest. */
import { type Command, Option } from 'commander';
import { METHOD_NAMES, optionsOf, type QuantizeOptions } from '../methods/index.js';
import { OPTION_TABLE, type OptionName, type OptionSpec } from '../methods/option-table.js';
import { decimal, integer } from './flags.js';

const GROUP = 'Method options:';
const ALWAYS_SHOWN: readonly string[] = ['weightBits', 'activationBits'];
const HELP_WIDTH = 80;
const SPECS = (Object.entries(OPTION_TABLE) as [OptionName, OptionSpec][]).filter(([, { type }]) => type !== 'tensor');

function kebabCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

function flagsFor(flag: string, { type, or, help }: OptionSpec): Option[] {
  const negation = new Option(`--no-${flag}`, 'Turn that off');
  if (type === 'boolean') return [new Option(`--${flag}`, help), negation];
  if (typeof type !== 'string') return [new Option(`--${flag} <name>`, help).choices(type)];
  const parse = type === 'integer' ? integer : decimal;
  const option = new Option(`--${flag} <n>`, help).argParser((text) =>
    Array.isArray(or) && or.includes(text) ? text : parse(text),
  );
  return or === false ? [option, negation] : [option];
}

function listByMethod(flagOf: (name: string) => string): string {
  const lines = ['', "Each method's own flags. Add --method NAME to --help to have them described:"];
  for (const method of METHOD_NAMES) {
    lines.push(`  ${method}`.padEnd(15));
    for (const [name] of SPECS.filter(([own]) => optionsOf(method).includes(own) && !ALWAYS_SHOWN.includes(own))) {
      const flag = ` --${flagOf(name)}`;
      if ((lines.at(-1) as string).length + flag.length > HELP_WIDTH) lines.push(' '.repeat(15));
      lines.push(lines.pop() + flag);
    }
  }
  return lines.join('\n');
}

/** `renamed` is for options whose usual flags the command needs for its own. */
export function addMethodFlags(command: Command, renamed: Partial<Record<OptionName, string>> = {}): Command {
  const flagOf = (name: string): string => renamed[name as OptionName] ?? kebabCase(name);
  command.addOption(
    new Option('--method <name>', 'One method for all layers (default: orbitquant, if a width is given)')
      .choices(METHOD_NAMES)
      .helpGroup(GROUP),
  );
  command.addOption(
    new Option('--seed <n>', 'The seed of all that is random (default: 0)').argParser(integer).helpGroup(GROUP),
  );
  // They have no defaults, since each method has its own and refuses the options of another.
  const flags = SPECS.flatMap(([name, spec]) => flagsFor(flagOf(name), spec).map((option) => ({ name, option })));
  for (const { name, option } of flags)
    command.addOption(option.helpGroup(GROUP).hideHelp(!ALWAYS_SHOWN.includes(name)));
  command.on('option:method', () => {
    for (const { name, option } of flags) option.hideHelp(!optionsOf(command.opts().method).includes(name));
  });
  return command.addHelpText('after', () => (command.opts().method === undefined ? listByMethod(flagOf) : ''));
}

export function methodOptions(flags: object): QuantizeOptions {
  const isOwn = (name: string): boolean => name === 'method' || name === 'seed' || Object.hasOwn(OPTION_TABLE, name);
  return Object.fromEntries(Object.entries(flags).filter(([name]) => isOwn(name)));
}
