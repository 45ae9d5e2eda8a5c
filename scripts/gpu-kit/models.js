// Blocks of FLUX.1 and Llama 3 8B with random weights, quantized and on a GPU, for timing them or counting their work.
const { mkdtempSync, rmSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { finishQueued } = require('../../dist/core/devices.js');
const { Random } = require('../../dist/core/random.js');
const { llamaShapes, writeRandomModel } = require('../../dist/gpu/random-weights.js');
const { Tensor } = require('../../dist/index.js');
const { KvMemory } = require('../../dist/models/kv-memory.js');
const { Pass } = require('../../dist/models/pass.js');
const { quantizeFile } = require('../../dist/models/quantize-file.js');
const { findArchitecture } = require('../../dist/models/registry.js');
const { disposeState } = require('../../dist/models/state.js');
const { runStep } = require('../../dist/models/tasks/language/generation/step.js');
const { PAGE_TOKENS } = require('../../dist/ops/spans.js');
const { inputFor } = require('../../dist/pipelines/denoising.js');
const { Part } = require('../../dist/pipelines/part.js');
const PUBLISHED = require('../../test/fixtures/pipeline-shapes.json');

/**
 * @typedef {import('../../dist/core/devices.js').Device} Device
 * @typedef {import('../../dist/models/file-job.js').FileOptions} FileOptions
 * @typedef {import('../../dist/gpu/random-weights.js').ModelShapes} ModelShapes
 */

const LLAMA_8B = { blocks: 32, width: 4096, hidden: 14336, heads: 32, vocabulary: 128256 };
const FLUX = { width: 3072, doubleBlocks: 19, singleBlocks: 38, textTokens: 512, side: 64 };

/** @type {(shapes: ModelShapes, options: FileOptions, device: Device) => Promise<{ model: any, bitsPerWeight: number }>} */
async function quantized(shapes, options, device) {
  const folder = mkdtempSync(join(tmpdir(), 'dq-model-'));
  try {
    const [source, path] = [join(folder, 'model'), join(folder, 'quantized.safetensors')];
    writeRandomModel(source, shapes);
    const { bitsPerWeight } = await quantizeFile(source, path, { ...options, skipsQuality: true });
    const config = JSON.stringify(shapes.config);
    const architecture = /** @type {NonNullable<ReturnType<typeof findArchitecture>>} */ (
      findArchitecture(config, true)
    );
    return { model: await (await Part.open('model', path, architecture, config, {})).load({ device }), bitsPerWeight };
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/**
 * A Llama whose `step` draws one token after `past` others. With `rounds`, it goes through its blocks so many times.
 * @param {typeof LLAMA_8B & { past: number, rounds?: number }} sizes
 * @param {FileOptions} options
 * @param {Device} device
 */
async function llama({ past, rounds = 1, ...sizes }, options, device) {
  const { model, bitsPerWeight } = await quantized(llamaShapes(sizes), options, device);
  const network = { ...model.network, blocks: Array(rounds).fill(model.network.blocks).flat() };
  const pages = [...Array(Math.floor(past / PAGE_TOKENS) + 1).keys()];
  const cache = new KvMemory(model, pages.length, PAGE_TOKENS);
  const pass = new Pass({ ...model, network }, { cache });
  const draw = { repetitionPenalty: 1, seen: [], temperature: 0, topK: 0, topP: 1, minP: 0, uniform: 0 };
  return {
    bitsPerWeight,
    step: () => runStep(pass, network, [{ ids: [1], past, pages, draw }]),
    dispose() {
      for (const memory of [pass, cache]) memory[Symbol.dispose]();
      disposeState(model);
    },
  };
}

/**
 * One double and one single block of FLUX. `run` goes through the blocks with these indices as one recording, and waits.
 * @param {{ width: number, textTokens: number, side: number }} sizes `side` is the picture's, in tokens
 * @param {FileOptions} options
 * @param {Device} device
 */
async function flux({ width, textTokens, side }, options, device) {
  const { config, shapes } = PUBLISHED['FLUX.1 schnell'];
  const fitted = Object.entries(shapes).map(([name, shape]) => [
    name.replace(/#\d+/, '#1'),
    shape.map((size) => (size % FLUX.width === 0 ? (size / FLUX.width) * width : size)),
  ]);
  const counts = { num_layers: 1, num_single_layers: 1, num_attention_heads: width / config.attention_head_dim };
  const own = { config: { ...config, ...counts }, shapes: Object.fromEntries(fitted) };
  const { model, bitsPerWeight } = await quantized(own, options, device);
  const random = new Random(1);
  const normal = (/** @type {number[]} */ ...shape) =>
    Tensor.from(random.normals(shape.reduce((a, b) => a * b)), shape);
  const pass = new Pass(model);
  const conditioning = {
    text: normal(1, textTokens, config.joint_attention_dim),
    pooled: normal(1, config.pooled_projection_dim),
  };
  const input = inputFor(await pass.upload('x', normal(1, 16, 2 * side, 2 * side)), 500, conditioning);
  /** @type {unknown} */
  let activations;
  return {
    bitsPerWeight,
    async embed() {
      activations = await pass.embed(input);
      await finishQueued(device);
    },
    /** @param {readonly number[]} blocks */
    async run(blocks) {
      await pass.record(blocks.join(), async () => {
        for (const block of blocks) await pass.runBlocks(activations, block, block + 1);
      });
      await finishQueued(device);
    },
    dispose() {
      pass[Symbol.dispose]();
      disposeState(model);
    },
  };
}

/** The default for a large language model, which is W4A8, here with its head at 4 bits and integer attention. @type {FileOptions} */
const LLAMA_OPTIONS = {
  layerOptions: { method: 'orbitquant', activationBits: 8 },
  include: ['layers', 'embed_tokens'],
  attentionBits: 8,
};

/** The default for a pipeline, in this format. @type {(format?: 'int' | 'nvfp4') => FileOptions} */
const fluxOptions = (format) => ({ layerOptions: { method: 'orbitquant', format }, attentionBits: 8 });

module.exports = { FLUX, flux, fluxOptions, LLAMA_8B, LLAMA_OPTIONS, llama };
