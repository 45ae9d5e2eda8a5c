/** The gguf package wrote the fixtures, and the ids are llama.cpp's; see make_gguf_fixtures.py. */
import { createHash } from 'node:crypto';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { readGgufText } from '../../lib/checkpoint/sources/gguf/tokenizer.js';
import { GgufValues } from '../../lib/checkpoint/sources/gguf/values.js';
import { callNative } from '../../lib/core/native.js';
import { info, LanguageModel, loadLayers, loadTensors, saveLayers, Tensor } from '../../lib/index.js';
import { Tokenizer } from '../../lib/models/tasks/language/tokenizer.js';
import { asTensor, decode, fixture, readLayer, temporaryFolders, writeFiles } from '../support/files.js';
import { decodeGguf, encodeGguf, text, u32, u64, writeGguf } from '../support/gguf.js';
import { GPUS } from '../support/gpus.js';
import { cliJson } from '../support/processes.js';
import { bytes, expectError, expectSameBits, normal, product, relativeError, transposed } from '../support/tensors.js';

const newFolder = temporaryFolders();
const { digests, sample, byteLevel, sentencePiece } = JSON.parse(readFileSync(fixture('gguf/expected.json'), 'utf8'));
const TYPES = Object.keys(digests).filter((name) => name !== 'conv');
const { tensors: LOGITS } = decode(fixture('llama/expected.safetensors'));
const WINDOW = [...LOGITS.ids.data].slice(0, 40);
/** Weights and tokens at 8 bits each have an error of 0.005, and the worst path has seven such layers in a row. */
const EIGHT_BITS = 7 * Math.SQRT2 * 0.005;
const PARTS = [1, 2].map((part) => `llama-0000${part}-of-00002.gguf`);

const digestOf = ({ data }) =>
  createHash('sha256')
    .update(bytes(data.map((value) => value + 0)))
    .digest('hex');

describe('each type of block', () => {
  /** The fixture's rows many times over, which fills several panels. */
  const tall = () => {
    const own = Object.entries(decodeGguf('types').tensors).filter(([name]) => /blocks.*weight/.test(name));
    const tensors = own.map(([name, { dtype, data }]) => [
      name,
      { dtype, shape: [135, 512], data: Buffer.concat(Array(27).fill(data)) },
    ]);
    return writeGguf(newFolder(), undefined, { tensors: Object.fromEntries(tensors) });
  };

  test("has the weights of the gguf package's dequantizer, with its codes kept", async () => {
    const layers = await loadLayers(fixture('gguf/types.gguf'));
    expect(
      Object.fromEntries(TYPES.map((type) => [type, digestOf(layers[`double_blocks.${type}`].dequantize())])),
    ).toEqual(Object.fromEntries(TYPES.map((type) => [type, digests[type]])));
    for (const type of TYPES) expect(layers[`double_blocks.${type}`].weightBits).toBe(Number(/\d/.exec(type)[0]));
    expect([...layers['double_blocks.Q4_0'].forwardSync(Tensor.zeros([1, 512])).data]).toEqual([0, 1, 2, 3, 4]);
    const { 'conv.weight': filters, ...others } = await loadTensors(fixture('gguf/types.gguf'));
    expect([filters.shape, digestOf(filters), others]).toEqual([[16, 16, 3, 3], digests.conv, {}]);
  });

  test.each(info().supportedIsas)('runs on the integer kernels of %s, with the same bits in any batch', async (isa) => {
    callNative((addon) => addon.selectIsa(isa));
    const loading = [8, 16].map((activationBits) => loadLayers(tall(), { activationBits }));
    const [layers, exact] = await Promise.all(loading).finally(() =>
      callNative((addon) => addon.selectIsa(info().supportedIsas.at(-1))),
    );
    const x = normal([13, 512]);
    for (const [name, layer] of Object.entries(layers)) {
      const expected = product(x, layer.dequantize());
      const all = layer.forwardSync(x).data;
      expect(layer.describeKernel(13)).toContain(`${isa} grouped int8 GEMM`);
      if (isa !== 'portable') expect(layer.describeKernel(1)).toContain('int8 GEMV');
      // 8-bit steps of a group's largest value, which is some 2.4 deviations, leave 2.4 / 127 / sqrt(12).
      expect(relativeError(all, expected)).toBeLessThan(0.008);
      const one = Tensor.from(x.data.slice(0, 512), [1, 512]);
      expect(layer.forwardSync(one).data).toEqual(all.slice(0, 135));
      expect(relativeError(exact[name].forwardSync(x).data, expected)).toBeLessThan(2e-6);
      expect(relativeError(exact[name].forwardSync(one).data, expected.slice(0, 135))).toBeLessThan(2e-6);
    }
  });

  (GPUS.length > 0 ? test : test.skip)('runs on a GPU', async () => {
    const [device] = GPUS;
    const x = normal([3, 512]);
    for (const layer of Object.values(await loadLayers(fixture('gguf/types.gguf')))) {
      using copy = await layer.to(device);
      const actual = (await copy.forward(await x.to(device))).toFloat32Array();
      expect(relativeError(actual, layer.forwardSync(x).data)).toBeLessThan(1e-5);
    }
  });

  test('is saved whole, as version 2 only where it has offsets', async () => {
    const layers = await loadLayers(fixture('gguf/types.gguf'));
    for (const type of TYPES) {
      const path = join(newFolder(), 'layer');
      await saveLayers(path, { layer: layers[`double_blocks.${type}`] });
      expect(decode(path).metadata['dq.format_version']).toBe(readLayer(path, 'layer').offsets ? '2' : '1');
      expect(digestOf((await loadLayers(path)).layer.dequantize())).toBe(digests[type]);
    }
    expect(digestOf((await loadLayers(fixture('format-v2.safetensors'))).layer.dequantize())).toBe(digests.Q4_K);
  });
});

