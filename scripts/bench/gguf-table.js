// Prints the table of GPT-2 by size in docs/results/quality.md, beside the files that bench/llama_cpp_models.py made.
const { readFileSync, statSync } = require('node:fs');
const { join } = require('node:path');
const { parseArgs } = require('node:util');
const { printTable, Runner } = require('./runner.js');

const USAGE = 'npm run bench:gguf -- --peer FOLDER --text FILE --code FILE [--folder FOLDER]';
const MODEL = 'hf:openai-community/gpt2';

const string = /** @type {const} */ ({ type: 'string' });
const { values: flags } = parseArgs({ options: { peer: string, text: string, code: string, folder: string } });
const { peer = '', text = '', code = '' } = flags;
if (!peer || !text || !code) throw new Error(`usage: ${USAGE}`);
/** @type {{ name: string, bits: string, bytes: number }[]} */
const files = JSON.parse(readFileSync(join(peer, 'files.json'), 'utf8'));
const runner = new Runner(flags.folder);

/** @param {string} label @param {string} path @param {number} bytes */
async function rowOf(label, path, bytes) {
  /** @param {string} file @param {number} tokens */
  const score = (file, tokens) =>
    runner.run('eval', path, '--float', MODEL, '--text', file, '--max-tokens', `${tokens}`);
  const [prose, source] = await Promise.all([score(text, 4096), score(code, 2048)]);
  const divergences = [prose, source].map(({ klDivergence }) => klDivergence.toFixed(3));
  return [label, (bytes / 1e6).toFixed(1), prose.perplexity.toFixed(2), ...divergences];
}

/** Ours may take only as much as the smallest of theirs. @param {string} bits */
function rowsOf(bits) {
  const theirs = files.filter((file) => file.bits === bits);
  const size = `${Math.floor(Math.min(...theirs.map(({ bytes }) => bytes)) / 1e5) / 10}MB`;
  const ours = runner
    .write('safetensors', 'quantize', MODEL, '--max-size', size)
    .then(({ path }) => rowOf(`\`--max-size ${size}\``, path, statSync(path).size));
  return [ours, ...theirs.map(({ name, bytes }) => rowOf(name, join(peer, name), bytes))];
}

Promise.all([...new Set(files.map(({ bits }) => bits))].flatMap(rowsOf)).then((rows) =>
  printTable(['File', 'MB', 'Perplexity', 'KL', 'KL on code'], rows),
);
