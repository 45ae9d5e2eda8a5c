/** The tiny models and their embeddings come from sentence-transformers, in float64; see make_encoder_fixtures.py. */
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Encoder, LanguageModel } from '../../lib/index.js';
import { Pass } from '../../lib/models/pass.js';
import { decode, encode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { GPUS } from '../support/gpus.js';
import { cliJson } from '../support/processes.js';
import { expectError, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const { tensors: expected, metadata } = decode(fixture('encoders/expected.safetensors'));
const TEXTS = JSON.parse(metadata.texts);
const BERT = fixture('encoders/bert');
/** Two blocks of sums over 48 terms, in f32. */
const ROUNDING = 16 * 2 ** -24;
const UNNORMALISED = JSON.stringify(
  ['Transformer', 'Pooling'].map((type) => ({ type: `sentence_transformers.models.${type}` })),
);

function variant(files) {
  const folder = newFolder();
  cpSync(BERT, folder, { recursive: true });
  return writeFiles(folder, files);
}

async function embed(source, texts = TEXTS) {
  using encoder = await Encoder.load(source);
  return await encoder.embed(texts, { truncate: true });
}

test.each(['bert', 'roberta'].flatMap((family) => ['cpu', ...GPUS.slice(0, 1)].map((device) => [family, device])))(
  "%s on %s has sentence-transformers' embeddings",
  async (family, device) => {
    using encoder = await (await Encoder.load(fixture(`encoders/${family}`))).to(device);
    const { data, shape } = await encoder.embed(TEXTS, { truncate: true });
    expect([shape, encoder.width, encoder.contextLength]).toEqual([[6, 32], 32, 48]);
    expect(relativeError(data, expected[family].data)).toBeLessThan(device === 'cpu' ? ROUNDING : 4 * ROUNDING);
  },
);

test.each([
  ['cls', { pooling_mode_cls_token: true, pooling_mode_mean_tokens: false }],
  ...['max', 'mean', 'mean_sqrt_len_tokens', 'weightedmean', 'lasttoken'].map((mode) => [mode, { pooling_mode: mode }]),
])('it pools by %s if its config says so', async (mode, config) => {
  const folder = variant({ 'modules.json': UNNORMALISED, '1_Pooling/config.json': JSON.stringify(config) });
  expect(relativeError((await embed(folder)).data, expected[mode].data)).toBeLessThan(ROUNDING);
});

test("a plain BERT gets the mean, also with a head's prefix and TensorFlow's names", async () => {
  const renamed = Object.entries(decode(join(BERT, 'model.safetensors')).tensors).map(([name, tensor]) => [
    `bert.${name.replace('LayerNorm.weight', 'LayerNorm.gamma').replace('LayerNorm.bias', 'LayerNorm.beta')}`,
    tensor,
  ]);
  const folder = variant({ 'model.safetensors': encode(Object.fromEntries(renamed)) });
  rmSync(join(folder, 'modules.json'));
  expect(relativeError((await embed(folder)).data, expected.mean.data)).toBeLessThan(ROUNDING);
});

test('a batch holds no padding, and changes no bit of a quantized embedding', async () => {
  using encoder = await Encoder.load(BERT);
  await encoder.quantize({ activationBits: 8 });
  const texts = Array(20).fill(TEXTS).flat();
  const ids = await Promise.all(texts.map((text) => encoder.encode(text, { truncate: true })));
  const spy = jest.spyOn(Pass.prototype, 'recordWhole');
  const { data } = await encoder.embed(texts, { truncate: true });
  const batches = spy.mock.calls.map(([, { sequences }]) => sequences.flat());
  spy.mockRestore();
  expect([batches.length > 1, batches.flat()]).toEqual([true, ids.flat()]);
  const alone = await Promise.all(ids.map((own) => encoder.embed([own])));
  expect([...data]).toEqual(alone.flatMap((one) => [...one.data]));
  expect((await encoder.embed([])).shape).toEqual([0, 32]);
});

test('it is quantized by measurement, in memory and by the command, and keeps its pooling in the file', async () => {
  const source = variant({ '1_Pooling/config.json': '{"pooling_mode": "cls"}' });
  const cwd = newFolder();
  const report = await cliJson(['quantize', source, '-o', 'small'], { cwd });
  using encoder = await Encoder.load(source);
  const { recipe, quality } = await encoder.quantize();
  expect([recipe.measured, report.recipe, report.quality]).toEqual([true, recipe, quality]);
  await encoder.save(join(cwd, 'saved'));
  const { data } = await encoder.embed(TEXTS, { truncate: true });
  for (const name of ['small', 'saved']) expect((await embed(join(cwd, name))).data).toEqual(data);
  const exact = (await embed(source)).data;
  const cosine = data.reduce((sum, value, at) => sum + value * exact[at], 0) / TEXTS.length;
  expect(cosine).toBeGreaterThan(0.97);
  expect(Math.abs(Math.log((1 - cosine) / (1 - quality.cosine)))).toBeLessThan(Math.log(2));
  using calibrated = await Encoder.load(source);
  expect(
    (await calibrated.quantize({ method: 'gptq', activationBits: 8, calibration: TEXTS[3] })).quality.cosine,
  ).toBeGreaterThan(0.97);
});

test('a long text is cut with a warning, or refused', async () => {
  using encoder = await Encoder.load(BERT);
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  await encoder.embed([TEXTS[3]]);
  expect(warn.mock.calls).toEqual([[expect.stringContaining('48 tokens'), { code: 'DQ_TEXT_TRUNCATED' }]]);
  warn.mockRestore();
  await expectError(() => encoder.embed(['a', TEXTS[3]], { truncate: false }), 'DQ_INVALID_ARGUMENT', 'texts[1] has');
  await expectError(() => encoder.embed([Array(49).fill(1)]), 'DQ_INVALID_ARGUMENT', '49 tokens');
});

test.each([
  [(encoder) => encoder.embed('a'), 'DQ_INVALID_ARGUMENT', 'texts'],
  [(encoder) => encoder.embed([null]), 'DQ_INVALID_ARGUMENT', 'texts[0]'],
  [(encoder) => encoder.embed([[120]]), 'DQ_INVALID_ARGUMENT', '120'],
  [(encoder) => encoder.embed(['a'], { signal: AbortSignal.abort() }), 'DQ_ABORTED', ''],
  [(encoder) => encoder.dispose() ?? encoder.embed(['a']), 'DQ_DISPOSED', ''],
  [() => Encoder.load(fixture('gpt2')), 'DQ_UNSUPPORTED', 'bert'],
  [() => LanguageModel.load(BERT), 'DQ_UNSUPPORTED', 'language model'],
  [
    () => Encoder.load(variant({ 'modules.json': UNNORMALISED.replace('Pooling', 'Dense') })),
    'DQ_UNSUPPORTED',
    'Dense',
  ],
  [() => Encoder.load(variant({ '1_Pooling/config.json': '{"pooling_mode": "median"}' })), 'DQ_UNSUPPORTED', 'median'],
  [() => Encoder.load(variant({ '1_Pooling/config.json': '{' })), 'DQ_CORRUPT_FILE', '1_Pooling'],
])('bad input is refused (%#)', async (action, code, words) => {
  using encoder = await Encoder.load(BERT);
  await expectError(() => action(encoder), code, words);
});