describe('a language model', () => {
  const logitsOf = async (source) => (await (await LanguageModel.load(source)).logits(WINDOW)).data;
  const copied = (names) =>
    writeFiles(
      newFolder(),
      Object.fromEntries(Object.entries(names).map(([to, from]) => [to, readFileSync(fixture(`gguf/${from}`))])),
    );

  test("has transformers' logits, from any of its parts, its folder, or a file with no extension", async () => {
    const folder = copied({ [PARTS[0]]: PARTS[0], [PARTS[1]]: PARTS[1] });
    for (const source of [folder, join(folder, PARTS[1])])
      expect(relativeError(await logitsOf(source), LOGITS['llama3 scaling'].data)).toBeLessThan(64 * 2 ** -24);
    expect(relativeError(await logitsOf(join(copied({ blob: 'qwen3.gguf' }), 'blob')), LOGITS.qwen3.data)).toBeLessThan(
      EIGHT_BITS,
    );
  });

  test('may be GPT-2, whose matrices llama.cpp transposes', async () => {
    const parts = { wte: 'token_embd', wpe: 'position_embd', ln_f: 'output_norm', ln_1: 'attn_norm', ln_2: 'ffn_norm' };
    Object.assign(parts, {
      'attn.c_attn': 'attn_qkv',
      'attn.c_proj': 'attn_output',
      'mlp.c_fc': 'ffn_up',
      'mlp.c_proj': 'ffn_down',
    });
    const tensors = Object.entries(decode(fixture('gpt2/model.safetensors')).tensors).map(([name, stored]) => {
      const [, block, part, role] = /^transformer\.(?:h\.(\d+)\.)?(.*)\.(\w+)$/.exec(name);
      const own = Tensor.from(asTensor(stored).toFloat32Array(), stored.shape);
      const { shape, data } = block && own.shape.length === 2 ? transposed(own) : own;
      return [`${block ? `blk.${block}.` : ''}${parts[part]}.${role}`, { dtype: 'F32', shape, data }];
    });
    const sizes = {
      embedding_length: 40,
      block_count: 2,
      context_length: 72,
      'attention.head_count': 2,
      'attention.layer_norm_epsilon': 1e-5,
    };
    const values = Object.fromEntries(Object.entries(sizes).map(([key, value]) => [`gpt2.${key}`, value]));
    const path = writeGguf(newFolder(), undefined, {
      values: { ...values, 'general.architecture': 'gpt2' },
      tensors: Object.fromEntries(tensors),
    });
    expect(await logitsOf(path)).toEqual(await logitsOf(fixture('gpt2')));
  });

  test('chats by its own template, and ends at its own token', async () => {
    using model = await LanguageModel.load(fixture('gguf/qwen3.gguf'));
    const onFinish = jest.fn();
    await model.generate([{ role: 'user', content: 'the' }], { maxTokens: 1, onFinish });
    expect(onFinish.mock.calls[0][0].promptTokens).toBe((await model.encode('the</s>')).length);
    const last = (await model.logits([1, 9])).data.slice(-100);
    const ending = writeGguf(newFolder(), 'qwen3', {
      values: { 'tokenizer.ggml.eot_token_id': last.indexOf(Math.max(...last)) },
    });
    expect(await (await LanguageModel.load(ending)).generate([1, 9])).toBe('');
  });

  test('is listed, scored and converted as it is by the commands, and quantized anew if they are given a method', async () => {
    const source = fixture('gguf/qwen3.gguf');
    const cwd = writeFiles(newFolder(), { text: 'The tokens in a batch share a panel.' });
    const methodsOf = ({ layers }) => [...new Set(layers.map(({ method }) => method))];
    const listed = await cliJson(['inspect', source]);
    expect([listed.format, methodsOf(listed), listed.config.model_type]).toEqual(['gguf', ['gguf-q8_0'], 'qwen3']);
    expect((await cliJson(['quantize', source, '-o', 'same'], { cwd })).importedFrom).toBe('gguf');
    expect(await logitsOf(join(cwd, 'same'))).toEqual(await logitsOf(source));
    const scored = await cliJson(['eval', source, '--text', 'text', '--float', fixture('llama/qwen3')], { cwd });
    expect(scored.klDivergence).toBeLessThan(0.001);

    const anew = await cliJson(
      ['quantize', source, '-o', 'anew', '--method', 'rtn', '--weight-bits', '8', '--activation-bits', '16'],
      { cwd },
    );
    expect([methodsOf(anew), anew.layers.length]).toEqual([['rtn'], 14]);
    using model = await LanguageModel.load(source);
    await model.quantize({ method: 'rtn', weightBits: 8, activationBits: 16 });
    const name = 'model.layers.1.self_attn.q_proj';
    expectSameBits(model.layers[name].dequantize(), (await loadLayers(join(cwd, 'anew')))[name].dequantize());
    for (const logits of [await logitsOf(join(cwd, 'anew')), (await model.logits(WINDOW)).data])
      expect(relativeError(logits, LOGITS.qwen3.data)).toBeLessThan(EIGHT_BITS);
  });

  test.each([
    [{ values: { 'qwen3.block_count': undefined } }, 'DQ_CORRUPT_FILE', 'qwen3.block_count'],
    [{ values: { 'qwen3.rope.dimension_count': 8 } }, 'DQ_UNSUPPORTED', 'partial_rotary_factor'],
    [
      { values: { 'qwen3.rope.scaling.type': 'longrope', 'qwen3.rope.scaling.factor': 2 } },
      'DQ_UNSUPPORTED',
      'longrope',
    ],
    [{ values: { 'general.architecture': 'gemma3' } }, 'DQ_UNSUPPORTED', 'gemma3'],
    [
      { tensors: { 'blk.0.ffn_gate_inp.weight': { dtype: 'F32', shape: [1], data: Float32Array.of(1) } } },
      'DQ_UNSUPPORTED',
      'ffn_gate_inp',
    ],
    [{ tensors: { extra: { dtype: 16, shape: [256], data: Buffer.alloc(66) } } }, 'DQ_UNSUPPORTED', 'IQ2_XXS'],
    [{ tensors: { extra: { dtype: 77, shape: [256], data: Buffer.alloc(66) } } }, 'DQ_UNSUPPORTED', 'number 77'],
    [
      { tensors: { extra: { dtype: 'Q4_K', shape: [2, 128], data: Buffer.alloc(144) } } },
      'DQ_CORRUPT_FILE',
      'whole blocks',
    ],
    [
      { tensors: { 'output.weight': { dtype: 'Q8_0', shape: [100, 32], data: Buffer.alloc(3400, 255) } } },
      'DQ_INVALID_LAYER',
      'lm_head',
    ],
    [{ values: { 'tokenizer.ggml.model': 't5' } }, 'DQ_UNSUPPORTED', 't5'],
    [{ values: { 'tokenizer.ggml.model': 'gpt2', 'tokenizer.ggml.pre': 'chameleon' } }, 'DQ_UNSUPPORTED', 'chameleon'],
    [{ values: { 'tokenizer.ggml.tokens': [1, 2] } }, 'DQ_CORRUPT_FILE', 'tokenizer.ggml.tokens'],
    [{ values: { 'tokenizer.ggml.bos_token_id': 100 } }, 'DQ_CORRUPT_FILE', 'bos_token_id'],
    [{ values: { 'general.alignment': 24 } }, 'DQ_CORRUPT_FILE', 'alignment'],
  ])('is refused by name for %j', async (change, code, words) => {
    await expectError(() => LanguageModel.load(writeGguf(newFolder(), 'qwen3', change)), code, words);
  });

  test('with an unknown pre-tokenizer runs on a tokenizer that is named', async () => {
    const path = writeGguf(newFolder(), 'qwen3', {
      values: { 'tokenizer.ggml.model': 'gpt2', 'tokenizer.ggml.pre': 'new' },
    });
    using model = await LanguageModel.load(path, { tokenizer: fixture('llama/llama/tokenizer.json') });
    expect(await model.encode('A kernel')).toEqual(WINDOW.slice(0, (await model.encode('A kernel')).length));
  });

  test('names a part that is missing, renamed or in the wrong place, and the choice in a folder', async () => {
    await expectError(() => LanguageModel.load(copied({ [PARTS[0]]: PARTS[0] })), 'DQ_NOT_FOUND', PARTS[1]);
    await expectError(() => LanguageModel.load(copied({ 'model.gguf': PARTS[0] })), 'DQ_NOT_FOUND', 'in 2 files');
    const twice = copied({ [PARTS[0]]: PARTS[0], [PARTS[1]]: PARTS[0] });
    await expectError(() => LanguageModel.load(twice), 'DQ_CORRUPT_FILE', PARTS[1]);
    copyFileSync(fixture('gguf/qwen3.gguf'), join(twice, 'other.gguf'));
    await expectError(() => LanguageModel.load(twice), 'DQ_INVALID_ARGUMENT', 'other.gguf');
  });
});

