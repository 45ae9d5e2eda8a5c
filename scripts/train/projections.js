// Trains LiftUQ's projections on Gaussian vectors, and writes lib/methods/liftuq/projections.ts. Needs `npm run build`.
// Each step finds the nearest signs for fresh samples, and moves the matrix towards their least-squares fit, with momentum.
const { writeFileSync } = require('node:fs');
const { join } = require('node:path');
const { root, run } = require('../run.js');

const { Random } = require(join(root, 'dist', 'core', 'random.js'));
const { Tensor } = require(join(root, 'dist', 'core', 'tensor.js'));
const { fitVectors } = require(join(root, 'dist', 'methods', 'additive.js'));
const { describeLifted } = require(join(root, 'dist', 'methods', 'liftuq', 'index.js'));
const { noTransform } = require(join(root, 'dist', 'methods', 'scalar.js'));

/** @type {[length: number, signs: number][]} */
const SHAPES = [
  [10, 16],
  [8, 16],
  [7, 16],
  [6, 16],
  [8, 24],
];
const [STEPS, VECTORS, MOMENTUM] = [500, 2048, 0.9];
const random = new Random(1);

/** @typedef {number[][]} Matrix */

/** @type {(a: number[], b: ArrayLike<number>) => number} */
const dot = (a, b) => a.reduce((sum, value, index) => sum + value * Number(b[index]), 0);

/**
 * Random orthonormal rows.
 * @param {number} length
 * @param {number} signs
 */
function start(length, signs) {
  /** @type {Matrix} */
  const rows = [];
  while (rows.length < length) {
    const row = rows.reduce(
      (rest, other) => rest.map((value, index) => value - dot(rest, other) * Number(other[index])),
      Array.from(random.normals(signs), Number),
    );
    rows.push(row.map((value) => value / Math.sqrt(dot(row, row))));
  }
  return rows;
}

/**
 * The mean squared error on fresh samples, and the direction in which it falls.
 * @param {Matrix} matrix
 * @param {number} vectors
 */
async function measure(matrix, vectors) {
  const [length, signs] = [matrix.length, Number(matrix[0]?.length)];
  const samples = random.normals(vectors * length);
  const features = { inFeatures: 256 * length, outFeatures: vectors / 256 };
  const input = { ...features, weight: Tensor.from(samples, [features.outFeatures, features.inFeatures]), seed: 0 };
  const unfitted = describeLifted(features, matrix, noTransform(features.inFeatures), 16);
  const codes = (await fitVectors(input, unfitted, { beamWidth: 16, exact: signs <= 16, iterations: 0 })).tensors.codes
    .data;
  const descent = matrix.map(() => new Float64Array(signs));
  const y = new Float64Array(signs);
  let error = 0;
  for (let sample = 0; sample < vectors; sample++) {
    for (let bit = 0; bit < signs; bit++) y[bit] = 2 * ((codes[(sample * signs + bit) >> 3] >> (bit & 7)) & 1) - 1;
    for (const [row, sums] of descent.entries()) {
      const rest = samples[sample * length + row] - dot(matrix[row] ?? [], y);
      error += rest ** 2 / (vectors * length);
      for (let bit = 0; bit < signs; bit++) sums[bit] = Number(sums[bit]) + (rest * Number(y[bit])) / vectors;
    }
  }
  return { error, descent };
}

/** @param {Matrix} matrix */
async function train(matrix) {
  let velocity = matrix.map((row) => row.map(() => 0));
  for (let step = 0; step < STEPS; step++) {
    const { descent } = await measure(matrix, VECTORS);
    const rate = 0.5 * (1 + Math.cos((Math.PI * step) / STEPS));
    velocity = velocity.map((row, at) => row.map((value, bit) => MOMENTUM * value + Number(descent[at]?.[bit])));
    matrix = matrix.map((row, at) => row.map((value, bit) => value + 0.5 * rate * Number(velocity[at]?.[bit])));
  }
  const rounded = matrix.map((row) => row.map((value) => Number(value.toFixed(4))));
  return { matrix: rounded, error: (await measure(rounded, 32 * VECTORS)).error };
}

async function main() {
  const entries = [];
  for (const [length, signs] of SHAPES) {
    const { matrix, error } = await train(start(length, signs));
    console.error(`${length}x${signs}: mean squared error ${error.toFixed(4)}`);
    entries.push(`'${length}x${signs}': ${JSON.stringify(matrix)},`);
  }
  const path = join('lib', 'methods', 'liftuq', 'projections.ts');
  const notice =
    '// biome-ignore-all lint/suspicious/noApproximativeNumericConstant: they are trained\n/** Written by `npm run train:projections`. */';
  writeFileSync(join(root, path), `${notice}\nexport const PROJECTIONS = {\n${entries.join('\n')}\n};\n`);
  run('biome', ['format', '--write', path]);
}

main();
