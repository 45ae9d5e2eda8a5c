// Takes tiny models down every route to a quantized one, and prints a digest of each result.
const { execFileSync } = require('node:child_process');
const { createHash } = require('node:crypto');
const { mkdtempSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { Calibration, Dit, Gpt2, Sampler, saveCalibration, Tensor, Unet } = require('../../dist/index.js');

const fixture = (name) => join(__dirname, '..', 'fixtures', name);
const [GPT2, DIT, UNET] = ['gpt2', 'diffusion/latent', 'diffusion/ddpm'].map(fixture);
const folder = mkdtempSync(join(tmpdir(), 'dq-routes-'));
process.on('exit', () => rmSync(folder, { recursive: true }));
const [OUTPUT, TEXT_FILE, STATISTICS] = ['out.safetensors', 'text.txt', 'statistics'].map((name) => join(folder, name));

function unframe(path) {
  const file = readFileSync(path);
  const end = 8 + Number(file.readBigUInt64LE());
  const { __metadata__: metadata, ...tensors } = JSON.parse(file.toString('utf8', 8, end));
  return { metadata, tensors, data: file.subarray(end) };
}

/** Covers every tensor, every layer's attributes and the config, but not their order in the file. */
function digestOfOutput() {
  const { metadata = {}, tensors, data } = unframe(OUTPUT);
  const layers = JSON.parse(metadata['dq.layers'] ?? '[]').map((layer) => JSON.stringify(layer));
  const hash = createHash('sha256').update(JSON.stringify([layers.sort(), metadata['dq.config']]));
  for (const name of Object.keys(tensors).sort()) {
    const { dtype, shape, data_offsets: range } = tensors[name];
    hash.update(JSON.stringify([name, dtype, shape])).update(data.subarray(...range));
  }
  return hash.digest('hex').slice(0, 16);
}

function cli(...args) {
  const main = join(__dirname, '..', '..', 'dist', 'cli', 'main.js');
  return JSON.parse(execFileSync(process.execPath, [main, ...args, '--json'], { stdio: 'pipe' }));
}

/** `flags` is split at its spaces, and `paths` are not. */
function command(name, model, flags = '', ...paths) {
  cli(name, model, '-o', OUTPUT, ...flags.split(' ').filter(Boolean), ...paths);
  return digestOfOutput();
}

function inShards(model, flags, ...paths) {
  const shards = ['1/2', '2/2'].map((shard, index) => {
    cli('quantize', model, '-o', join(folder, `shard-${index}`), '--shard', shard, ...flags.split(' '), ...paths);
    return join(folder, `shard-${index}`);
  });
  cli('merge', ...shards, '-o', OUTPUT);
  return digestOfOutput();
}

async function saved(Class, source, change) {
  const model = await Class.load(source);
  await change(model);
  await model.save(OUTPUT);
  return digestOfOutput();
}

async function writeStatistics() {
  const statistics = {};
  for (const [name, { shape }] of Object.entries(unframe(join(GPT2, 'model.safetensors')).tensors)) {
    if (!/\.c_\w+\.weight$/.test(name)) continue;
    const values = Float32Array.from({ length: 64 * shape[0] }, (_, index) => Math.sin(index * index));
    const calibration = new Calibration(shape[0]);
    await calibration.add(Tensor.from(values, [64, shape[0]]));
    statistics[name.replace('.weight', '')] = calibration;
  }
  await saveCalibration(STATISTICS, statistics);
}

async function main() {
  const { text } = unframe(join(GPT2, 'expected.safetensors')).metadata;
  writeFileSync(TEXT_FILE, text);
  await writeStatistics();
  const few = '--calibration-tokens 300';
  // These three spell out the first release's defaults, which did harm on real models.
  const plain = '--method orbitquant';
  const aecSvq = '--method aec-svq --compensation adaptive';
  const shortcuts = '--include conv_shortcut=w4a4';
  const sampler = new Sampler({ solver: 'ddim', steps: 4 });
  const own = { sampler, calibrationTokens: 200 };
  const score = (...flags) => cli('eval', GPT2, '--text', TEXT_FILE, ...flags).perplexity.toPrecision(12);
  const digests = {
    'quantize, with no data': [
      command('quantize', GPT2, plain),
      command('quantize', GPT2, '--include * --exclude h.1.attn --activation-bits 8'),
      command('quantize', DIT, `${plain} --calibration-tokens 0`),
      inShards(GPT2, '--method rtn'),
    ],
    'quantize --calibration': [command('quantize', GPT2, '--method gptq --calibration', STATISTICS)],
    "quantize, another tool's file": [command('quantize', fixture('imports/gptq-4.safetensors'))],
    'quantize --calibration-text': [
      command('quantize', GPT2, '--method svdquant --rank 4 --calibration-text', TEXT_FILE),
      command('quantize', GPT2, `${aecSvq} --code-bits 6 --vector-length 4 --calibration-text`, TEXT_FILE),
      inShards(GPT2, '--method gptq --calibration-text', TEXT_FILE),
    ],
    "quantize, on a DiT's own runs": [
      command('quantize', DIT, `${few} ${plain}`),
      command('quantize', DIT, `${few} --method dilatequant --exclude ff`),
    ],
    'quantize, a UNet or attention': [
      command('quantize', UNET, `${few} ${plain} ${shortcuts}`),
      command('quantize', UNET, `--method rtn --attention-bits 8 ${shortcuts}`),
      command('quantize', DIT, `${few} ${plain} --attention-bits 6 --attention-ranges per-step`),
    ],
    'Gpt2.quantize': [
      await saved(Gpt2, GPT2, (model) =>
        model.quantize({ method: 'orbitquant', calibration: text, exclude: ['h.0.mlp'] }),
      ),
      await saved(Gpt2, GPT2, (model) => model.quantizeHead({ weightBits: 4, calibration: text })),
    ],
    'Dit.quantize and Unet.quantize': [
      await saved(Dit, DIT, (model) => model.quantize({ ...own, method: 'svdquant', rank: 2 })),
      await saved(Unet, UNET, (model) =>
        model.quantize({ ...own, method: 'dilatequant', attentionBits: 8, include: ['conv_shortcut=w4a4'] }),
      ),
    ],
    'eval and sample': [
      score('--method', 'gptq', '--calibration-text', TEXT_FILE, '--head-bits', '8'),
      command('sample', DIT, `${few} ${plain} --samples 2 --steps 4 --correction pcr --calibration-samples 2`),
      command('sample', UNET, `${few} --samples 2 --steps 4 --method dilatequant ${shortcuts}`),
    ],
    tune: [
      command('tune', GPT2, '--iterations 6 --context-length 16 --batch-size 2 --weight-bits 2 --text', TEXT_FILE),
      command('tune', DIT, `${few} --iterations 4 --steps 4 --tokens 2000 --recipe q-dm`),
      command('tune', UNET, `${few} --iterations 3 --steps 4 --tokens 400 --recipe blockwise ${shortcuts}`),
    ],
  };
  console.log(JSON.stringify(digests, null, 2));
}

main();
