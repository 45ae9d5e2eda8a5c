// Builds the Python wheel into build-wheel. It holds libdq, the quantizer with its Node, and the CUDA kernels if they are built.
const { existsSync, rmSync } = require('node:fs');
const { join } = require('node:path');
const { addonObjects, root, run } = require('../run.js');
const { PYTHON } = require('./wheels.js');

const folder = join(root, 'build-wheel');
rmSync(folder, { recursive: true, force: true });
const reused = existsSync(join(root, 'build', 'Release', 'dq_kernels.node')) ? [addonObjects()] : [];
const settings = ['DQ_BUNDLE_NODE=ON', ...reused].map((each) => `--config-settings=cmake.define.${each}`);
run(PYTHON, ['-m', 'pip', 'wheel', '--disable-pip-version-check', '--no-deps', '-w', folder, ...settings, './python']);
if (!existsSync(join(root, 'prebuilds', 'cuda', 'dq-kernels.fatbin')))
  console.warn('The wheel has no CUDA kernels, and runs only on the CPU. "npm run build:cuda" makes them.');
