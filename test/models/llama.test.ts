/** The tiny models and what they should compute come from transformers, in float64; see make_llama_fixtures.py. */
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Buffers } from '../../lib/core/buffers.js';
import { Gpt2, LanguageModel, loadLayers, Tensor } from '../../lib/index.js';
import { FloatLayer } from '../../lib/layers/float-layer.js';
import { modelOf } from '../../lib/models/faces/face.js';
import { quantizeFile } from '../../lib/models/quantize-file.js';
import { Recording } from '../../lib/ops/recording.js';
import { asTensor, decode, encode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { describeOnGpus, GPUS } from '../support/gpus.js';
import { Sequence } from '../support/language.js';
import { cliJson } from '../support/processes.js';
import { expectError, expectSameBits, normal, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const { tensors: expected, metadata } = decode(fixture('llama/expected.safetensors'));
const { text: TEXT } = metadata;
const CASES = Object.entries(JSON.parse(metadata.cases)).filter(([name]) => name !== 'phi');
const IDS = [...expected.ids.data];
const WINDOW = IDS.slice(0, 40);
const TOKENIZER = readFileSync(fixture('llama/llama/tokenizer.json'), 'utf8');
const TEXT_FILE = join(writeFiles(newFolder(), { 'text.txt': TEXT }), 'text.txt');
// transformers multiplies a position by each frequency in f32, which moves an angle by up to 40 * 2^-24.
const ROUNDING = 64 * 2 ** -24;

const weightsOf = (family) => decode(fixture(`llama/${family}/model.safetensors`)).tensors;

function variant(family, change = {}, { tensors = weightsOf(family), files = {} } = {}) {
  const config = JSON.parse(readFileSync(fixture(`llama/${family}/config.json`), 'utf8'));
  if (Object.keys(change).length > 0) config.rope_parameters = undefined;
  return writeFiles(newFolder(), {
    'model.safetensors': encode(tensors, { license: 'mit' }),
    'config.json': JSON.stringify({ ...config, ...change }),
    'tokenizer.json': TOKENIZER,
    ...files,
  });
}

const logitsOf = async (model) => (await model.logits(WINDOW)).toFloat32Array();

/** The logits after a prompt of `first` tokens, and after each later token, which goes through the cache alone. */
async function decoded(model, first) {
  using sequence = new Sequence(model, WINDOW.length);
  const rows = [(await sequence.append(WINDOW.slice(0, first))).toFloat32Array()];
  for (const id of WINDOW.slice(first)) rows.push((await sequence.append([id])).toFloat32Array());
  return rows.flatMap((row) => [...row]);
}

describe.each(['cpu', ...GPUS.slice(0, 1)])('on %s', (device) => {
  test.each(CASES)("%s has transformers' logits, in one pass and through the cache", async (name, [family, change]) => {
    using model = await (await LanguageModel.load(variant(family, change))).to(device);
    expect(relativeError(await logitsOf(model), expected[name].data)).toBeLessThan(ROUNDING);
    expect(relativeError(await decoded(model, 11), expected[name].data.subarray(1000))).toBeLessThan(ROUNDING);
    // Otherwise the case would show nothing.
    if (name !== family) expect(relativeError(expected[name].data, expected[family].data)).toBeGreaterThan(0.01);
  });

  test('a decode step is one recording, which is made anew when an adapter changes a layer', async () => {
    const onCpu = await LanguageModel.load(variant('qwen3'));
    await onCpu.quantize({ weightBits: 8, activationBits: 16 });
    using model = await onCpu.to(device);
    const runs = jest.spyOn(Recording.prototype, 'run');
    using sequence = new Sequence(model, 8);
    for (const id of WINDOW.slice(0, 4)) await sequence.append([id]);
    expect([runs.mock.contexts.length, new Set(runs.mock.contexts).size]).toEqual([4, 1]);
    runs.mockRestore();
    // The last layer writes nothing that the cache holds.
    model.layers['model.layers.1.mlp.down_proj'].attachLora({ down: normal([2, 48]), up: normal([32, 2], 2) });
    const whole = (await model.logits(WINDOW.slice(0, 5))).toFloat32Array().subarray(400);
    expect(relativeError((await sequence.append([WINDOW[4]])).toFloat32Array(), whole)).toBeLessThan(2 ** -10);
  });
});

describe('text', () => {
  test("gets the BOS token once, and a long one has the tokenizers library's ids", async () => {
    using model = await LanguageModel.load(fixture('llama/llama'));
    expect(await model.encode(TEXT)).toEqual(IDS);
    expect((await model.encode('<s>A')).filter((id) => id === 1)).toHaveLength(1);
    expect(
      createHash('sha256')
        .update((await model.encode(TEXT.repeat(100))).join())
        .digest('hex'),
    ).toBe(metadata.digest);
  });

  test('is continued greedily, with its spaces, up to an end token', async () => {
    using model = await LanguageModel.load(variant('llama', { eos_token_id: null }));
    const ids = IDS.slice(0, 9);
    while (ids.length < 20) {
      const last = (await model.logits(ids)).data.slice(-100);
      ids.push(last.indexOf(Math.max(...last)));
    }
    for (let length = 9; length < 19; length++)
      expect(
        model.decode(ids.slice(0, length)) + (await model.generate(ids.slice(0, length), { maxTokens: 20 - length })),
      ).toBe(model.decode(ids));
    const files = { 'generation_config.json': JSON.stringify({ eos_token_id: [99_999, ids[12]] }) };
    const text = await (await LanguageModel.load(variant('llama', {}, { files }))).generate(ids.slice(0, 9));
    expect(model.decode(ids.slice(0, 9)) + text).toBe(model.decode(ids.slice(0, ids.indexOf(ids[12], 9))));
  });
});

describe('the head and the table', () => {
  const { 'model.embed_tokens.weight': table, ...rest } = weightsOf('qwen3');
  const doubled = Tensor.from(
    asTensor(table)
      .toFloat32Array()
      .map((value) => 2 * value),
    table.shape,
  );

  test.each([true, false])(
    'serve for each other, and an own head counts, with tie_word_embeddings %s',
    async (tied) => {
      for (const [tensors, factor] of [
        [{ ...rest, 'model.embed_tokens.weight': table }, 1],
        [{ ...rest, 'lm_head.weight': table }, 1],
        [{ ...rest, 'model.embed_tokens.weight': table, 'lm_head.weight': doubled }, 2],
      ]) {
        using model = await LanguageModel.load(variant('qwen3', { tie_word_embeddings: tied }, { tensors }));
        const target = expected.qwen3.data.map((value) => factor * value);
        expect(relativeError(await logitsOf(model), target)).toBeLessThan(ROUNDING);
        await model.quantizeHead({ calibration: TEXT });
        const path = join(newFolder(), 'model');
        await model.save(path);
        expect(relativeError(await logitsOf(await LanguageModel.load(path)), target)).toBeLessThan(4 / 254);
      }
    },
  );

  test('load without the prefix of a whole model', async () => {
    const tensors = Object.fromEntries(
      Object.entries(weightsOf('qwen3')).map(([name, tensor]) => [name.replace('model.', ''), tensor]),
    );
    expect(
      relativeError(await logitsOf(await LanguageModel.load(variant('qwen3', {}, { tensors }))), expected.qwen3.data),
    ).toBeLessThan(ROUNDING);
  });

  test.each(['qwen3', 'mistral'])('of %s are quantized when they are included, and stay packed', async (family) => {
    using model = await LanguageModel.load(variant(family));
    await model.quantize({ method: 'gptq', weightBits: 8, include: ['*'], calibration: TEXT });
    expect([...modelOf(model).state.layers.values()].filter((layer) => layer instanceof FloatLayer)).toEqual([]);
    // About 1% from each of sixteen layers.
    expect(relativeError(await logitsOf(model), expected[family].data)).toBeLessThan(0.01 * 16 ** 0.5);
  });
});

describe('a config', () => {
  test.each([
    [{ rope_scaling: { rope_type: 'longrope' } }, 'DQ_UNSUPPORTED', 'rope_scaling.rope_type = "longrope"'],
    [{ rope_scaling: { type: 'dynamic', factor: 2 } }, 'DQ_UNSUPPORTED', 'dynamic'],
    [{ rope_parameters: { partial_rotary_factor: 0.5 } }, 'DQ_UNSUPPORTED', 'partial_rotary_factor'],
    [{ rope_scaling: { type: 'linear' } }, 'DQ_CORRUPT_FILE', 'lacks rope_scaling.factor'],
    [{ final_logit_softcapping: 30 }, 'DQ_UNSUPPORTED', 'final_logit_softcapping'],
    [{ hidden_act: 'relu2' }, 'DQ_UNSUPPORTED', 'hidden_act'],
    [{ layer_types: ['full_attention', 'linear_attention'] }, 'DQ_UNSUPPORTED', 'linear_attention'],
    [{ num_key_value_heads: 3 }, 'DQ_SHAPE_MISMATCH', 'num_key_value_heads'],
    [{ num_key_value_heads: 2 }, 'DQ_SHAPE_MISMATCH', 'k_proj'],
    [{ num_hidden_layers: 1e9 }, 'DQ_CORRUPT_FILE', 'model.layers.2'],
    [{ model_type: 'gemma2' }, 'DQ_UNSUPPORTED', 'llama, mistral, qwen2, qwen3, gpt2'],
    [{ model_type: 'gemma2' }, 'DQ_UNSUPPORTED', 'can still quantize'],
    [{ model_type: 'constructor' }, 'DQ_UNSUPPORTED', 'constructor'],
  ])('with %j is refused', (change, code, words) =>
    expectError(() => LanguageModel.load(variant('llama', change)), code, words),
  );

  test('may hold keys that change nothing', async () => {
    using model = await LanguageModel.load(
      variant('llama', { novelty: [1], pretraining_tp: 2, rope_interleaved: false }),
    );
    expect(relativeError(await logitsOf(model), expected.llama.data)).toBeLessThan(ROUNDING);
  });

  test('of another kind of model is refused', async () => {
    await expectError(() => LanguageModel.load('bundled:dit'), 'DQ_UNSUPPORTED', 'not a language model');
    await expectError(() => Gpt2.load(variant('llama')), 'DQ_UNSUPPORTED', 'this takes gpt2');
  });

  test('that cannot run is still quantized, with a warning', async () => {
    const folder = variant('llama', { clip_qkv: 8 });
    const args = ['quantize', folder, '-o', join(folder, 'out')];
    const { layers, warnings } = await cliJson(args);
    expect([layers.length, warnings]).toEqual([14, [expect.stringContaining('clip_qkv')]]);
    expect((await cliJson([...args, '--calibration-text', TEXT_FILE])).error.code).toBe('DQ_UNSUPPORTED');
  });
});

describe('quantize', () => {
  const files = {
    'tokenizer_config.json': JSON.stringify({
      chat_template: [
        { name: 'tools', template: 'no' },
        { name: 'default', template: '{{ é }}' },
      ],
    }),
    'generation_config.json': '{"eos_token_id": 2}',
  };

  test.each([{ method: 'gptq' }, { method: 'aec-svq', codeBits: 5, vectorLength: 2 }])(
    'of a file gives the layers that a model in memory gets, with %j, and both keep what came with the weights',
    async (layerOptions) => {
      const folder = variant('qwen3', {}, { files });
      const paths = ['streamed', 'saved'].map((name) => join(folder, name));
      const shared = { exclude: ['layers.0.mlp.up_proj'], calibrationTokens: 150 };
      await quantizeFile(folder, paths[0], { layerOptions, calibrationText: TEXT, ...shared });
      using model = await LanguageModel.load(folder);
      await model.quantize({ ...layerOptions, calibration: TEXT, ...shared });
      await model.save(paths[1]);
      const [streamed, saved] = paths.map(decode);
      expect(streamed.tensors).toEqual(saved.tensors);
      expect([streamed.metadata.license, saved.metadata.license]).toEqual(['mit', 'mit']);
      const textOf = (name) => Buffer.from(saved.tensors[name].data).toString();
      expect(['dq.chat_template', 'dq.generation_config'].map(textOf)).toEqual([
        '{{ é }}',
        files['generation_config.json'],
      ]);
      expectSameBits(await (await LanguageModel.load(paths[0])).logits(WINDOW), await model.logits(WINDOW));
    },
  );

  test("holds one block's float layers at a time", async () => {
    const folder = variant('llama');
    const [layers, alive] = [[], []];
    const { pack } = FloatLayer;
    const spy = jest.spyOn(FloatLayer, 'pack').mockImplementation(async (...args) => {
      layers.push(await pack(...args));
      alive.push(layers.filter(({ disposed }) => !disposed).length);
      return layers.at(-1);
    });
    await quantizeFile(folder, join(folder, 'out'), {
      layerOptions: { method: 'orbitquant' },
      calibrationText: TEXT,
      exclude: ['self_attn'],
    });
    spy.mockRestore();
    // Calibration packs the table, and each block's four layers that stay in float. The quality check needs all seven.
    expect(alive.slice(0, 9)).toEqual([1, 1, 2, 3, 4, 1, 2, 3, 4]);
    expect(Math.max(...alive)).toBe(7);
  });

  test('in shards merges into a model that runs', async () => {
    const folder = variant('mistral');
    const flags = [
      '--weight-bits',
      '8',
      '--activation-bits',
      '8',
      '--calibration-text',
      TEXT_FILE,
      '--include',
      'lm_head',
    ];
    const shards = ['0/2', '1/2'].map((shard, index) => [join(folder, `part${index}`), '--shard', shard]);
    await Promise.all(shards.map((shard) => cliJson(['quantize', folder, ...flags, '-o', ...shard])));
    const output = join(folder, 'merged');
    await cliJson(['merge', ...shards.map(([path]) => path), '-o', output]);
    expect(Object.keys(await loadLayers(output))).toHaveLength(15);
    expect(relativeError(await logitsOf(await LanguageModel.load(output)), expected.mistral.data)).toBeLessThan(
      0.01 * 30 ** 0.5,
    );
  });
});

test('the KL divergence is that of the logits, from the API and from eval', async () => {
  const folder = variant('qwen2');
  const output = join(folder, 'out');
  await cliJson(['quantize', folder, '-o', output, '--method', 'orbitquant']);
  const [float, model] = await Promise.all([folder, output].map((source) => LanguageModel.load(source)));
  const logSoftmax = (logits, token) => {
    const row = Float64Array.from(logits.subarray(100 * token, 100 * token + 100));
    const total = Math.log(row.reduce((sum, value) => sum + Math.exp(value), 0));
    return row.map((value) => value - total);
  };
  const [exact, rounded] = await Promise.all([float, model].map(logitsOf));
  let sum = 0;
  for (let token = 0; token < 39; token++) {
    const q = logSoftmax(rounded, token);
    sum += logSoftmax(exact, token).reduce((total, p, id) => total + Math.exp(p) * (p - q[id]), 0);
  }
  const flags = ['--text', TEXT_FILE, '--max-tokens', '40'];
  for (const { klDivergence } of [
    await model.perplexity(WINDOW, { float }),
    await cliJson(['eval', output, '--float', folder, ...flags]),
    await cliJson(['eval', folder, '--method', 'orbitquant', ...flags]),
  ])
    expect(klDivergence / (sum / 39)).toBeCloseTo(1, 4);
  expect((await cliJson(['eval', output, ...flags])).klDivergence).toBeUndefined();
  expect((await cliJson(['eval', output, '--float', output, ...flags])).error.message).toContain(
    'must be a float model',
  );
  await expectError(
    async () => model.perplexity(WINDOW, { float: await Gpt2.load(fixture('gpt2')) }),
    'DQ_INVALID_ARGUMENT',
    'vocabulary',
  );
});

test.each([
  ['qwen3', 'pv-tuning'],
  ['mistral', 'blockwise'],
  ['qwen2', 'distill'],
  ['llama', 'adaround'],
])('tuning %s by %s lowers its held-out loss', async (family, recipe) => {
  using model = await LanguageModel.load(variant(family));
  const text = Array.from(normal([4000]).data, (value) => Math.floor(1e4 * Math.abs(value)) % 100);
  const report = await model.tune({
    text,
    recipe,
    contextLength: 16,
    batchSize: 8,
    iterations: 40,
    quantize: { weightBits: 2, activationBits: 16 },
  });
  expect(report.lossAfter).toBeLessThan(0.95 * report.lossBefore);
  const { klDivergence } = await model.perplexity(text.slice(-400), {
    contextLength: 16,
    float: await LanguageModel.load(variant(family)),
  });
  expect(klDivergence).toBeLessThan(report.lossBefore);
});

describeOnGpus('a table on a GPU', () => {
  test.each([{ method: 'rtn', groupSize: 16 }, { method: 'orbitquant' }, { method: 'aqlm', iterations: 0 }])(
    'stays packed as %j, and gives the logits of the CPU',
    async (options) => {
      using onCpu = await LanguageModel.load(variant('qwen3'));
      await onCpu.quantize({ ...options, activationBits: 16, include: ['embed_tokens'], exclude: ['layers'] });
      using model = await onCpu.to(GPUS.at(-1));
      expect(relativeError(await logitsOf(model), await logitsOf(onCpu))).toBeLessThan(2 ** -16);
    },
  );
});

describeOnGpus('a quantized model on a GPU', () => {
  test.each(GPUS)('runs in 16 bits on %s, and stays as close to float as on the CPU', async (device) => {
    const exact = await logitsOf(await LanguageModel.load(variant('qwen3')));
    using onCpu = await LanguageModel.load(variant('qwen3'));
    await onCpu.quantize({ method: 'orbitquant', weightBits: 6, activationBits: 8 });
    using model = await onCpu.to(device);
    const taken = jest.spyOn(Buffers.prototype, 'take');
    const rows = await decoded(model, 30);
    expect(taken).toHaveBeenCalledWith('attention', expect.anything(), 'bf16');
    taken.mockRestore();
    // Rounding to bf16 adds less than a tenth of the error of 6-bit weights, and errors add in squares.
    const [here, there] = [rows, await decoded(onCpu, 30)].map((own) => relativeError(own, exact.slice(-own.length)));
    expect(here).toBeLessThan(1.1 * there);
  });
});
