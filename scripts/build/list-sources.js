// Prints the addon's sources for binding.gyp: the list that CMake shares, and the Node-API glue.
const { readdirSync, readFileSync } = require('node:fs');
const { join } = require('node:path');

const native = join(__dirname, '..', '..', 'native');
const library = readFileSync(join(native, 'sources.txt'), 'utf8').trim().split(/\s+/);
const glue = readdirSync(join(native, 'addon')).filter((name) => name.endsWith('.cpp'));
console.log([...library, ...glue.map((name) => `addon/${name}`)].map((path) => `native/${path}`).join(' '));
