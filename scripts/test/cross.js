// Builds for the other platforms of a release, as far as Linux on x64 can. Arguments choose among the targets.
// DQ_ARM64_ROOT may name an arm64 system's root folder, whose /usr/bin/node then runs the prebuild under qemu-user.
const { cpSync, mkdirSync, readdirSync, writeFileSync } = require('node:fs');
const { dirname, join } = require('node:path');
const { buildWithCmake, root, run } = require('../run.js');
const { install } = require('../build/wheels.js');

const WORK = join(root, 'build-cross');

/** @param {string[]} floorsAndFile */
function checkFloor(...floorsAndFile) {
  run(process.execPath, [join('scripts', 'build', 'check-floor.js'), ...floorsAndFile]);
}

/** With Debian's cross compiler, in a copy, since node-gyp has only the one build folder. */
function armPrebuild() {
  const copy = join(WORK, 'arm64');
  for (const part of ['binding.gyp', 'dist', 'examples', 'native', 'package.json', 'scripts'])
    cpSync(join(root, part), join(copy, part), { recursive: true });
  const tools = ['CC=aarch64-linux-gnu-gcc', 'CXX=aarch64-linux-gnu-g++', 'PREBUILD_STRIP_BIN=aarch64-linux-gnu-strip'];
  run('env', ['-C', copy, ...tools, 'PREBUILD_ARCH=arm64', process.execPath, join('scripts', 'build', 'prebuild.js')]);
  checkFloor('2.34', '3.4.30', join(copy, 'prebuilds', 'linux-arm64', 'dq-kernels.glibc.node'));
  const system = process.env.DQ_ARM64_ROOT;
  if (system === undefined) return console.error('SKIPPED running the arm64 prebuild: DQ_ARM64_ROOT is not set');
  const emulated = ['qemu-aarch64', '-cpu', 'neoverse-n1', '-L', system, join(system, 'usr', 'bin', 'node')];
  for (const args of [['dist/cli/main.js', 'info'], ['examples/layer.mjs']])
    run('env', ['-C', copy, ...emulated, ...args]);
}

/**
 * Links libdq with Zig's Clang, which brings each platform's headers and libc++.
 * @param {string} target
 * @param {string} system as CMake names it
 * @param {string[]} settings
 */
function withZig(target, system, ...settings) {
  const folder = join(WORK, target);
  const zig = join(install(['ziglang==0.15.2']), 'ziglang', 'zig');
  mkdirSync(folder, { recursive: true });
  // Unlike plain Clang, Zig turns 512-bit vectors off even in functions that ask for them.
  const cpu = target.startsWith('x86_64') ? 'baseline+evex512' : 'baseline';
  const tools = Object.entries({
    CXX_COMPILER: `c++ -target ${target} -mcpu=${cpu} -g0`,
    AR: 'ar',
    RANLIB: 'ranlib',
  }).map(([name, command]) => {
    writeFileSync(join(folder, name), `#!/bin/sh\nexec "${zig}" ${command} "$@"\n`, { mode: 0o755 });
    return `CMAKE_${name}=${join(folder, name)}`;
  });
  buildWithCmake('.', folder, [`CMAKE_SYSTEM_NAME=${system}`, ...tools, ...settings]);
  return folder;
}

/**
 * Linking it would take that platform's Node.
 * @param {string} folder from withZig
 */
function compileGlue(folder) {
  const includes = [
    'native',
    'node_modules/node-addon-api',
    join(dirname(dirname(process.execPath)), 'include', 'node'),
  ];
  const flags = ['-std=c++20', '-DNAPI_VERSION=8', '-DNAPI_CPP_EXCEPTIONS', ...includes.map((path) => `-I${path}`)];
  for (const name of readdirSync(join(root, 'native', 'addon')).filter((file) => file.endsWith('.cpp')))
    run(join(folder, 'CXX_COMPILER'), [...flags, '-c', join('native', 'addon', name), '-o', join(folder, 'glue.o')]);
}

/** @type {Record<string, () => void>} */
const TARGETS = {
  arm64: armPrebuild,
  'old-glibc': () => checkFloor('2.28', '3.4.25', join(withZig('x86_64-linux-gnu.2.28', 'Linux'), 'libdq.so')),
  musl: () => run(join(withZig('x86_64-linux-musl', 'Linux', 'DQ_TESTS=ON'), 'dq_tests'), []),
  macos: () => compileGlue(withZig('aarch64-macos.11.0', 'Darwin')),
  windows: () => compileGlue(withZig('x86_64-windows-gnu', 'Windows')),
};

for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(TARGETS)) {
  if (!Object.hasOwn(TARGETS, name)) throw new Error(`the targets are ${Object.keys(TARGETS).join(', ')}`);
  TARGETS[name]?.();
  console.log(`${name}: passed`);
}
