// Downloads SmolLM2 and all-MiniLM-L6-v2, and checks their answers against those of transformers and sentence-transformers.
const assert = require('node:assert/strict');
const { join } = require('node:path');
const { readAs } = require('../../dist/checkpoint/importers/importer.js');
const { withModel } = require('../../dist/checkpoint/sources/source-model.js');
const { Encoder, LanguageModel } = require('../../dist/index.js');
const { outputError } = require('../../dist/layers/output-error.js');
const { maxTokens, chats } = require('../fixtures/smollm2-chats.json');

async function checkChats() {
  const model = await LanguageModel.load('hf:HuggingFaceTB/SmolLM2-135M-Instruct');
  const answerOf = async ({ messages }) => {
    const reports = [];
    const answer = await model.generate(messages, { maxTokens, onFinish: (own) => reports.push(own) });
    return { messages, promptTokens: reports[0].promptTokens, answer };
  };
  assert.deepEqual(await Promise.all(chats.map(answerOf)), chats);
  console.log(`SmolLM2: ${chats.length} chats at once have transformers' greedy answers`);
}

function checkEmbeddings() {
  return withModel(join(__dirname, '../fixtures/encoders/expected.safetensors'), {}, async ({ tensors, files }) => {
    const texts = JSON.parse(files[0].metadata.get('realTexts'));
    const expected = await readAs('f32', tensors.get('all-MiniLM-L6-v2'));
    const encoder = await Encoder.load('hf:sentence-transformers/all-MiniLM-L6-v2');
    const embed = async () => (await encoder.embed(texts, { truncate: true })).data;
    const error = outputError(await embed(), expected);
    await encoder.quantize({ bits: 5 });
    const cosine = (await embed()).reduce((sum, value, at) => sum + value * expected[at], 0) / texts.length;
    console.log(
      `all-MiniLM-L6-v2: ${error.toExponential(1)} from sentence-transformers, and a cosine of ${cosine.toFixed(4)} at 5 bits`,
    );
    assert.ok(error < 1e-5 && cosine >= 0.99);
  });
}

checkChats().then(checkEmbeddings);
