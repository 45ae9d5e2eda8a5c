// What the docs' examples take for granted. It is copied beside them, so it sees the installed package.
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import * as dq from 'dq-kernels';

const { Calibration, Dit, QLinear, Sampler, saveCalibration, saveLayers, Tensor } = dq;
const INSTALLED = dirname(createRequire(import.meta.url).resolve('dq-kernels/package.json'));
const TEXT = readFileSync(join(INSTALLED, 'LICENSE'), 'utf8').slice(0, 4000);
const WIDTH = 64;

const wavy = (...shape) =>
  Tensor.from(
    Float32Array.from({ length: shape.reduce((a, b) => a * b) }, (_, index) => Math.sin(index ** 1.5)),
    shape,
  );
const square = (options) => QLinear.quantize(wavy(WIDTH, WIDTH), options);
const each = async (names, make) =>
  Object.fromEntries(await Promise.all(names.map(async (name) => [name, await make()])));

/** Small models and texts under the names that the docs use. */
export async function writeFiles(fixtures) {
  const models = {
    'openai-community--gpt2': 'gpt2',
    'distilbert--distilgpt2': 'gpt2',
    'HuggingFaceTB--SmolLM2-135M-Instruct': 'llama/llama',
    'black-forest-labs--FLUX.2-klein-4B': 'pipelines/klein',
    'black-forest-labs--FLUX.1-schnell': 'pipelines/flux',
    'sentence-transformers--all-MiniLM-L6-v2': 'encoders/bert',
  };
  for (const [name, small] of Object.entries(models)) {
    const [repo, commit] = [join('cache', `models--${name}`), '0'.repeat(40)];
    cpSync(join(fixtures, small), join(repo, 'snapshots', commit), { recursive: true });
    if (name.endsWith('Instruct'))
      writeFileSync(join(repo, 'snapshots', commit, 'chat_template.jinja'), '{{ messages[0].content }}');
    // A real cache remembers which of the tokenizers' optional files the hub lacks.
    for (const part of name.endsWith('schnell') ? ['tokenizer', 'tokenizer_2'] : []) {
      mkdirSync(join(repo, '.no_exist', commit, part), { recursive: true });
      for (const file of ['added_tokens.json', 'special_tokens_map.json', 'chat_template.jinja'])
        writeFileSync(join(repo, '.no_exist', commit, part, file), '');
    }
    mkdirSync(join(repo, 'refs'));
    writeFileSync(join(repo, 'refs', 'main'), commit);
  }
  cpSync(join(fixtures, 'gguf', 'qwen3.gguf'), 'model.gguf');
  cpSync(join(fixtures, 'pipelines/flux/transformer/diffusion_pytorch_model.safetensors'), 'flux1-schnell-Q4_0.gguf');
  writeFileSync('prompts.txt', 'a red fox\n');
  for (const name of ['some', 'test', 'valid', 'train']) writeFileSync(`${name}.txt`, TEXT);
  for (const split of ['test', 'valid']) writeFileSync(`wiki.${split}.raw`, TEXT);
  for (const name of ['model', 'FLUX.1-schnell', 'DiT-XL-2-256'])
    cpSync(join(fixtures, 'diffusion', 'latent'), name, { recursive: true });
  cpSync(join(INSTALLED, 'models', 'fashion-dit', 'scheduler_config.json'), 'scheduler/scheduler_config.json');
  cpSync(join(fixtures, 'imports', 'awq.safetensors'), 'svdq-int4_r32-flux.1-dev.safetensors');
  cpSync(join(fixtures, 'lora', 'diffusers', 'pytorch_lora_weights.safetensors'), 'style.safetensors');

  const model = await Dit.load('model');
  await model.quantize({ method: 'rtn' });
  const inputs = {};
  for (const [name, { inFeatures }] of Object.entries(model.layers)) {
    inputs[name] = new Calibration(inFeatures);
    await inputs[name].add(wavy(100, inFeatures));
  }
  await saveCalibration('inputs.safetensors', inputs);
}

async function layersForLora() {
  const file = readFileSync('style.safetensors');
  const header = JSON.parse(file.toString('utf8', 8, 8 + Number(file.readBigUInt64LE())));
  const layers = {};
  for (const [name, { shape }] of Object.entries(header).filter(([name]) => name.endsWith('.lora_A.weight')))
    layers[name.split('.lora_A')[0]] = await QLinear.quantize(
      wavy(header[name.replace('lora_A', 'lora_B')].shape[0], shape[1]),
    );
  await saveLayers('flux.safetensors', layers);
}

async function onGpu() {
  const layer = await (await square()).to('cuda');
  return { fc1: layer, fc2: layer, layers: { layer }, x: await wavy(2, WIDTH).to('cuda'), nextTokens: wavy(2, WIDTH) };
}

/** The variables for an example that has these words. */
const VARIABLES = {
  float32Array: () => ({ float32Array: new Float32Array(6), uint16Array: new Uint16Array(6) }),
  AdaLN: async () => ({
    ...(await each(['fc1', 'fc2'], square)),
    ...(await each(['stream', 'scale', 'shift', 'gate'], () => wavy(WIDTH))),
  }),
  forwardShared: () => each(['toQ', 'toK', 'toV', 'gateProj', 'upProj'], square),
  foldOrder: async () => ({
    ...(await each(['gate', 'up'], square)),
    down: await square({ method: 'permuquant', groupSize: 16, calibration: wavy(99, WIDTH) }),
  }),
  batches: () => ({ batches: [{ x: wavy(8, 3072), step: 1 }], weight: wavy(4, 3072) }),
  "'aqlm', weightBits": () => ({ weight: wavy(128, WIDTH), calibration: wavy(99, WIDTH) }),
  'Correction.calibrate': async () => {
    const [small, exact] = [await Dit.load('model'), await Dit.load('model')];
    await small.quantize({ method: 'rtn' });
    return { small, exact, labels: [0, 1], sampler: new Sampler({ steps: 2 }) };
  },
  onCpu: async () => ({ onCpu: await square(), tokens: wavy(2, WIDTH) }),
  'Graph.capture': onGpu,
  autotune: onGpu,
  loadLora: layersForLora,
  myModel: () => ({ myModel: (x) => x, prompt: 'a', empty: '' }),
  Batcher: async () => ({ layer: await square(), signal: undefined }),
};

export async function provide(example) {
  Object.assign(globalThis, dq, { x: wavy(2, WIDTH), text: TEXT, someText: TEXT });
  for (const [words, make] of Object.entries(VARIABLES))
    if (example.includes(words)) Object.assign(globalThis, await make());
}
