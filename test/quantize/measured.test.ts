/** The default, budgets and recipes. */
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { Dit, LanguageModel, loadLayers, QLinear, Tensor, Unet } from '../../lib/index.js';
import { modelOf } from '../../lib/models/faces/face.js';
import { chatPrompt } from '../../lib/models/tasks/language/chat.js';
import { sampleOwnText } from '../../lib/models/tasks/language/own-text.js';
import { checkBudget } from '../../lib/quantize/budget.js';
import { decode, encode, fixture, temporaryFolders, tinyLlama, writeFiles } from '../support/files.js';
import { cli, cliJson } from '../support/processes.js';
import { expectError, normal, product, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const LLAMA = fixture('llama/llama');
const read = (name) => readFileSync(join(LLAMA, name));

async function quantize(model, ...flags) {
  const path = join(newFolder(), 'out.safetensors');
  return { path, ...(await cliJson(['quantize', model, '-o', path, ...flags])) };
}

/** A Llama with wide enough layers for their widths to count. `change` may alter its tensors. */
function wideLlama(change = (tensors) => tensors, files = {}) {
  const scaled = (shape, seed, factor) =>
    Tensor.from(
      normal(shape, seed).data.map((value) => value * factor),
      shape,
    );
  const ones = Tensor.from(Array(128).fill(1));
  const tensors = {
    'model.embed_tokens.weight': scaled([512, 128], 1, 0.15),
    'lm_head.weight': scaled([512, 128], 50, 0.15),
    'model.norm.weight': ones,
  };
  for (const block of [0, 1]) {
    const names = [
      'self_attn.q_proj',
      'self_attn.k_proj',
      'self_attn.v_proj',
      'self_attn.o_proj',
      'mlp.gate_proj',
      'mlp.up_proj',
      'mlp.down_proj',
    ];
    for (const [index, name] of names.entries())
      tensors[`model.layers.${block}.${name}.weight`] = scaled([128, 128], 10 * block + index + 2, 0.03);
    for (const name of ['input_layernorm', 'post_attention_layernorm'])
      tensors[`model.layers.${block}.${name}.weight`] = ones;
  }
  const config = { model_type: 'llama', num_hidden_layers: 2, num_attention_heads: 2, max_position_embeddings: 128 };
  return writeFiles(newFolder(), {
    'model.safetensors': encode(change(tensors)),
    'config.json': JSON.stringify(config),
    'tokenizer.json': read('tokenizer.json'),
    ...files,
  });
}

const WIDE = wideLlama();

describe('sensitivity', () => {
  test("foretells the divergence that rounding one layer's weights, or its activations, gives", async () => {
    using float = await LanguageModel.load(WIDE);
    const { state } = modelOf(float);
    const [calibration, heldOut] = await Promise.all(
      [1, 2].map(async (seed) => (await sampleOwnText(state, 2048, 128, { seed })).flat()),
    );
    using measured = await LanguageModel.load(WIDE);
    const { sensitivities } = await measured.quantize({ calibration });
    const worth = sensitivities.map(({ weights, activations }) => weights + activations);
    expect(worth).toEqual(worth.toSorted((a, b) => b - a));

    for (const { name, weights, activations } of [sensitivities[0], sensitivities[6], sensitivities.at(-1)]) {
      const exclude = sensitivities.map((each) => each.name).filter((other) => other !== name);
      for (const [foretold, widths] of [
        [weights, { weightBits: 4, activationBits: 16 }],
        [activations, { weightBits: 8, activationBits: 4 }],
      ]) {
        using model = await LanguageModel.load(WIDE);
        await model.quantize({ ...widths, exclude, calibration });
        const { klDivergence } = await model.perplexity(heldOut, { float });
        // One bit is a factor of 4, so this misplaces at most a quarter of a bit.
        expect(Math.abs(Math.log2(foretold / klDivergence))).toBeLessThan(0.5);
      }
    }
  });

  test('sends the bits to where they count, and keeps one coding for each input', async () => {
    // With so small a result, the first block's MLP hardly matters.
    const quiet = wideLlama((tensors) => {
      const { data, shape } = tensors['model.layers.0.mlp.down_proj.weight'];
      return {
        ...tensors,
        'model.layers.0.mlp.down_proj.weight': Tensor.from(
          data.map((value) => value / 100),
          shape,
        ),
      };
    });
    const { recipe, layers, quality, path } = await quantize(quiet);
    const widthsOf = (part) =>
      layers.filter(({ name }) => name.includes(part)).map((layer) => `W${layer.weightBits}A${layer.activationBits}`);
    expect(widthsOf('0.mlp')).toEqual(['W3A4', 'W3A4', 'W3A4']);
    expect(
      new Set(layers.filter(({ name }) => /1\.self_attn\.[qkv]/.test(name)).map(({ activationBits }) => activationBits))
        .size,
    ).toBe(1);
    expect(recipe.measured).toBe(true);
    expect(decode(path).tensors['model.embed_tokens.weight'].dtype).toBe('F32');
    expect(quality.klDivergence).toBeLessThan((await quantize(quiet, '--method=orbitquant')).quality.klDivergence / 2);
  });
});

describe('a budget', () => {
  test.each([
    ['90MB', 90e6],
    ['90.9 mb', 90.9e6],
    ['4GiB', 2 ** 32],
    ['1500', 1500],
    [7, 7],
  ])('of %j is %d bytes', (maxSize, bytes) => expect(checkBudget({ maxSize })).toEqual({ bytes }));

  test.each([
    { maxSize: '90 parsecs' },
    { maxSize: '1,5GB' },
    { maxSize: 0 },
    { bits: -1 },
    { bits: 4, maxSize: 9 },
    { bits: 4, weightBits: 4 },
    { bits: 4, method: 'aqlm' },
  ])('of %j is refused', async (options) => {
    using model = await LanguageModel.load(WIDE);
    await expectError(() => model.quantize(options), 'DQ_INVALID_ARGUMENT');
  });

  test.each([
    ['a model that runs', WIDE],
    ['a UNet', fixture('diffusion/ddpm')],
    ['one that does not', writeFiles(newFolder(), { 'model.safetensors': encode(tinyLlama(2, 256)) })],
  ])('for %s is never passed, down to the smallest that its refusal names', async (_, model) => {
    const { error } = await quantize(model, '--max-size=1kB');
    const least = Number(/has (\d+) bytes/.exec(error.message)[1]);
    expect((await quantize(model, `--max-size=${least - 1}`)).error.code).toBe('DQ_INVALID_ARGUMENT');
    for (const size of [least, Math.round(1.3 * least)]) {
      const { path } = await quantize(
        model,
        `--max-size=${size}`,
        ...(model.includes('ddpm') ? ['--calibration-tokens=100'] : []),
      );
      expect(statSync(path).size).toBeLessThanOrEqual(size);
      expect(statSync(path).size).toBeGreaterThan(0.85 * size);
    }
  });

  test('in bits holds for the file that a model in memory saves, table and all', () => {
    const property = fc.asyncProperty(fc.double({ min: 4, max: 9, noNaN: true }), async (bits) => {
      using model = await LanguageModel.load(WIDE);
      await model.quantize({ bits, calibrationTokens: 256 });
      const path = join(newFolder(), 'saved');
      await model.save(path);
      expect((8 * statSync(path).size) / (2 * 512 * 128 + 14 * 128 * 128 + 5 * 128)).toBeLessThanOrEqual(bits);
      expect(Object.keys(model.layers)).toContain('model.embed_tokens');
    });
    return fc.assert(property, { numRuns: 3 });
  });
});

describe('a recipe', () => {
  let first = null;
  beforeAll(async () => {
    first = await quantize(WIDE, '--bits=5', '--exclude=0.mlp.up_proj');
  });
  const expectSameFile = (path) => expect(readFileSync(path).equals(readFileSync(first.path))).toBe(true);

  test('is stored, shown, and gives the same file again without measuring', async () => {
    expect((await cliJson(['inspect', first.path])).recipe).toEqual(first.recipe);
    expect((await cli(['inspect', first.path])).stdout).toContain('Recipe, by measurement:');
    const again = await quantize(WIDE, '--recipe', first.path);
    expect(again.sensitivities).toBeUndefined();
    expectSameFile(again.path);
  });

  test("lets shards make a single run's file", async () => {
    const recipe = join(newFolder(), 'recipe.json');
    const flags = ['--bits=5', '--exclude=0.mlp.up_proj'];
    await cliJson(['quantize', WIDE, '-o', recipe, '--recipe-only', ...flags]);
    // The second shard has no recipe, and measures for itself.
    const shards = [
      await quantize(WIDE, ...flags, '--shard=0/2', '--recipe', recipe),
      await quantize(WIDE, ...flags, '--shard=1/2'),
    ];
    const path = join(newFolder(), 'merged');
    await cliJson(['merge', ...shards.map((shard) => shard.path), '-o', path]);
    expect(shards.flatMap(({ warnings }) => warnings)).toEqual([]);
    expectSameFile(path);
  });

  test('serves a fine-tune, in memory too, and stays with a model that is saved again', async () => {
    const tuned = wideLlama((tensors) => ({ ...tensors, 'model.layers.1.mlp.up_proj.weight': normal([128, 128], 99) }));
    using model = await LanguageModel.load(tuned);
    await model.quantize({ recipe: first.recipe });
    const path = join(newFolder(), 'saved');
    await model.save(path);
    using loaded = await LanguageModel.load(path);
    await loaded.save(path);
    const { recipe, layers } = await cliJson(['inspect', path]);
    const widthsOf = (all) =>
      Object.fromEntries(all.map(({ name, weightBits, activationBits }) => [name, [weightBits, activationBits]]));
    expect([recipe, widthsOf(layers)]).toEqual([first.recipe, widthsOf(first.layers)]);
  });

  test('of another model, or over the budget, is refused', async () => {
    expect((await quantize(LLAMA, '--recipe', first.path)).error).toEqual({
      code: 'DQ_UNMATCHED_KEYS',
      message: expect.stringContaining('layer "lm_head" has the shape [512, 128]'),
    });
    expect((await quantize(WIDE, '--recipe', first.path, '--bits=4')).error.message).toContain("the recipe's file has");
    expect((await quantize(WIDE, '--recipe', LLAMA)).error.message).toContain('holds no recipe');
    using model = await LanguageModel.load(WIDE);
    const recipe = { ...first.recipe, layers: first.recipe.layers.slice(0, -1) };
    await expectError(() => model.quantize({ recipe }), 'DQ_UNMATCHED_KEYS', 'v_proj" is not in the recipe');
  });

  test('of version 1 still opens', async () => {
    const { layers } = await quantize(LLAMA, '--recipe', fixture('recipe-v1.json'));
    const expected = JSON.parse(readFileSync(fixture('recipe-v1.json'), 'utf8')).layers.filter(
      ({ method }) => method !== 'float',
    );
    expect(layers.map(({ name, weightBits }) => [name, weightBits])).toEqual(
      expected.map(({ name, weightBits }) => [name, weightBits]),
    );
  });
});

test('a model that does not run gets safe widths, and the report says why', async () => {
  const report = await quantize(writeFiles(newFolder(), { 'model.safetensors': encode(tinyLlama()) }));
  expect(report).toMatchObject({ whyUnmeasured: 'the model does not run here', recipe: { measured: false } });
  expect(new Set(report.layers.map(({ weightBits, activationBits }) => `W${weightBits}A${activationBits}`))).toEqual(
    new Set(['W4A8']),
  );
  expect(report.quality).toBeUndefined();
});

test("a poor result gets a warning with a remedy, and the file's quality is that of the model in memory", async () => {
  const { quality, warnings } = await quantize('bundled:dit', '--method=rtn', '--weight-bits=2');
  expect(warnings).toEqual([expect.stringMatching(/quality is poor.*leave out the method/)]);
  using model = await Dit.load();
  expect(await model.quantize({ method: 'rtn', weightBits: 2 })).toEqual({ quality, warnings });
});

test("a named method leaves a UNet's shortcuts wide", async () => {
  using model = await Unet.load();
  await model.quantize({ method: 'rtn' });
  const shortcuts = Object.entries(model.layers).filter(([name]) => name.endsWith('conv_shortcut'));
  expect(new Set(shortcuts.map(([, layer]) => `W${layer.weightBits}A${layer.activationBits}`))).toEqual(
    new Set(['W8A16']),
  );
});

describe("a model's own text", () => {
  test('follows its distribution', async () => {
    using model = await LanguageModel.load(WIDE);
    const texts = await sampleOwnText(modelOf(model).state, 4096, 128, { seed: 3 });
    // The mean of -log p over a model's own samples is its entropy. Prompts are not samples, and are left out.
    let surplus = 0;
    for (const ids of texts) {
      const { data } = await model.logits(ids);
      for (let at = 32; at < 127; at++) {
        const row = data.subarray(512 * at, 512 * at + 512);
        const total = row.reduce((sum, logit) => sum + Math.exp(logit), 0);
        surplus += row.reduce((sum, logit) => sum + (Math.exp(logit) / total) * logit, 0) - row[ids[at + 1]];
      }
    }
    // Four standard errors, for logits whose deviation is below 2.
    expect(Math.abs(surplus / (32 * 95))).toBeLessThan(8 / Math.sqrt(32 * 95));
  });

  test('has chat turns by its own template, whatever the date', async () => {
    const template = "{{ strftime_now('%Y') }}<{{ messages[0].content }}>{% if add_generation_prompt %}A:{% endif %}";
    using model = await LanguageModel.load(wideLlama(undefined, { 'chat_template.jinja': template }));
    const { state } = modelOf(model);
    expect(chatPrompt(state, 'Why?')).toBe('1 Jan 2025<Why?>A:');
    const start = (await model.encode('1 Jan 2025<')).join();
    const texts = await sampleOwnText(state, 1024, 128, { seed: 0 });
    expect(texts.filter((ids) => ids.join().startsWith(start))).toHaveLength(2);
  });

  test('serves a method that needs data', async () => {
    expect(Object.values(await loadLayers((await quantize(WIDE, '--method=gptq')).path))[0].method).toBe('gptq');
  });
});

test("compensation undoes a linear distortion of a layer's inputs", async () => {
  const weight = normal([40, 200]);
  const distort = (x) =>
    Tensor.from(
      x.data.map((value, index) => 0.8 * value + 0.2 * x.data[index - (index % 200) + ((index + 1) % 200)]),
      x.shape,
    );
  const [exact, heldOut] = [normal([4000, 200], 2), normal([50, 200], 3)];
  const errorWith = async (compensation) => {
    const options = {
      weightBits: 8,
      activationBits: 16,
      calibration: distort(exact),
      floatCalibration: exact,
      compensation,
    };
    return relativeError(
      (await QLinear.quantize(weight, options)).forwardSync(distort(heldOut)).data,
      product(heldOut, weight),
    );
  };
  expect(await errorWith(0)).toBeCloseTo(0.2 * Math.SQRT2, 1);
  expect(await errorWith(0.5)).toBeCloseTo(0.1 * Math.SQRT2, 1);
  // What is left is the rounding to 8 bits, and the damping of a hundredth.
  expect(await errorWith(1)).toBeLessThan(0.015);
});
