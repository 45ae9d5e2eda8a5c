// Installs the peers, builds everything, and runs the benchmark with this script's arguments.
const { existsSync } = require('node:fs');
const { join } = require('node:path');
const { root, run } = require('../run.js');

const bench = join(root, 'bench');
if (!existsSync(join(bench, 'node_modules'))) run('npm', ['ci', '--ignore-scripts', '--prefix', 'bench']);
run('npm', ['run', '--silent', 'build']);
if (existsSync(join(bench, 'node_modules', '@node-llama-cpp', 'linux-x64'))) {
  run(
    'cmake-js',
    ['build', '--out', 'bench/build', '--CDDQ_GGML_PEER=ON', '--CDDQ_LIBRARY=OFF', '--log-level', 'error'],
    'The bridge to ggml needs CMake.',
  );
}
run('tsc', ['-p', 'bench']);
require(join(bench, 'dist', 'main.js'));
