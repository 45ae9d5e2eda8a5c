import { METHOD_NAMES, optionsOf } from '../../lib/methods/index.js';
import { OPTION_TABLE } from '../../lib/methods/option-table.js';
import RELEASED from '../fixtures/released-names.json';
import { fixture } from '../support/files.js';
import { cli, cliJson } from '../support/processes.js';

test('every export of the first release is still there', async () => {
  expect(Object.keys(await import('../../lib/index.js'))).toEqual(expect.arrayContaining(RELEASED.exports));
});

test.each(Object.entries(RELEASED.flags))('%s still has every flag of the first release', async (name, flags) => {
  const command = (await import(`../../lib/cli/${name}.js`))[`${name}Command`]();
  const own = command.options.map(({ long, required, argChoices }) => [
    long,
    ...(argChoices ?? (required ? ['VALUE'] : [])),
  ]);
  for (const flag of flags.map((text) => text.split(' ')))
    expect(own.find(([long]) => long === flag[0])).toEqual(flag.length === 1 ? flag : expect.arrayContaining(flag));
});

test('every option in the table belongs to some method', () => {
  expect([...new Set(METHOD_NAMES.flatMap(optionsOf))].sort()).toEqual(Object.keys(OPTION_TABLE).sort());
});

test("help lists each method's flags, and describes those of the method that is named", async () => {
  const [plain, own] = await Promise.all(
    [[], ['--method', 'svdquant']].map((flags) => cli(['quantize', ...flags, '--help'])),
  );
  expect(plain.stdout).toMatch(/\n {2}robuq +.*--rank/);
  expect(plain.stdout).not.toContain('low-rank branch');
  expect(own.stdout).toMatch(/--rank <n> +The rank of the low-rank branch/);
  expect(own.stdout).not.toContain('--beam-width');
});

test.each([
  [['--weight-bits', '9'], /^--weight-bits must be/],
  [['--method', 'svdquant', '--rank', '99999999'], /^--rank must be/],
  [['--method', 'gptq', '--rank', '4'], /^method "gptq" takes no --rank; it takes --seed, --format, --weight-bits/],
  [['--attention-ranges', 'static'], /^--attention-bits, with --attention-ranges, must be/],
  [['--include', 'weightBits'], /^--include "weightBits" matches no/],
])('an error about %j names flags', async (flags, message) => {
  expect((await cliJson(['quantize', fixture('gpt2'), '-o', 'never-written', ...flags])).error.message).toMatch(
    message,
  );
});