describe("the tokenizer gives llama.cpp's ids", () => {
  const tokenizerOf = (name, change = {}) =>
    new Tokenizer(
      readGgufText(new GgufValues(new Map(Object.entries({ ...decodeGguf(name).values, ...change }))), 'tokenizer'),
    );
  const options = { limit: Infinity, addsStart: true };

  test.each(Object.keys(byteLevel))('with the pre-tokenizer %s', async (name) => {
    const tokenizer = tokenizerOf('byte-level', { 'tokenizer.ggml.pre': name });
    expect(await tokenizer.encode(sample, options)).toEqual(byteLevel[name]);
    expect(tokenizer.decode(byteLevel[name].slice(tokenizer.start.length))).toBe(sample);
  });

  test('with SentencePiece', async () => {
    const tokenizer = tokenizerOf('sentencepiece');
    expect(await tokenizer.encode(sample, options)).toEqual(sentencePiece);
    expect(tokenizer.decode(sentencePiece.slice(1))).toContain('  Größe 日本語 ٣٤ 🙂 ');
  });
});

describe('a damaged file', () => {
  const load = (content) => loadLayers(join(writeFiles(newFolder(), { 'model.gguf': content }), 'model.gguf'));
  const head = (tensors, keys, ...rest) =>
    Buffer.concat([Buffer.from('GGUF'), u32(3), u64(tensors), u64(keys), ...rest]);
  const entry = (name, offset) => [text(name), u32(1), u64(16), u32(0), u64(offset)];

  test.each([
    ['of version 1', Buffer.concat([Buffer.from('GGUF'), u32(1)]), 'DQ_UNSUPPORTED', 'version 1'],
    ['that is big-endian', Buffer.concat([Buffer.from('GGUF'), u32(3 << 24)]), 'DQ_UNSUPPORTED', 'big-endian'],
    ['with 2^40 tensors', head(2 ** 40, 0), 'DQ_LIMIT_EXCEEDED', 'tensors'],
    ['with a key of 2^60 bytes', head(0, 1, u64(2 ** 60)), 'DQ_TRUNCATED_FILE', 'header'],
    ['with a list of 2^40', head(0, 1, text('a'), u32(9), u32(0), u64(2 ** 40)), 'DQ_LIMIT_EXCEEDED', 'values'],
    ['with deep lists', encodeGguf({ values: { a: [[[[[1]]]]] } }), 'DQ_LIMIT_EXCEEDED', 'levels'],
    ['with a value of no type', head(0, 1, text('a'), u32(13)), 'DQ_CORRUPT_FILE', 'type 13'],
    [
      'with a tensor twice',
      head(2, 0, ...entry('a', 0), ...entry('a', 64), Buffer.alloc(200)),
      'DQ_CORRUPT_FILE',
      'twice',
    ],
    [
      'whose tensors overlap',
      head(2, 0, ...entry('a', 0), ...entry('b', 32), Buffer.alloc(200)),
      'DQ_CORRUPT_FILE',
      'overlaps',
    ],
    ['that is cut short', readFileSync(fixture('gguf/qwen3.gguf')).subarray(0, -100), 'DQ_TRUNCATED_FILE', 'tensor'],
  ])('%s is refused', (_, content, code, words) => expectError(() => load(content), code, words));

  test('is refused with a code, or loads and runs, whatever bytes or keys change', async () => {
    const whole = readFileSync(fixture('gguf/qwen3.gguf'));
    const model = decodeGguf('qwen3');
    const place = fc.noBias(fc.nat(whole.indexOf(Object.values(model.tensors)[0].data)));
    const withBytes = fc
      .array(fc.tuple(place, fc.constantFrom(0, 1, 2, 8, 9, 127, 255)), { minLength: 1, maxLength: 3 })
      .map((changes) => {
        const copy = Buffer.from(whole);
        for (const [at, value] of changes) copy[at] = value;
        return copy;
      });
    const odd = fc.constantFrom(
      0,
      -1,
      0.5,
      3,
      2 ** 31,
      2 ** 53,
      NaN,
      true,
      '',
      '__proto__',
      '{{',
      [],
      [''],
      [1],
      undefined,
    );
    const withKey = fc
      .tuple(fc.constantFrom(...Object.keys(model.values)), odd)
      .map(([key, value]) => encodeGguf({ ...model, values: { ...model.values, [key]: value } }));
    const path = join(newFolder(), 'model.gguf');
    const outcomes = new Set();
    const survives = async (content) => {
      writeFileSync(path, content);
      try {
        using loaded = await LanguageModel.load(path);
        await loaded.generate([{ role: 'user', content: 'the' }], { maxTokens: 2 });
        outcomes.add('ran');
      } catch (error) {
        expect([error.name, error.code === 'DQ_INTERNAL', error.message]).toEqual([
          'DqError',
          false,
          expect.any(String),
        ]);
        outcomes.add(error.code);
      }
    };
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const numRuns = 300 * Number(process.env.DQ_FUZZ_SCALE ?? 1);
    await fc.assert(fc.asyncProperty(fc.oneof(withBytes, withKey), survives), { numRuns, seed: 1, endOnFailure: true });
    warn.mockRestore();
    expect([...outcomes]).toEqual(
      expect.arrayContaining(['ran', 'DQ_CORRUPT_FILE', 'DQ_TRUNCATED_FILE', 'DQ_UNSUPPORTED']),
    );
  });
});
