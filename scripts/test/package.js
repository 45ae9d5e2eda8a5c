// Installs the package into empty folders as users do, and runs the README's examples there: from a tarball with its
// prebuild and no install scripts, and from the last commit by git URL. The tarball also runs all of the docs' examples.
// With --pytorch, both also compile the Python package for the interpreter in PYTHON, and run its example.
const assert = require('node:assert/strict');
const { execFile } = require('node:child_process');
const { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { pathToFileURL } = require('node:url');
const { promisify } = require('node:util');
const { root } = require('../run.js');

const execute = promisify(execFile);
const readme = readFileSync(join(root, 'README.md'), 'utf8');
const example = /```js\n(import \{ QLinear.*?)```/s.exec(readme)?.[1] ?? '';
const inPython = /```python\n(.*?)```/s.exec(readme)?.[1] ?? '';
const scratch = mkdtempSync(join(tmpdir(), 'dq-package-'));

// Without this checkout's tools on the path, or npm's variables that point back at it.
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_(local_)?prefix)/.test(name)),
  ),
  PATH: process.env.PATH?.replace(/[^:;]*node_modules[^:;]*[:;]/g, ''),
};

/**
 * @param {string} name
 * @param {string[]} installArguments
 * @param {string} addonFolder where the loaded addon must come from
 * @param {string[]} docsFlags for test/docs/run.js
 */
async function tryInstall(name, installArguments, addonFolder, docsFlags) {
  const cwd = join(scratch, name);
  mkdirSync(cwd);
  writeFileSync(join(cwd, 'package.json'), '{}');
  writeFileSync(join(cwd, 'example.mjs'), example);
  /** @type {(command: string, ...args: string[]) => Promise<string>} */
  const output = async (command, ...args) => (await execute(command, args, { cwd, env })).stdout;
  await output('npm', 'install', ...installArguments);
  assert.equal((await output(process.execPath, 'example.mjs')).trim(), example.split('// ').at(-1)?.trim());
  const { addon } = JSON.parse(await output('npx', '--no-install', 'dq-kernels', 'info', '--json'));
  assert.ok(addon.includes(join('node_modules', 'dq-kernels', addonFolder)), addon);
  process.stdout.write(await output(process.execPath, join(root, 'test', 'docs', 'run.js'), ...docsFlags));
  if (process.argv.includes('--pytorch')) {
    const python = process.env.PYTHON ?? 'python3';
    await output(python, '-m', 'pip', 'install', '--no-deps', '--target', cwd, './node_modules/dq-kernels/python');
    assert.match(await output(python, '-c', inPython), /France is Paris/);
  }
  console.log(`${name}: the README's examples run`);
}

async function tryTarball() {
  const packed = join(scratch, 'packed');
  mkdirSync(packed);
  await execute('npm', ['pack', '--silent', '--pack-destination', packed], { cwd: root });
  await tryInstall('tarball', ['--ignore-scripts', join(packed, String(readdirSync(packed)[0]))], 'prebuilds', []);
}

async function main() {
  // Each keeps about one core busy.
  const results = await Promise.allSettled([
    tryTarball(),
    tryInstall('git', [`git+${pathToFileURL(root)}`], 'build', ['--readme']),
  ]);
  rmSync(scratch, { recursive: true, force: true });
  for (const result of results) {
    if (result.status === 'fulfilled') continue;
    console.error(result.reason);
    process.exitCode = 1;
  }
}

main();
