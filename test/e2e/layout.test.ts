/** Holds the order of imports that docs/internals/architecture.md gives. */
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';

const ROOT = join(__dirname, '..', '..');
const LIB_ORDER = [
  'cli',
  'pipelines',
  'models',
  'tuning',
  'sampling',
  'gpu',
  'quantize',
  'checkpoint',
  'layers',
  'methods',
  'optim',
  'ops',
  'core',
];

function sources(folder) {
  const names = readdirSync(join(ROOT, folder), { recursive: true }).filter((name) =>
    /\.(ts|h|cpp|cu|cuh)$/.test(name),
  );
  expect(names.length).toBeGreaterThan(0);
  return names.map((name) => [join(folder, name), readFileSync(join(ROOT, folder, name), 'utf8')]);
}

test('each folder of lib imports only from those below it', () => {
  const folders = readdirSync(join(ROOT, 'lib'), { withFileTypes: true }).filter((entry) => entry.isDirectory());
  expect(folders.map(({ name }) => name).sort()).toEqual(LIB_ORDER.toSorted());
  const rankOf = (path) => LIB_ORDER.indexOf(relative('lib', path).split(sep)[0]);
  const upward = sources('lib').flatMap(([path, text]) =>
    Array.from(text.matchAll(/(?:from |import\(|require\()'(\.[^']*\.js)'/g), ([, target]) =>
      join(dirname(path), target),
    )
      .filter((target) => rankOf(target) < rankOf(path))
      .map((target) => `${path} imports ${target}`),
  );
  expect(upward).toEqual([]);
});

test.each([
  ['core', ['core', 'formats']],
  ['formats', ['core', 'formats']],
  ['ops', ['core', 'formats', 'ops']],
  ['cuda', ['core', 'formats', 'ops', 'cuda']],
  ['cpu', ['core', 'formats', 'ops', 'cpu']],
])('native/%s includes only from %j', (folder, allowed) => {
  const others = sources(join('native', folder)).flatMap(([path, text]) =>
    Array.from(text.matchAll(/#include "(\w+)\/[^"]*"/g))
      .filter(([, first]) => !allowed.includes(first))
      .map(([line]) => `${path}: ${line}`),
  );
  expect(others).toEqual([]);
});

test('the commands name no architecture', () => {
  const named = sources(join('lib', 'cli')).filter(([, text]) =>
    /architectures\/|faces\/|\b(GPT-?2|Gpt2|Llama|Qwen|DiT|Dit|UNet|Unet)\b/.test(text),
  );
  expect(named.map(([path]) => path)).toEqual([]);
});
