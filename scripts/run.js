// What the build scripts share: running tools, and the environment that keeps node-gyp offline.
const { spawnSync } = require('node:child_process');
const { existsSync } = require('node:fs');
const { availableParallelism } = require('node:os');
const { dirname, join } = require('node:path');

const root = join(__dirname, '..');

/** @returns {NodeJS.ProcessEnv} */
function buildEnvironment() {
  const environment = { JOBS: String(availableParallelism()), ...process.env };
  // node-gyp downloads headers unless it is pointed at the ones that ship with Node.
  const prefix = dirname(dirname(process.execPath));
  const hasHeaders = existsSync(join(prefix, 'include', 'node', 'node_api.h'));
  return hasHeaders ? { npm_config_nodedir: prefix, ...environment } : environment;
}

/**
 * Runs a tool, and exits if it fails. Its output goes to standard error, so `npm pack --json` stays JSON.
 * @param {string} command
 * @param {string[]} args
 * @param {string} [advice] printed on failure
 */
function run(command, args, advice = '') {
  const result = spawnSync(command, args, {
    cwd: root,
    env: buildEnvironment(),
    stdio: ['ignore', 2, 2],
    shell: process.platform === 'win32',
  });
  if (result.status === 0) return;
  console.error(`${[command, ...args].join(' ')} failed. ${result.error?.message ?? ''}\n${advice}`);
  process.exit(result.status ?? 1);
}

/**
 * Says so if not, and in CI then fails.
 * @param {string} what is skipped without the tools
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
 * @param {string} source
 * @param {string} folder
 * @param {string[]} settings CMake cache entries
 */
function buildWithCmake(source, folder, settings) {
  const all = [`DQ_WERROR=${process.env.DQ_WERROR === '1' ? 'ON' : 'OFF'}`, ...settings];
  run('cmake', [
    '-S',
    source,
    '-B',
    folder,
    '--log-level=ERROR',
    '--no-warn-unused-cli',
    ...all.map((setting) => `-D${setting}`),
  ]);
  run('cmake', ['--build', folder, '--parallel', String(availableParallelism())]);
}

/** The CMake setting that links the addon's objects. That is quicker than compiling the sources again, and checks the very code that ships. Only on Linux. */
const ADDON_OBJECTS = `DQ_OBJECTS=${join(root, 'build', 'Release', 'obj.target', 'dq_kernels')}`;

/** Builds the addon, and returns that setting. */
function addonObjects() {
  run(process.execPath, [join('scripts', 'build', 'addon.js')]);
  return ADDON_OBJECTS;
}

module.exports = { ADDON_OBJECTS, addonObjects, buildWithCmake, canRun, root, run };
