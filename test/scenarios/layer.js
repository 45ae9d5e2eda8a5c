// A seeded layer and input, for scenarios that run in a process of their own.
const { createHash } = require('node:crypto');
const { Random } = require('../../dist/core/random.js');
const { QLinear, Tensor } = require('../../dist/index.js');

const normal = (rows, columns, seed) => Tensor.from(new Random(seed).normals(rows * columns), [rows, columns]);

module.exports = {
  normal,
  x: normal(200, 384, 2),
  makeLayer: (options) => QLinear.quantize(normal(700, 384, 1), options),
  digest: (tensor) => createHash('sha256').update(tensor.data).digest('hex'),
};
