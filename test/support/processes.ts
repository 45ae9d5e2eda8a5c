/** The built package, run as users run it. */
import { spawn } from 'node:child_process';
import { join } from 'node:path';

export const ROOT = join(__dirname, '..', '..');
export const CLI = join(ROOT, 'dist', 'cli', 'main.js');

/** A promise for how the process ended, with the process itself as `child`. */
export function start(command, args, { env = {}, cwd = ROOT } = {}) {
  const child = spawn(command, args, { cwd, env: { ...process.env, ...env } });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  const ended = new Promise((resolve) => child.on('close', (status, signal) => resolve({ status, signal, ...output })));
  return Object.assign(ended, { child });
}

export const node = (args, options = undefined) => start(process.execPath, args, options);
export const cli = (args, options = undefined) => node([CLI, ...args], options);

export async function cliJson(args, options = undefined) {
  return JSON.parse((await cli([...args, '--json'], options)).stdout);
}

/** Runs test/scenarios/<name>.js, which must end cleanly, and returns the JSON that it prints. */
export async function scenario(name, args = [], options = undefined) {
  // Node 20 itself can abort if a worker ends while V8 compiles for it in the background; see docs/guides/install.md.
  const flags = ['--expose-gc', '--no-concurrent-recompilation'];
  const { stdout, ...end } = await node([...flags, join(ROOT, 'test', 'scenarios', `${name}.js`), ...args], options);
  expect(end).toEqual({ status: 0, signal: null, stderr: '' });
  return JSON.parse(stdout);
}
