/** What the tests of libdq and of the Python binding share. */
import { existsSync } from 'node:fs';
import { loadLayers, QLinear, saveLayers, Tensor } from '../../lib/index.js';
import { BINDING } from '../../scripts/build/library-paths.js';
import { fixture } from './files.js';
import { bytes, normal } from './tensors.js';

export const describeWithLibrary = existsSync(BINDING) || process.env.CI ? describe : describe.skip;

/** The stored layers of every format, and one that is large enough to be shared among threads. */
export async function saveEveryFormat(path) {
  const layers = { 'größe 😀': await QLinear.quantize(normal([320, 256]), { bias: normal([320]) }) };
  for (const file of ['format-v1.safetensors', 'codebooks/format-v1.safetensors']) {
    for (const [name, layer] of Object.entries(await loadLayers(fixture(file)))) layers[`${file}/${name}`] = layer;
  }
  await saveLayers(path, layers);
}

/** As in test/c/run_layers.c. */
export function patterned(seed, shape) {
  const length = shape.reduce((a, b) => a * b);
  return Tensor.from(
    Float32Array.from({ length }, (_, index) => ((((index + seed) * 7919) % 2001) - 1000) / 512),
    shape,
  );
}

/** What test/c/run_layers.c must write. */
export async function resultsInNode(path, device = 'cpu') {
  const results = [];
  for (const stored of Object.values(await loadLayers(path))) {
    const layer = await stored.to(device);
    const { inFeatures, outFeatures } = layer;
    const make = (seed, ...shape) => patterned(seed, shape).to(device);
    const single = layer.forwardSync(await make(2, inFeatures));
    const batch = layer.forwardSync(await make(3, 2, 5, inFeatures), {
      norm: { weight: await make(4, inFeatures), bias: await make(5, inFeatures) },
      modulation: { scale: await make(6, 2, 1, inFeatures), shift: await make(7, inFeatures) },
      activation: 'gelu-tanh',
      gate: await make(8, 2, 1, outFeatures),
      residual: await make(1, 2, 5, outFeatures),
    });
    results.push(bytes(single.toFloat32Array()), bytes(batch.toFloat32Array()));
  }
  expect(results).toHaveLength(2 * 19);
  return Buffer.concat(results);
}
