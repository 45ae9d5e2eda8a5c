// What the build scripts share: running a tool, and the environment that keeps node-gyp offline.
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

module.exports = { root, run };
