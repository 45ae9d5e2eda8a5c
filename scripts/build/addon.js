// Compiles the addon with node-gyp. With --install, a prebuild that loads makes that unnecessary.
const { existsSync } = require('node:fs');
const { join } = require('node:path');
const { root, run } = require('../run.js');

function prebuildLoads() {
  // A checkout always builds: its prebuild could be older than its sources.
  if (existsSync(join(root, 'lib'))) return false;
  try {
    require(join(root, 'dist', 'core', 'load-addon.js')).loadAddon();
    return true;
  } catch {
    return false;
  }
}

if (!(process.argv.includes('--install') && prebuildLoads())) {
  const advice = 'Building dq-kernels needs a C++20 compiler (GCC 12 or Clang 14), make and Python 3.';
  run('node-gyp', ['configure', 'build', '--loglevel=warn'], advice);
}
