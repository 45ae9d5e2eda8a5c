// Installs pinned wheels of build tools into a local cache.
const { spawnSync } = require('node:child_process');
const { existsSync, mkdirSync, renameSync, rmSync } = require('node:fs');
const { join } = require('node:path');
const { root } = require('../run.js');

const CACHE = process.env.DQ_CUDA_CACHE ?? join(root, 'node_modules', '.cache', 'dq-kernels');
const PYTHON = process.platform === 'win32' ? 'python' : 'python3';

/**
 * Returns the folder that holds the wheels. Throws if pip cannot install them.
 * @param {string[]} wheels
 */
function install(wheels) {
  const folder = join(CACHE, String(wheels[0]).replace('==', '-'));
  if (existsSync(folder)) return folder;
  console.error(`Installing ${wheels.join(', ')} into ${folder}`);
  // Renamed once whole, so that an interrupted install is not taken for a finished one.
  const partial = `${folder}.partial`;
  rmSync(partial, { recursive: true, force: true });
  mkdirSync(CACHE, { recursive: true });
  const flags = ['--quiet', '--no-deps', '--only-binary=:all:', '--disable-pip-version-check', '--target', partial];
  const { status, stderr, error } = spawnSync(PYTHON, ['-m', 'pip', 'install', ...flags, ...wheels], {
    encoding: 'utf8',
  });
  if (status !== 0)
    throw new Error(`pip could not install ${wheels[0]}: ${error?.message ?? stderr.trim().split('\n').at(-1)}`);
  renameSync(partial, folder);
  return folder;
}

module.exports = { install, PYTHON };
