// Prints the tables of perplexity in docs/results/quality.md, by running `dq-kernels eval` once for each row.
const { execFileSync } = require('node:child_process');
const { join } = require('node:path');
const { parseArgs } = require('node:util');

const USAGE =
  'npm run bench:perplexity -- --text FILE --calibration-text FILE [--q4-0 FOLDER] [--max-tokens N] [--model MODEL]';

/** Each row's flags, and whether it is calibrated. @type {[string, boolean][]} */
const ROWS = [
  ['--method gptq --group-size 64 --activation-bits 8 --no-symmetric --clip', true],
  ['--method orbitquant --activation-bits 8', true],
  ['--method orbitquant --activation-bits 8', false],
  ['--method rtn --group-size 64 --activation-bits 8', false],
  ['--method svdquant', true],
  ['--method svdquant --format nvfp4', true],
  ['--method orbitquant', true],
  ['--method orbitquant', false],
  ['--method robuq --weight-bits 4', true],
  ['--method robuq --weight-bits 4', false],
  ['--method permuquant --hadamard', true],
  ['--method permuquant', true],
  ['--method rtn --format nvfp4', false],
  ['--method rtn --format mxfp4', false],
  ['--method rtn --group-size 64', false],
  ['--method rtn', false],
  ['--method orbitquant --weight-bits 8 --activation-bits 8', false],
  ['--method gptq --weight-bits 3 --group-size 64 --activation-bits 8 --no-symmetric --clip', true],
  ['--method robuq', true],
];

const text = /** @type {const} */ ({ type: 'string' });
const { values } = parseArgs({
  options: {
    text,
    'calibration-text': text,
    'q4-0': text,
    'max-tokens': text,
    model: text,
  },
});
const { text: scored, 'calibration-text': calibration, 'q4-0': peer, 'max-tokens': maxTokens } = values;
const { model = 'hf:openai-community/gpt2' } = values;
if (!scored || !calibration) throw new Error(`usage: ${USAGE}`);
const common = ['--json', '--text', scored, ...(maxTokens ? ['--max-tokens', maxTokens] : [])];

/**
 * @param {string} label
 * @param {string[]} args
 */
function printRow(label, args) {
  const command = [join(__dirname, '..', '..', 'dist', 'cli', 'main.js'), 'eval', ...args, ...common];
  const result = JSON.parse(execFileSync(process.execPath, command, { encoding: 'utf8', stdio: 'pipe' }));
  const { perplexity, bitsPerWeight, quantizeSeconds, tokensPerSecond } = result;
  const cells = [
    perplexity.toFixed(2),
    bitsPerWeight?.toFixed(2),
    quantizeSeconds?.toFixed(0),
    tokensPerSecond.toFixed(0),
  ];
  console.log(`| ${[label, args.includes('--calibration-text') ? 'yes' : '', ...cells].join(' | ')} |`);
}

console.log('| Setting | Calibrated | Perplexity | Bits per weight | Quantization, s | Tokens/s |');
console.log('| --- | --- | --: | --: | --: | --: |');
printRow('float', [model]);
if (peer) printRow("ggml's Q4_0", [peer]);
for (const [flags, calibrated] of ROWS) {
  // The table compares the papers as they are, without compensation.
  const own = `${flags} --compensation 0`.split(' ');
  printRow(`\`${flags}\``, [model, ...own, ...(calibrated ? ['--calibration-text', calibration] : [])]);
}
