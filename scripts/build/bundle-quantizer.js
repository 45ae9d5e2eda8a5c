// Copies what Python's quantize_ runs into the folder given: this package, its addon and, with --with-node, Node itself.
const { cpSync, existsSync } = require('node:fs');
const { createRequire } = require('node:module');
const { dirname, join } = require('node:path');
const { root } = require('../run.js');

const [folder = '', withNode] = process.argv.slice(2);
const prebuild = join('prebuilds', `${process.platform}-${process.arch}`);
const addon = [join('build', 'Release', 'dq_kernels.node'), prebuild].find((path) => existsSync(join(root, path)));

/**
 * @param {string} from A package's folder.
 * @param {string} to
 */
function copyDependencies(from, to) {
  const names = Object.keys(require(join(from, 'package.json')).dependencies ?? {});
  // These two serve only the command and the addon's build.
  for (const name of names.filter((each) => each !== 'commander' && each !== 'node-addon-api')) {
    const found = createRequire(join(from, 'package.json'))
      .resolve.paths(name)
      ?.map((modules) => join(modules, name))
      .find((path) => existsSync(path));
    if (found === undefined) throw new Error(`${name} is not installed; run npm install`);
    cpSync(found, join(to, 'node_modules', name), { recursive: true, dereference: true, filter: isNeeded });
    copyDependencies(found, to);
  }
}

/** @param {string} path */
function isNeeded(path) {
  return !/\.(ts|map|tsbuildinfo)$/.test(path);
}

function copyNode() {
  const home = dirname(process.execPath);
  const licence = ['LICENSE', '../LICENSE', '../share/doc/nodejs/LICENSE']
    .map((path) => join(home, path))
    .find(existsSync);
  if (licence === undefined || /** @type {Record<string, unknown>} */ (process.config.variables).node_shared)
    throw new Error('this Node is not one whole file with its licence beside it; build with one from nodejs.org');
  cpSync(process.execPath, join(folder, process.platform === 'win32' ? 'node.exe' : 'node'), { dereference: true });
  cpSync(licence, join(folder, 'LICENSE.node'));
}

if (addon !== undefined && existsSync(join(root, 'dist', 'cli', 'host.js'))) {
  for (const path of ['package.json', 'dist', addon])
    cpSync(join(root, path), join(folder, path), { recursive: true, filter: isNeeded });
  copyDependencies(root, folder);
  if (withNode) copyNode();
} else if (withNode) {
  throw new Error('the package is not built; run npm install');
} else {
  console.warn('The package is not built, so this installation cannot quantize. Run npm install first.');
}
