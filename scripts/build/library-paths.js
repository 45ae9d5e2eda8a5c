// Where `npm run build:library` leaves the installed package, the Python binding and the C tests.
const { join } = require('node:path');
const { root } = require('../run.js');

const PREFIX = join(root, 'build-library', 'prefix');
const BINDING = join(root, 'build-library', 'python');
const C_TESTS = join(root, 'build-library', 'tests');

module.exports = { BINDING, C_TESTS, PREFIX };
