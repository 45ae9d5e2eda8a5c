// Installs libdq and the Python binding into build-library as users would, and builds the C tests against it.
// A missing tool skips it with a notice, except in CI, where it is a failure.
const { rmSync } = require('node:fs');
const { join } = require('node:path');
const { BINDING, C_TESTS, PREFIX } = require('./library-paths.js');
const { addonObjects, buildWithCmake, canRun, root, run } = require('../run.js');
const { PYTHON } = require('./wheels.js');

if (
  process.platform === 'linux' &&
  canRun('the tests of libdq and the Python binding', ['cmake', 'pkg-config', PYTHON])
) {
  const objects = addonObjects();
  const folder = join('build-library', 'core');
  for (const installed of [PREFIX, BINDING]) rmSync(installed, { recursive: true, force: true });
  buildWithCmake('.', folder, [objects]);
  run('cmake', ['--install', folder, '--prefix', PREFIX]);
  buildWithCmake(join('test', 'c'), C_TESTS, [`CMAKE_PREFIX_PATH=${PREFIX}`]);
  const settings = [`cmake.define.${objects}`, `build-dir=${join(root, 'build-library', 'wheel')}`];
  const flags = ['--quiet', '--disable-pip-version-check', '--target', BINDING];
  run(PYTHON, [
    '-m',
    'pip',
    'install',
    ...flags,
    ...settings.map((each) => `--config-settings=${each}`),
    './python',
    'pytest',
  ]);
}
