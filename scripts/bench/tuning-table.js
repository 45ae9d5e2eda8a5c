// Prints the tables of docs/tuned-models.md. Each run has one thread, and as many run at once as there
// are cores. With --folder the results stay there, and the next call runs only what is missing.
const { execFile } = require('node:child_process');
const { createHash } = require('node:crypto');
const { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { availableParallelism, tmpdir } = require('node:os');
const { join } = require('node:path');
const { parseArgs, promisify } = require('node:util');
const { root } = require('../run.js');
const { RUNS, shortcutWidths } = require('./tuning-runs.js');

const text = /** @type {const} */ ({ type: 'string' });
const { values: flags } = parseArgs({
  options: { model: { ...text, multiple: true }, folder: text, text, 'test-text': text },
});
const folder = flags.folder ?? mkdtempSync(join(tmpdir(), 'dq-tuning-'));
const TELL_TIME = 'data:text/javascript,process.on("exit",()=>console.error(JSON.stringify(process.cpuUsage())))';
/** @type {(() => void)[]} */
const waiting = [];
const started = new Map();
let idle = availableParallelism();

/** @param {string[]} args */
function pathFor(args) {
  return join(folder, createHash('sha256').update(args.join(' ')).digest('hex').slice(0, 16));
}

/** The command's report, with the processor's time. @param {string[]} args */
function dq(...args) {
  const saved = `${pathFor(args)}.json`;
  if (!started.has(saved)) started.set(saved, runOnce(args, saved));
  return started.get(saved);
}

/** @param {string[]} args @param {string} saved */
async function runOnce(args, saved) {
  if (existsSync(saved)) return JSON.parse(readFileSync(saved, 'utf8'));
  if (idle-- <= 0) await new Promise((resolve) => waiting.push(() => resolve(undefined)));
  const command = ['--import', TELL_TIME, join(root, 'dist', 'cli', 'main.js'), ...args, '--json'];
  const { stdout, stderr } = await promisify(execFile)(process.execPath, command, {
    env: { ...process.env, DQ_THREADS: '1' },
  }).finally(() => {
    idle++;
    waiting.shift()?.();
  });
  const { user, system } = JSON.parse(stderr.trim().split('\n').at(-1) ?? '');
  const report = { ...JSON.parse(stdout), minutes: (user + system) / 6e7 };
  writeFileSync(saved, JSON.stringify(report));
  return report;
}

/** @typedef {{ float: string, data: string[], columns: string, score: (path: string) => Promise<string> }} Subject */

/** @returns {Subject} */
function gpt2() {
  const { text, 'test-text': testText } = flags;
  if (!text || !testText) throw new Error('distilgpt2 needs --text to train on, and --test-text');
  return {
    float: 'hf:distilbert/distilgpt2',
    data: ['--text', text],
    columns: 'Perplexity',
    score: async (path) => (await dq('eval', path, '--text', testText, '--max-tokens', '32768')).perplexity.toFixed(2),
  };
}

/** @param {string} float @param {number} samples @returns {Subject} */
function diffusion(float, samples) {
  return {
    float,
    data: [],
    columns: 'PSNR, dB | MB',
    async score(path) {
      const { quantized } = await dq('sample', path, '--float', float, '--samples', `${samples}`, '-o', `${path}.png`);
      const { psnr, bytes } = quantized;
      return `${psnr.toFixed(1)} | ${(bytes / 1e6).toFixed(2)}`;
    },
  };
}

/** The papers quantize a UNet's shortcuts like its other layers. @param {string} flags @param {string} float */
function shortcutsLike(flags, float) {
  return float === 'bundled:unet' ? ` --include conv_shortcut=${shortcutWidths(flags)}` : '';
}

/** @param {Subject} subject @param {string[]} run */
async function rowsOf({ float, data, score }, [first = '', ...recipes]) {
  /** @param {string} words @param {string[]} model */
  const tune = async (words, ...model) => {
    const args = ['tune', ...model, ...data, ...words.split(' ')];
    const path = `${pathFor(args)}.safetensors`;
    return { path, ...(await dq(...args, '-o', path)) };
  };
  const untuned = ` --recipe distill --iterations 0 --tokens ${data.length === 0 ? 1000 : 32768}`;
  const start = await tune((first.includes('--recipe') ? first : first + untuned) + shortcutsLike(first, float), float);
  /** @param {string[]} stages */
  const rowOf = async (stages) => {
    let last = start;
    for (const stage of stages) last = await tune(stage, last.path, '--float', float);
    const label = stages.length === 0 ? `\`${first}\`` : stages.map((stage) => `then \`${stage}\``).join(', ');
    const row = `| ${label} | ${await score(last.path)} | ${last.minutes.toFixed(1)} | ${(last.peakBytes / 1e6).toFixed(0)} |`;
    console.error(`${first}: ${row}`);
    return row;
  };
  return Promise.all([[], ...recipes.map((recipe) => recipe.split(' then '))].map(rowOf));
}

/** @param {string} name */
async function tableOf(name) {
  const runs = RUNS[name];
  if (runs === undefined) throw new Error(`--model is one of ${Object.keys(RUNS).join(', ')}`);
  const subject = name === 'distilgpt2' ? gpt2() : diffusion(`bundled:${name}`, name === 'dit' ? 100 : 50);
  const rows = await Promise.all([
    name === 'distilgpt2' ? subject.score(subject.float).then((score) => [`| float | ${score} | | |`]) : [],
    ...runs.map((run) => rowsOf(subject, run)),
  ]);
  const head = `| Flags | ${subject.columns} | Minutes | Memory, MB |`;
  console.log([head, head.replace(/[^|]+/g, ' --: ').replace('--:', '---'), ...rows.flat(), ''].join('\n'));
}

mkdirSync(folder, { recursive: true });
Promise.all((flags.model ?? ['dit', 'unet']).map(tableOf)).finally(() => {
  if (flags.folder === undefined) rmSync(folder, { recursive: true });
});
