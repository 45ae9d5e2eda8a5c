// Runs Ruff on all Python with `lint` or `format`, and mypy on all but the tests' with `typecheck`.
const { join } = require('node:path');
const { run } = require('../run.js');
const { install, PYTHON } = require('../build/wheels.js');

const tools = install([
  'mypy==2.5.0',
  'ast-serialize==0.13.1',
  'librt==0.17.0',
  'mypy-extensions==1.2.0',
  'pathspec==1.1.1',
  'typing-extensions==4.16.0',
  'ruff==0.17.8',
]);
const ruff = join(tools, 'bin', 'ruff');
const task = process.argv[2];

if (task === 'typecheck') {
  process.env.PYTHONPATH = tools;
  // PyTorch and the other peers are too large to install for their types.
  const withoutPeers = ['--no-site-packages', '--ignore-missing-imports'];
  const checks = ['--disallow-untyped-defs', '--disallow-incomplete-defs', '--cache-dir', 'node_modules/.cache/mypy'];
  run(PYTHON, [
    '-m',
    'mypy',
    ...withoutPeers,
    ...checks,
    '--exclude',
    'node_modules|^(bench|python)/build',
    'scripts',
    'bench',
    'examples',
    'python',
  ]);
} else {
  run(ruff, ['format', ...(task === 'format' ? [] : ['--check']), '--exclude', '*.md']);
  run(ruff, ['check', ...(task === 'format' ? ['--fix'] : [])]);
}
