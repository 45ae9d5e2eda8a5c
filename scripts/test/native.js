// Builds and runs the native tests: for this machine, and for NEON under qemu-user.
// A missing tool skips its part with a notice, except in CI, where it is a failure.
// With --with-cuda, the CUDA conformance tests run beside the NEON tests, which leave all cores but one idle.
const { fork } = require('node:child_process');
const { join } = require('node:path');
const { addonObjects, canRun, run } = require('../run.js');

const CROSS_COMPILER = 'aarch64-linux-gnu-g++';

/**
 * @param {string} folder
 * @param {string[]} settings CMake cache entries
 */
function build(folder, settings) {
  const all = [
    'DQ_TESTS=ON',
    'DQ_LIBRARY=OFF',
    `DQ_WERROR=${process.env.DQ_WERROR === '1' ? 'ON' : 'OFF'}`,
    ...settings,
  ];
  const flags = ['--out', folder, '--log-level', 'error', ...all.map((setting) => `--CD${setting}`)];
  run('cmake-js', ['configure', ...flags]);
  run('cmake-js', ['build', ...flags]);
  return join(folder, 'dq_tests');
}

if (canRun('the native tests', ['cmake']))
  run(build('build-native', process.platform === 'linux' ? [addonObjects()] : []), []);
if (process.argv.includes('--with-cuda')) {
  fork(join(__dirname, 'cuda.js')).on('exit', (status) => {
    if (status !== 0) process.exitCode = 1;
  });
}
if (process.arch === 'x64' && canRun('the NEON tests', ['cmake', CROSS_COMPILER, 'qemu-aarch64'])) {
  const tests = build('build-neon', [
    'DQ_QUICK_NEON=ON',
    'CMAKE_SYSTEM_NAME=Linux',
    'CMAKE_SYSTEM_PROCESSOR=aarch64',
    `CMAKE_CXX_COMPILER=${CROSS_COMPILER}`,
    'CMAKE_EXE_LINKER_FLAGS=-static',
  ]);
  run('qemu-aarch64', ['-cpu', 'neoverse-n1', tests, 'neon']);
}
