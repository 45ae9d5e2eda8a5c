/** How models get, keep and run flash attention in integers. */
import { join } from 'node:path';
import { Dit, LanguageModel, Sampler } from '../../lib/index.js';
import { harmlessAttentions } from '../../lib/quantize/allocation.js';
import { decode, fixture, temporaryFolders } from '../support/files.js';
import { Sequence } from '../support/language.js';
import { cliJson } from '../support/processes.js';
import { expectError, expectSameBits, normal, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const [QWEN, DIT] = [fixture('llama/qwen3'), fixture('diffusion/latent')];
const IDS = [...decode(fixture('llama/expected.safetensors')).tensors.ids.data].slice(0, 40);
const FINE = { weightBits: 8, activationBits: 16 };
const marksIn = (path) => Object.keys(decode(path).tensors).filter((name) => name.endsWith('.dq_integer'));

async function quantized(options) {
  const model = await LanguageModel.load(QWEN);
  return { model, report: await model.quantize(options) };
}

test('a language model takes attentionBits: 8, saves it, and gives the same through its cache', async () => {
  const [{ model }, { model: float }] = [await quantized({ ...FINE, attentionBits: 8 }), await quantized(FINE)];
  const logits = await model.logits(IDS);
  const error = relativeError(logits.data, (await float.logits(IDS)).data);
  expect(error).toBeGreaterThan(2 ** -14);
  expect(error).toBeLessThan(0.03);

  const path = join(newFolder(), 'model.safetensors');
  await model.save(path);
  expect(marksIn(path)).toHaveLength(2);
  expectSameBits(await (await LanguageModel.load(path)).logits(IDS), logits);

  using sequence = new Sequence(model, IDS.length);
  await sequence.append(IDS.slice(0, 11));
  for (const id of IDS.slice(11, -1)) await sequence.append([id]);
  const last = (await sequence.append(IDS.slice(-1))).toFloat32Array();
  // Float rounding may move a few codes by one, but most stay.
  expect(relativeError(last, logits.data.subarray(-last.length))).toBeLessThan(error / 4);

  await expectError(() => quantized({ ...FINE, attentionBits: 4 }), 'DQ_UNSUPPORTED', 'masked');
});

test("a diffusion model takes it as 'tiles', and keeps the papers' codes otherwise", async () => {
  const [x, results] = [normal([2, ...(await Dit.load(DIT)).sampleShape]), []];
  for (const attention of [{}, { attentionBits: 8 }, { attentionBits: 8, attentionRanges: 'tiles' }]) {
    using model = await Dit.load(DIT);
    await model.quantize({ ...FINE, ...attention, calibrationTokens: 0 });
    const path = join(newFolder(), 'model.safetensors');
    await model.save(path);
    expect(marksIn(path).length > 0).toBe(attention.attentionRanges === 'tiles');
    results.push((await model.forward(x, 500, [0, 1])).data);
  }
  expect(results[2]).not.toEqual(results[1]);
  expect(results[2]).not.toEqual(results[0]);
  expect(relativeError(results[2], results[0])).toBeLessThan(0.03);
  using model = await Dit.load(DIT);
  const wrong = { attentionBits: 6, attentionRanges: 'tiles', sampler: new Sampler({ steps: 2 }) };
  await expectError(() => model.quantize(wrong), 'DQ_INVALID_ARGUMENT', 'tiles');
});

test('the default turns it on where it is harmless, and its recipe says where', async () => {
  const [path, again, float] = ['a', 'b', 'c'].map((name) => join(newFolder(), `${name}.safetensors`));
  const few = ['--calibration-tokens', '256'];
  const { recipe } = await cliJson(['quantize', QWEN, '-o', path, ...few]);
  expect(recipe.integerAttention).toEqual(['model.layers.0.self_attn', 'model.layers.1.self_attn']);
  expect(marksIn(path)).toEqual(recipe.integerAttention.map((name) => `${name}.dq_integer`));
  await cliJson(['quantize', QWEN, '-o', again, '--recipe', path, ...few]);
  expect(marksIn(again)).toEqual(marksIn(path));
  await cliJson(['quantize', QWEN, '-o', float, '--recipe', path, '--attention-bits', '16', ...few]);
  expect(marksIn(float)).toEqual([]);

  const stranger = { ...recipe, integerAttention: ['model.layers.2.self_attn'] };
  await expectError(() => quantized({ recipe: stranger }), 'DQ_UNMATCHED_KEYS', 'layers.2');
  await expectError(() => quantized({ recipe: { ...recipe, integerAttention: true } }), 'DQ_CORRUPT_FILE', 'list');
});

test('the harmless ones share one allowance, and one that could not be measured is not among them', () => {
  const losses = Object.entries({ a: 0.5, b: Number.NaN, c: 0.25, d: 0.5, e: 9 }).map(([name, loss]) => ({
    name,
    loss,
  }));
  expect(harmlessAttentions(losses, [], 1)).toEqual(['a', 'c']);
});
