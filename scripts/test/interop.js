// Runs test/interop, with this script's arguments, against PyTorch, transformers, diffusers, Triton and Ray.
// They go into a virtual environment of several GB, unless PYTHON names an interpreter that has them.
const { existsSync } = require('node:fs');
const { join } = require('node:path');
const { BINDING } = require('../build/library-paths.js');
const { root, run } = require('../run.js');
const { PYTHON } = require('../build/wheels.js');

const environment = join(root, 'node_modules', '.cache', 'dq-kernels', 'interop');
const python = process.env.PYTHON ?? join(environment, 'bin', 'python');

run('npm', ['run', '--silent', 'build']);
run(process.execPath, [join('scripts', 'build', 'library.js')]);
if (process.env.PYTHON === undefined) {
  if (!existsSync(python)) run(PYTHON, ['-m', 'venv', environment]);
  run(python, [
    '-m',
    'pip',
    'install',
    '--quiet',
    '--disable-pip-version-check',
    '-r',
    'test/interop/requirements.txt',
  ]);
}
process.env.PYTHONPATH = BINDING;
run(python, [
  '-m',
  'pytest',
  '-p',
  'no:cacheprovider',
  '-rP',
  '--show-capture=stdout',
  'test/interop',
  ...process.argv.slice(2),
]);
