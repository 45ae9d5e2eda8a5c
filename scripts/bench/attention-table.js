// Prints the table of integer attention on real activations in docs/results/quality.md.
const { readFileSync } = require('node:fs');
const { parseArgs } = require('node:util');
const { Tensor } = require('../../dist/index.js');
const { Model } = require('../../dist/models/model.js');
const { Pass } = require('../../dist/models/pass.js');
const { attentionsOf } = require('../../dist/models/quantized-attention.js');
const { readRequest } = require('../../dist/models/request.js');
const { withParts } = require('../../dist/models/state.js');
const { perplexityOf } = require('../../dist/models/tasks/language/scoring.js');
const { integerMarkOf } = require('../../dist/ops/attention-site.js');
const { eagerOps } = require('../../dist/ops/table.js');
const { printTable } = require('./runner.js');

const LANGUAGE_MODELS = ['hf:HuggingFaceTB/SmolLM2-135M-Instruct', 'hf:openai-community/gpt2'];
const TOKENS = 4096;

const { values: flags } = parseArgs({ options: { text: { type: 'string' } } });
if (!flags.text) throw new Error('usage: npm run bench:attention -- --text FILE');
const text = readFileSync(flags.text, 'utf8');

/** Runs each attention in integers too, on the float model's operands. */
class ComparingPass extends Pass {
  /** @type {Map<string, [number, number, number]>} For each attention: the product of the two results, and their squares. */
  sums = new Map();

  /** @override @type {Pass['attention']} */
  async attention(attention, input) {
    const exact = await super.attention(attention, input);
    const out = Tensor.zeros(exact.shape);
    const turn = input.turn && { table: input.turn.table };
    await eagerOps().attention({ ...input, turn, headWidth: attention.headWidth, isInteger: true, out });
    const sums = this.sums.get(attention.name) ?? [0, 0, 0];
    for (const [index, value] of exact.data.entries()) {
      const own = out.data[index] ?? NaN;
      sums[0] += value * own;
      sums[1] += value ** 2;
      sums[2] += own ** 2;
    }
    this.sums.set(attention.name, sums);
    return exact;
  }
}

/** @param {any} state */
async function divergenceOf(state) {
  const marks = attentionsOf(state.layout).map(
    ({ name }) => /** @type {const} */ ([integerMarkOf(name), Tensor.from([8])]),
  );
  const marked = /** @type {any} */ (withParts(state, { tensors: new Map(marks) }));
  return (await perplexityOf(marked, text, { maxTokens: TOKENS, float: state })).klDivergence?.toFixed(4) ?? '';
}

/** @param {string} source */
async function rowOf(source) {
  const { state } = await Model.load(source, {});
  const isLanguage = LANGUAGE_MODELS.includes(source);
  const options = { method: 'gptq', calibrationTokens: TOKENS, ...(isLanguage && { calibration: text }) };
  const data = await readRequest(state.architecture.task, options).calibration?.gather(state, { seed: 0 });
  const pass = new ComparingPass(state);
  for (const input of data?.inputs ?? []) await pass.runBlocks(await pass.embed(input));
  const cosines = Array.from(pass.sums.values(), ([product, a, b]) => product / Math.sqrt(a * b));
  const mean = cosines.reduce((sum, cosine) => sum + cosine) / cosines.length;
  return [source, Math.min(...cosines).toFixed(5), mean.toFixed(5), isLanguage ? await divergenceOf(state) : ''];
}

async function main() {
  const rows = [];
  for (const source of [...LANGUAGE_MODELS, 'bundled:dit', 'hf:google/ddpm-cifar10-32']) rows.push(await rowOf(source));
  printTable(['Model', 'Worst cosine', 'Mean cosine', 'KL'], rows);
}

main();
