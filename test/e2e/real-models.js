// Downloads GPT-2, quantizes it with the command, loads the result, and checks every layer against a
// float64 product with the original weights. Prints the command's time and peak memory.
// Also checks the tokens and logits of GPT-2 and SmolLM2 in float against those of transformers.
const assert = require('node:assert/strict');
const { spawnSync } = require('node:child_process');
const { mkdtempSync, rmSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { withModel } = require('../../dist/checkpoint/sources/source-model.js');
const { readAs } = require('../../dist/checkpoint/importers/importer.js');
const { Random } = require('../../dist/core/random.js');
const { LanguageModel, loadLayers, Tensor } = require('../../dist/index.js');

const { outputError } = require('../../dist/layers/output-error.js');

const MODEL = 'hf:openai-community/gpt2';
const TOKENS = 64;
const LOGIT_STRIDE = 400;
const PREDICTED_ERROR = 0.139;
const PRINT_PEAK = "data:text/javascript,process.on('exit', () => console.error(process.resourceUsage().maxRSS))";

/** @param {string} output */
function quantize(output) {
  const started = performance.now();
  const args = [
    '--import',
    PRINT_PEAK,
    join(__dirname, '..', '..', 'dist', 'cli', 'main.js'),
    'quantize',
    MODEL,
    '--method=orbitquant',
    '-o',
    output,
  ];
  const { status, stderr } = spawnSync(process.execPath, args, { encoding: 'utf8' });
  assert.equal(status, 0, stderr);
  const peak = Number(stderr.trim().split('\n').at(-1)) / 1024;
  console.log(`quantize: ${((performance.now() - started) / 1000).toFixed(1)} s, peak memory ${peak.toFixed(0)} MiB`);
}

/**
 * @param {import('../../dist/index.js').QLinear} layer
 * @param {Float32Array} weight as GPT-2 stores it, [inFeatures, outFeatures]
 * @param {Float32Array} bias
 */
function relativeError(layer, weight, bias) {
  const { inFeatures, outFeatures } = layer;
  const x = new Random(inFeatures).normals(TOKENS * inFeatures);
  const y = layer.forwardSync(Tensor.from(x, [TOKENS, inFeatures])).data;
  let error = 0;
  let signal = 0;
  for (let token = 0; token < TOKENS; token++) {
    const exact = new Float64Array(outFeatures);
    for (let k = 0; k < inFeatures; k++) {
      for (let n = 0; n < outFeatures; n++) exact[n] += x[token * inFeatures + k] * weight[k * outFeatures + n];
    }
    for (const [n, value] of exact.entries()) {
      error += (y[token * outFeatures + n] - bias[n] - value) ** 2;
      signal += value ** 2;
    }
  }
  return Math.sqrt(error / signal);
}

/**
 * @param {string} source
 * @param {string} fixture
 */
function checkLogits(source, fixture) {
  return withModel(join(__dirname, '..', 'fixtures', fixture), {}, async ({ tensors, files }) => {
    const [ids, logits] = [tensors.get('ids'), tensors.get('logits')];
    assert.ok(ids && logits);
    const model = await LanguageModel.load(source);
    const tokens = await model.encode(files[0].metadata.get('text') ?? '');
    assert.deepEqual(tokens, [...(await readAs('u32', ids))]);
    const { data } = await model.logits(tokens);
    const columns = logits.shape[1];
    const expected = await readAs('f32', logits);
    const actual = expected.map(
      (_, index) => data[Math.floor(index / columns) * model.vocabularySize + (index % columns) * LOGIT_STRIDE],
    );
    const worst = actual.reduce((most, value, index) => Math.max(most, Math.abs(value - expected[index])), 0);
    const error = outputError(actual, expected);
    console.log(
      `${source}: logits are ${error.toExponential(1)} from transformers' in float64, and each within ${worst.toExponential(1)}`,
    );
    // GPT-2's are near -100, where a float's step is 8e-6, and each is a sum of 768 terms.
    assert.ok(worst < 768 * 8e-6 && error < 1e-4);
  });
}

const scratch = mkdtempSync(join(tmpdir(), 'dq-gpt2-'));
withModel(MODEL, {}, async ({ tensors }) => {
  /** @param {string} name */
  const read = async (name) => {
    const entry = tensors.get(name);
    assert.ok(entry, name);
    const values = new Float32Array(entry.bytes / 4);
    await entry.file.read(entry, new Uint8Array(values.buffer));
    return values;
  };
  const output = join(scratch, 'gpt2.safetensors');
  quantize(output);
  const layers = Object.entries(await loadLayers(output));
  assert.equal(layers.length, 48);
  const errors = [];
  for (const [name, layer] of layers)
    errors.push(relativeError(layer, await read(`${name}.weight`), await read(`${name}.bias`)));
  const mean = errors.reduce((a, b) => a + b) / errors.length;
  const range = [Math.min(...errors), Math.max(...errors)].map((error) => error.toFixed(4)).join(' to ');
  console.log(`48 layers on ${layers[0][1].describeKernel(TOKENS)}: output error ${mean.toFixed(4)} (${range})`);
  assert.ok(Math.abs(mean / PREDICTED_ERROR - 1) < 0.03);
  await checkLogits(MODEL, 'gpt2-logits.safetensors');
  await checkLogits('hf:HuggingFaceTB/SmolLM2-135M-Instruct', 'smollm2-logits.safetensors');
}).finally(() => rmSync(scratch, { recursive: true, force: true }));
