// Prints the tables of the codebook methods on language models in docs/results/quality.md.
const { parseArgs } = require('node:util');
const { printTable, Runner } = require('./runner.js');

const USAGE = 'npm run bench:codebooks -- --text FILE --calibration-text FILE [--model MODEL] [--folder FOLDER]';
const MODELS = ['hf:openai-community/gpt2', 'hf:HuggingFaceTB/SmolLM2-135M-Instruct'];
const METHODS = ['gptq --group-size 128 --no-symmetric --clip', 'glvq', 'vptq', 'liftuq', 'aec-svq', 'aqlm'];
/** With their usual rounds, these would take longer than all other rows together. */
const SHORTENED = new Set([`${MODELS[0]} aqlm`, `${MODELS[1]} aqlm`, `${MODELS[1]} aec-svq`]);
const WIDTHS = [2, 3];
/** Only the weights' codes differ between the rows. */
const COMMON = '--activation-bits 8 --calibration-tokens 4096 --max-tokens 4096';

const string = /** @type {const} */ ({ type: 'string' });
const { values: flags } = parseArgs({
  options: { text: string, 'calibration-text': string, model: { ...string, multiple: true }, folder: string },
});
const { text, 'calibration-text': calibration } = flags;
if (!text || !calibration) throw new Error(`usage: ${USAGE}`);
const data = ['--text', text, '--calibration-text', calibration];
const runner = new Runner(flags.folder);

/** @param {string} model @param {string} method @param {number} bits */
async function cellsOf(model, method, bits) {
  const own = `--method ${method} --weight-bits ${bits} ${COMMON}`.split(' ');
  const { klDivergence, perplexity, bitsPerWeight } = await runner.run('eval', model, ...own, ...data);
  return [klDivergence.toFixed(3), perplexity.toFixed(1), bitsPerWeight.toFixed(2)];
}

/** @param {string} model */
async function tableOf(model) {
  const rows = METHODS.map(async (usual) => {
    const method = SHORTENED.has(`${model} ${usual}`) ? `${usual} --iterations 2` : usual;
    const cells = await Promise.all(WIDTHS.map((bits) => cellsOf(model, method, bits)));
    return [`\`${method}\``, ...cells.flat()];
  });
  printTable([model, ...WIDTHS.flatMap((bits) => [`KL, ${bits} bits`, 'Perplexity', 'Bits'])], await Promise.all(rows));
}

Promise.all((flags.model ?? MODELS).map(tableOf));
