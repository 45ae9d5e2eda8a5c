/** The library's errors name its options. Someone at a terminal typed flags, so these are put in their place. */
import type { Command } from 'commander';

/** Options whose flags have other names, in the commands that have those flags. */
const ALIASES = { teacher: '--float' };
const QUOTED = /("(?:[^"\\]|\\.)*")/;

function flagsOf({ options }: Command): Map<string, string> {
  const flags = new Map(
    options.filter(({ negate }) => !negate).map((option) => [option.attributeName(), option.long as string]),
  );
  for (const [name, flag] of Object.entries(ALIASES)) if ([...flags.values()].includes(flag)) flags.set(name, flag);
  return flags;
}

export function withFlagNames(message: string, command: Command): string {
  const flags = flagsOf(command);
  const [, owner, given = '', known = ''] =
    /^(method "[\w-]+") has no option "(\w+)"; it takes (.*)$/.exec(message) ?? [];
  if (owner) {
    const others = known.split(', ').filter((name) => name !== 'method' && name !== 'calibration');
    return `${owner} takes no ${flags.get(given) ?? given}; it takes ${others.flatMap((name) => flags.get(name) ?? []).join(', ')}`;
  }
  // A name of one word is also plain English, so it counts only where an option's name would stand.
  const names = /(?<![\w./-])[a-z]+[A-Z]\w*|(?<=^|: )[a-z]+(?=(, [^,]+,)? must be)|\bthe option ([a-z]\w*)/g;
  const renamed = (text: string): string =>
    text.replace(names, (found, _, named) => flags.get(named ?? found) ?? found);
  // What is quoted came from the user or a file, and stays as it is.
  return message
    .replace(/\bthe option "(\w+)"/g, (found, name) => flags.get(name) ?? found)
    .split(QUOTED)
    .map((part, index) => (index % 2 === 0 ? renamed(part) : part))
    .join('');
}
