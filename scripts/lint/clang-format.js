// Formats the C and C++ sources in place, or with --check fails if any would change.
const { readdirSync } = require('node:fs');
const { join } = require('node:path');
const { root, run } = require('../run.js');

const sources = [
  'native',
  'examples',
  'test/c',
  'test/native',
  'tools/ptx-device',
  'test/fuzz',
  'test/scenarios',
  'bench/ggml',
].flatMap((folder) =>
  readdirSync(join(root, folder), { recursive: true, encoding: 'utf8' })
    .filter((name) => /\.(h|c|cpp|cu|cuh)$/.test(name))
    .map((name) => join(folder, name)),
);
run('clang-format', [...(process.argv.includes('--check') ? ['--dry-run', '--Werror'] : ['-i']), ...sources]);
