// Builds and runs the native tests: for this machine, and for NEON under qemu-user.
// With --sanitize, runs them under ASan with UBSan and under TSan instead.
// A missing tool skips its part with a notice, except in CI, where it is a failure.
const { spawnSync } = require('node:child_process');
const { join } = require('node:path');
const { root, run } = require('./run.js');

const CROSS_COMPILER = 'aarch64-linux-gnu-g++';

/**
 * @param {string} what
 * @param {string[]} tools
 */
function canRun(what, tools) {
  const missing = tools.filter((tool) => spawnSync(tool, ['--version']).error !== undefined);
  if (missing.length === 0) return true;
  console.error(`SKIPPED ${what}: ${missing.join(' and ')} not found`);
  if (process.env.CI) process.exit(1);
  return false;
}

/**
 * @param {string} folder
 * @param {string[]} settings CMake cache entries
 */
function build(folder, settings) {
  const all = ['DQ_TESTS=ON', `DQ_WERROR=${process.env.DQ_WERROR === '1' ? 'ON' : 'OFF'}`, ...settings];
  const flags = ['--out', folder, '--log-level', 'error', ...all.map((setting) => `--CD${setting}`)];
  run('cmake-js', ['configure', ...flags]);
  run('cmake-js', ['build', ...flags]);
  return join(folder, 'dq_tests');
}

/** On Linux the tests link the addon's own objects, which is quicker and checks the very code that ships. */
function buildForThisMachine() {
  if (process.platform !== 'linux') return build('build-native', []);
  run(process.execPath, [join('scripts', 'build-addon.js')]);
  return build('build-native', [`DQ_OBJECTS=${join(root, 'build', 'Release', 'obj.target', 'dq_kernels')}`]);
}

if (process.argv.includes('--sanitize')) {
  process.env.ASAN_OPTIONS = process.env.TSAN_OPTIONS = 'allocator_may_return_null=1';
  run(build('build-asan', ['DQ_SANITIZE=address,undefined']), []);
  run(build('build-tsan', ['DQ_SANITIZE=thread']), []);
} else {
  if (canRun('the native tests', ['cmake'])) run(buildForThisMachine(), []);
  if (process.arch === 'x64' && canRun('the NEON tests', ['cmake', CROSS_COMPILER, 'qemu-aarch64'])) {
    const tests = build('build-neon', [
      'CMAKE_SYSTEM_NAME=Linux',
      'CMAKE_SYSTEM_PROCESSOR=aarch64',
      `CMAKE_CXX_COMPILER=${CROSS_COMPILER}`,
      'CMAKE_EXE_LINKER_FLAGS=-static',
    ]);
    run('qemu-aarch64', ['-cpu', 'neoverse-n1', tests, 'neon']);
  }
}
