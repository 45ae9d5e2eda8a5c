/** The tiny model and what it should compute come from transformers, in float64; see make_model_fixtures.py. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Gpt2, loadLayers, loadLora, QLinear, Tensor } from '../../lib/index.js';
import { calibrationWindows } from '../../lib/models/tasks/language/windows.js';
import { asTensor, decode, encode, fixture, stored, temporaryFolders, writeFiles } from '../support/files.js';
import { describeOnGpus, GPUS, gpuOf } from '../support/gpus.js';
import { cli, cliJson } from '../support/processes.js';
import { expectError, expectSameBits, normal, relativeError, transposed } from '../support/tensors.js';

const newFolder = temporaryFolders();
const FOLDER = fixture('gpt2');
const {
  tensors: expected,
  metadata: { text: TEXT },
} = decode(join(FOLDER, 'expected.safetensors'));
const IDS = [...expected.ids.data];
const WINDOW = IDS.slice(0, 72);
const WEIGHTS = decode(join(FOLDER, 'model.safetensors')).tensors;
const [CONFIG, TOKENIZER] = ['config.json', 'tokenizer.json'].map((name) => readFileSync(join(FOLDER, name), 'utf8'));

function variant({ config = {}, tensors = WEIGHTS, files = { 'tokenizer.json': TOKENIZER } }) {
  return writeFiles(newFolder(), {
    'model.safetensors': encode(tensors),
    'config.json': JSON.stringify({ ...JSON.parse(CONFIG), ...config }),
    ...files,
  });
}

async function quantized(options) {
  const model = await Gpt2.load(FOLDER);
  await model.quantize(options);
  return model;
}

const logitError = async (model) => relativeError((await model.logits(WINDOW)).toFloat32Array(), expected.logits.data);

describe('in float', () => {
  test('tokens, logits, perplexity and greedy text are those of transformers', async () => {
    using model = await Gpt2.load(FOLDER);
    expect([model.contextLength, model.vocabularySize, model.layers]).toEqual([72, 290, {}]);
    expect(await model.encode(TEXT)).toEqual(IDS);
    expect(model.decode(IDS)).toBe(TEXT);
    // A few roundings in each of some twenty operations.
    expect(await logitError(model)).toBeLessThan(32 * 2 ** -24);
    const score = await model.perplexity(TEXT);
    expect(score).toMatchObject({ tokens: IDS.length, scoredTokens: IDS.length - Math.ceil(IDS.length / 72) });
    expect(score.perplexity / expected.perplexity.data[0]).toBeCloseTo(1, 5);
    expect(await model.generate(IDS.slice(0, 50), { maxTokens: 20 })).toBe(model.decode([...expected.greedy.data]));
  });

  test('a long text gives the same tokens in slices, and calls may overlap', async () => {
    using model = await Gpt2.load(FOLDER);
    expect(await model.encode(TEXT.repeat(100))).toEqual(Array(100).fill(IDS).flat());
    const [a, b] = await Promise.all([model.logits(WINDOW), model.logits(WINDOW), model.perplexity(TEXT)]);
    expectSameBits(a, b);
  });

  test("the hub's bare names, the older tokenizer files and an untied head all load", async () => {
    const tensors = Object.fromEntries(
      Object.entries(WEIGHTS).map(([name, tensor]) => [name.replace('transformer.', ''), tensor]),
    );
    const { vocab, merges } = JSON.parse(TOKENIZER).model;
    const files = {
      'vocab.json': JSON.stringify(vocab),
      'merges.txt': ['#version: 0.2', ...merges.map((pair) => pair.join(' ')), ''].join('\r\n'),
    };
    const head = Tensor.from(
      asTensor(tensors['wte.weight'])
        .toFloat32Array()
        .map((value) => 2 * value),
      [290, 40],
    );
    using model = await Gpt2.load(
      variant({ tensors: { ...tensors, 'lm_head.weight': head }, config: { tie_word_embeddings: false }, files }),
    );
    expect(await model.encode(`${TEXT}<|endoftext|>`)).toEqual([...IDS, 0]);
    expect(
      relativeError(
        (await model.logits(WINDOW)).data,
        expected.logits.data.map((value) => 2 * value),
      ),
    ).toBeLessThan(32 * 2 ** -24);
  });

  test.each([
    [{ config: { model_type: 'llama' } }, 'DQ_UNSUPPORTED', 'llama'],
    [{ config: { activation_function: 'relu' } }, 'DQ_UNSUPPORTED', 'relu'],
    [{ config: { n_layer: 3 } }, 'DQ_CORRUPT_FILE', 'h.2.attn.c_attn'],
    [{ config: { n_layer: 1e9 } }, 'DQ_CORRUPT_FILE', 'h.2.attn.c_attn'],
    [{ config: { n_head: 3 } }, 'DQ_SHAPE_MISMATCH', 'n_head'],
    [{ config: { n_head: 'two' } }, 'DQ_CORRUPT_FILE', 'n_head'],
    [{ tensors: { ...WEIGHTS, 'transformer.ln_f.bias': normal([41]) } }, 'DQ_SHAPE_MISMATCH', 'ln_f.bias'],
    [
      { tensors: { ...WEIGHTS, 'transformer.ln_f.bias': Tensor.from(Array(40).fill(Number.NaN)) } },
      'DQ_NON_FINITE',
      'ln_f.bias',
    ],
  ])('a bad model is named, case %#', (change, code, words) =>
    expectError(() => Gpt2.load(variant(change)), code, words),
  );

  test.each([
    [(model) => model.logits([]), 'DQ_INVALID_ARGUMENT', '1 to 72'],
    [(model) => model.logits(IDS), 'DQ_INVALID_ARGUMENT', '1 to 72'],
    [(model) => model.logits([1, 290]), 'DQ_INVALID_ARGUMENT', 'token 1'],
    [(model) => model.generate(WINDOW), 'DQ_INVALID_ARGUMENT', 'context'],
    [(model) => model.perplexity('A'), 'DQ_INVALID_ARGUMENT', 'at least 2'],
    [(model) => model.perplexity(TEXT, { contextLength: 73 }), 'DQ_INVALID_ARGUMENT', 'contextLength'],
    [(model) => model.perplexity(TEXT, { signal: AbortSignal.abort() }), 'DQ_ABORTED', ''],
    [(model) => model.quantize({ method: 'gptq', calibrationTokens: 0 }), 'DQ_INVALID_ARGUMENT', 'needs calibration'],
    [(model) => model.quantize({ method: 'gptq', calibration: '' }), 'DQ_EMPTY_CALIBRATION', ''],
    [(model) => model.quantize({ exclude: ['h'] }), 'DQ_NO_LAYERS', ''],
    [(model) => model.quantize({ width: 4 }), 'DQ_UNKNOWN_OPTION', 'width'],
    [(model) => model.dispose() ?? model.logits(WINDOW), 'DQ_DISPOSED', 'model'],
  ])('a bad call is named, case %#', (call, code, words) =>
    expectError(async () => call(await Gpt2.load(FOLDER)), code, words),
  );

  test('without a tokenizer it takes token ids, or a tokenizer from elsewhere', async () => {
    const folder = variant({ files: {} });
    using model = await Gpt2.load(folder);
    await expectError(() => model.encode(TEXT), 'DQ_NOT_FOUND', 'tokenizer');
    expect((await model.perplexity(IDS)).tokens).toBe(IDS.length);
    expect(await (await Gpt2.load(folder, { tokenizer: join(FOLDER, 'tokenizer.json') })).encode(TEXT)).toEqual(IDS);
  });
});

describe('quantized', () => {
  test.each(['rtn', 'gptq', 'orbitquant', 'svdquant', 'permuquant', 'robuq'])(
    'by %s, it stays near, and a saved copy gives the same bits',
    async (method) => {
      using model = await quantized({
        method,
        weightBits: 8,
        activationBits: 8,
        calibration: TEXT,
        exclude: ['h.1.mlp.c_fc'],
      });
      expect(Object.values(model.layers).map((layer) => layer.method)).toEqual(Array(7).fill(method));
      // About 1% from each operand of each of seven layers.
      expect(await logitError(model)).toBeLessThan(0.01 * 14 ** 0.5);
      const path = join(newFolder(), 'gpt2.safetensors');
      await model.save(path);
      using copy = await Gpt2.load(path);
      expectSameBits(await copy.logits(TEXT.slice(0, 60)), await model.logits(TEXT.slice(0, 60)));
    },
  );

  test('the first layer is calibrated on the normed embeddings, and later ones on what quantized layers give', async () => {
    const options = { method: 'gptq', weightBits: 3, calibration: WINDOW };
    const [all, late] = [await quantized(options), await quantized({ ...options, exclude: ['h.0'] })];
    const [tokens, positions, gain, bias] = ['wte.weight', 'wpe.weight', 'h.0.ln_1.weight', 'h.0.ln_1.bias'].map(
      (name) => asTensor(WEIGHTS[`transformer.${name}`]).toFloat32Array(),
    );
    const inputs = WINDOW.flatMap((id, position) => {
      const row = Array.from({ length: 40 }, (_, at) => tokens[40 * id + at] + positions[40 * position + at]);
      const mean = row.reduce((a, b) => a + b) / 40;
      const deviation = Math.sqrt(row.reduce((sum, value) => sum + (value - mean) ** 2, 0) / 40 + 1e-5);
      return row.map((value, at) => ((value - mean) / deviation) * gain[at] + bias[at]);
    });
    const weight = transposed(asTensor(WEIGHTS['transformer.h.0.attn.c_attn.weight']));
    const alone = await QLinear.quantize(weight, { ...options, calibration: Tensor.from(inputs, [72, 40]) });
    const codesOf = async (layer) => (await stored(layer)).codes;
    expect(await codesOf(all.layers['transformer.h.0.attn.c_attn'])).toEqual(await codesOf(alone));
    expect(await codesOf(all.layers['transformer.h.1.attn.c_attn'])).not.toEqual(
      await codesOf(late.layers['transformer.h.1.attn.c_attn']),
    );
    expect(await logitError(all)).toBeLessThan(
      await logitError(await quantized({ method: 'rtn', weightBits: 3, activationBits: 16 })),
    );
  });

  test('calibration windows are spread over the text', () => {
    const ids = [...Array(100).keys()];
    expect(calibrationWindows(ids, 10, 4)).toEqual([
      [0, 1, 2, 3],
      [34, 35, 36, 37],
      [68, 69],
    ]);
    expect(calibrationWindows(ids, 1000, 30).flat()).toEqual(ids);
  });

  test('an abort leaves the model in float', async () => {
    using model = await Gpt2.load(FOLDER);
    const controller = new AbortController();
    await expectError(
      () =>
        model.quantize({ signal: controller.signal, onProgress: (fraction) => fraction > 0.5 && controller.abort() }),
      'DQ_ABORTED',
    );
    expect(model.layers).toEqual({});
  });

  test('a LoRA on its layers changes the model as merging it into the weights does', async () => {
    const merged = { ...WEIGHTS };
    for (const [name, update] of Object.entries(decode(fixture('lora/peft.expected.safetensors')).tensors)) {
      const added = transposed(asTensor(update)).data;
      merged[`${name}.weight`] = Tensor.from(
        asTensor(WEIGHTS[`${name}.weight`])
          .toFloat32Array()
          .map((value, at) => value + added[at]),
        [40, 40],
      );
    }
    const target = (await (await Gpt2.load(variant({ tensors: merged }))).logits(WINDOW)).data;
    using model = await quantized({ method: 'rtn', weightBits: 8, activationBits: 16 });
    const before = relativeError((await model.logits(WINDOW)).data, target);
    await loadLora(fixture('lora/peft'), model.layers);
    expect(relativeError((await model.logits(WINDOW)).data, target)).toBeLessThan(before / 10);
  });
});

describe('eval', () => {
  const textFile = (content) => join(writeFiles(newFolder(), { 'text.txt': content }), 'text.txt');
  const clean = textFile(TEXT);

  test('prints the perplexity and the speed of a float model', async () => {
    const result = await cliJson(['eval', FOLDER, '--text', clean]);
    expect(result).toMatchObject({ method: 'float', tokens: IDS.length, quantizedLayers: 0 });
    expect(result.perplexity / expected.perplexity.data[0]).toBeCloseTo(1, 5);
    expect(result.tokensPerSecond).toBeGreaterThan(0);
    const { stdout, status } = await cli([
      'eval',
      FOLDER,
      '--text',
      clean,
      '--max-tokens',
      '50',
      '--context-length',
      '20',
      '--method',
      'robuq',
    ]);
    expect([status, stdout]).toEqual([
      0,
      expect.stringMatching(/over 50 tokens, in windows of 20\n.*tokens\/s\n.*robuq W1.58A4 r16/),
    ]);
  });

  test('scores a byte-order mark, CRLF and UTF-16 as it does clean text', async () => {
    const windows = TEXT.replaceAll('\n', '\r\n');
    const utf16 = (text) => Buffer.from(text, 'utf16le');
    const forms = [
      TEXT,
      `\ufeff${TEXT}`,
      windows,
      utf16(`\ufeff${windows}`),
      utf16(`\ufeff${TEXT}`).swap16(),
      utf16(TEXT),
    ];
    const results = await Promise.all(
      forms
        .map(textFile)
        .map((path) => cliJson(['eval', FOLDER, '--text', path, '--method', 'gptq', '--calibration-text', path])),
    );
    expect(new Set(results.map(({ perplexity }) => perplexity))).toEqual(new Set([expect.any(Number)]));
  });

  test.each([
    [['--activation-bits', '8'], []],
    [
      ['--method', 'svdquant', '--rank', '4', '--exclude', 'h.0.attn'],
      ['--calibration-text', clean, '--calibration-tokens', '100'],
    ],
  ])('gives one figure for %j on the fly and from the file that quantize writes', async (method, calibration) => {
    const output = join(newFolder(), 'gpt2.safetensors');
    const { layers } = await cliJson(['quantize', FOLDER, '-o', output, ...method, ...calibration]);
    const [saved, live] = await Promise.all(
      [[output], [FOLDER, ...method, ...calibration]].map((model) => cliJson(['eval', ...model, '--text', clean])),
    );
    expect(saved).toMatchObject({ perplexity: live.perplexity, method: live.method, quantizedLayers: layers.length });
    expect(Object.keys(await loadLayers(output))).toEqual(layers.map(({ name }) => name));
  });

  test('quantize goes on without a damaged tokenizer, and says so', async () => {
    const { warnings } = await cliJson([
      'quantize',
      variant({ files: { 'tokenizer.json': '{' } }),
      '-o',
      join(newFolder(), 'out'),
    ]);
    expect(warnings).toEqual([expect.stringContaining('tokenizer.json')]);
  });

  test('runs a file whose embeddings were quantized too', async () => {
    const output = join(newFolder(), 'gpt2.safetensors');
    await cliJson([
      'quantize',
      FOLDER,
      '-o',
      output,
      '--include',
      '*',
      '--weight-bits',
      '8',
      '--activation-bits',
      '16',
    ]);
    expect(await logitError(await Gpt2.load(output))).toBeLessThan(0.01 * 11 ** 0.5);
  });

  test.each([
    [['--text', textFile('')], 'DQ_INVALID_ARGUMENT', 'at least 2'],
    [['--text', textFile(Buffer.from([0x41, 0xe9, 0x20]))], 'DQ_CORRUPT_FILE', 'UTF-8'],
    [['--text', textFile('ab\0c')], 'DQ_WRONG_FORMAT', 'zero bytes'],
    [['--text', join(FOLDER, 'absent.txt')], 'DQ_NOT_FOUND', 'absent.txt'],
    [['--text', clean, '--max-tokens', '1'], 'DQ_INVALID_ARGUMENT', '--max-tokens'],
    [
      ['--text', clean, '--method', 'permuquant', '--calibration-tokens', '0'],
      'DQ_INVALID_ARGUMENT',
      'needs calibration',
    ],
    [['--text', clean, '--method', 'gptq', '--calibration-text', textFile('')], 'DQ_EMPTY_CALIBRATION', 'no tokens'],
    [['--text', clean, '--max-size', '5'], 'DQ_INVALID_ARGUMENT', 'smallest file'],
    [[], 'DQ_INVALID_ARGUMENT', '--text'],
  ])('names bad input, case %#', async (flags, code, words) => {
    expect((await cliJson(['eval', FOLDER, ...flags])).error).toEqual({
      code,
      message: expect.stringContaining(words),
    });
  });
});

describeOnGpus('on the test device', () => {
  test.each(GPUS)('logits, perplexity and greedy text are those of transformers, on %s', async (device) => {
    using model = await (await Gpt2.load(FOLDER)).to(device);
    expect([model.device, (await model.logits([1])).device]).toEqual([device, device]);
    expect(await logitError(model)).toBeLessThan(32 * 2 ** -24);
    expect((await model.perplexity(TEXT)).perplexity / expected.perplexity.data[0]).toBeCloseTo(1, 5);
    expect(await model.generate(IDS.slice(0, 50), { maxTokens: 20 })).toBe(model.decode([...expected.greedy.data]));
  });

  test.each([
    ['89', { activationBits: 16 }],
    ['75', { method: 'svdquant', rank: 4, groupSize: 16, activationBits: 16 }],
    ['120', { method: 'rtn', format: 'nvfp4', activationBits: 16 }],
  ])('with weights quantized it gives the logits of the CPU, as sm_%s with %j', async (generation, options) => {
    using onCpu = await quantized(options);
    using model = await onCpu.to(gpuOf(generation));
    const logits = (await model.logits(WINDOW)).toFloat32Array();
    expect(relativeError(logits, (await onCpu.logits(WINDOW)).data)).toBeLessThan(64 * 2 ** -24);
  });

  test.each([
    ['89', {}],
    ['86', { method: 'svdquant', rank: 4 }],
    ['120', { method: 'svdquant', rank: 4, format: 'nvfp4' }],
  ])('at W4A4 it scores as on the CPU, and saves the same file, as sm_%s with %j', async (generation, options) => {
    using onCpu = await quantized(options);
    using model = await onCpu.to(gpuOf(generation));
    // Rounding may move a few codes in later layers, which is far less than quantizing moves.
    const [here, there] = [await model.perplexity(TEXT), await onCpu.perplexity(TEXT)];
    expect(here.perplexity / there.perplexity).toBeCloseTo(1, 2);
    const paths = ['gpu', 'cpu'].map((name) => join(newFolder(), name));
    await Promise.all([model.save(paths[0]), onCpu.save(paths[1])]);
    expect(readFileSync(paths[0]).equals(readFileSync(paths[1]))).toBe(true);
    using back = await model.to('cpu');
    expectSameBits(await back.logits(WINDOW), await onCpu.logits(WINDOW));
  });

  test('quantizing belongs on the CPU, and a disposed model refuses', async () => {
    const model = await (await Gpt2.load(FOLDER)).to('cuda');
    await expectError(() => model.quantize(), 'DQ_DEVICE_MISMATCH', 'to("cpu")');
    const running = model.perplexity(TEXT);
    model.dispose();
    await expectError(() => running, 'DQ_DISPOSED');
  });

  test('eval scores on it, and claims no speed', async () => {
    const folder = writeFiles(newFolder(), { 'text.txt': TEXT });
    const score = await cliJson(['eval', FOLDER, '--text', join(folder, 'text.txt'), '--device', 'cuda']);
    expect(score.perplexity / expected.perplexity.data[0]).toBeCloseTo(1, 5);
    expect([score.device, score.tokensPerSecond]).toEqual(['cuda', undefined]);
  });
});

describe('the output head', () => {
  test.each([true, false])('is quantized, saved and tuned around, with tie_word_embeddings %s', async (tied) => {
    const tensors = tied ? WEIGHTS : { ...WEIGHTS, 'lm_head.weight': WEIGHTS['transformer.wte.weight'] };
    const folder = variant({ config: { tie_word_embeddings: tied }, tensors });
    const [model, path] = [await Gpt2.load(folder), join(newFolder(), 'model')];
    await model.quantizeHead();
    // A weight moves by at most 1/254 of its group's largest, which is within four deviations.
    expect(await logitError(model)).toBeGreaterThan(2 ** -12);
    expect(await logitError(model)).toBeLessThan(4 / 254);
    await expectError(() => model.quantizeHead(), 'DQ_NO_LAYERS', 'already');
    await model.quantize();
    await model.tune({ text: IDS, teacher: await Gpt2.load(folder), contextLength: 16, iterations: 2 });
    await model.save(path);
    expectSameBits(await (await Gpt2.load(path)).logits(WINDOW), await model.logits(WINDOW));
    expect(
      Object.keys(decode(path).tensors)
        .filter((name) => name.startsWith('lm_head'))
        .sort(),
    ).toEqual(['lm_head.codes', 'lm_head.scales']);
  });

  test('is nearer to the float one with a text to calibrate on', async () => {
    const errorWith = async (calibration) => {
      const model = await Gpt2.load(FOLDER);
      await model.quantizeHead({ weightBits: 4, calibration });
      return logitError(model);
    };
    expect(await errorWith(IDS.slice(72))).toBeLessThan(await errorWith(undefined));
  });

  test('refuses a width that it does not have', async () => {
    await expectError(
      async () => (await Gpt2.load(FOLDER)).quantizeHead({ weightBits: 9 }),
      'DQ_INVALID_ARGUMENT',
      'weightBits',
    );
  });
});

test.each([
  ['DQ_ABORTED', (_, controller) => controller.abort()],
  ['DQ_DISPOSED', (model) => model.dispose()],
])('generation ends midway with %s', async (code, interfere) => {
  const [model, controller] = [await Gpt2.load(FOLDER), new AbortController()];
  const generating = model.generate(IDS.slice(0, 2), { maxTokens: 70, signal: controller.signal });
  await model.generate([0], { maxTokens: 2 });
  interfere(model, controller);
  await expectError(() => generating, code);
});
