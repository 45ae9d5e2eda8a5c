// Prints the tables of docs/results/tuned-models.md.
const { parseArgs } = require('node:util');
const { printTable, Runner, spreadOf } = require('./runner.js');
const { RUNS, seedsOf, shortcutWidths } = require('./tuning-runs.js');

const text = /** @type {const} */ ({ type: 'string' });
const { values: flags } = parseArgs({
  options: { model: { ...text, multiple: true }, only: text, folder: text, text, 'test-text': text },
});
const runner = new Runner(flags.folder);

/**
 * @typedef {object} Subject
 * @property {string} float
 * @property {string[]} data
 * @property {string[]} [calibration] For the stage that quantizes.
 * @property {[name: string, digits: number][]} columns
 * @property {(path: string) => Promise<number[]>} score
 */

/** @returns {Subject} */
function gpt2() {
  const { text, 'test-text': testText } = flags;
  if (!text || !testText) throw new Error('distilgpt2 needs --text to train on, and --test-text');
  const scoring = ['--text', testText, '--max-tokens', '32768'];
  return {
    float: 'hf:distilbert/distilgpt2',
    data: ['--text', text],
    columns: [['Perplexity', 2]],
    score: async (path) => [(await runner.run('eval', path, ...scoring)).perplexity],
  };
}

/** @param {string} float @param {string} sampling @returns {Subject} */
function diffusion(float, sampling) {
  return {
    float,
    data: [],
    columns: [
      ['PSNR, dB', 1],
      ['MB', 2],
    ],
    async score(path) {
      const { quantized } = await runner.write('png', 'sample', path, '--float', float, ...sampling.split(' '));
      return [quantized.psnr, quantized.bytes / 1e6];
    },
  };
}

/** @type {Record<string, () => Subject>} */
const SUBJECTS = {
  distilgpt2: gpt2,
  dit: () => diffusion('bundled:dit', '--samples 100'),
  unet: () => diffusion('bundled:unet', '--samples 50'),
  cifar: () => ({
    ...diffusion('hf:google/ddpm-cifar10-32', '--solver ddim --samples 8'),
    data: ['--tokens', '7680', '--batch-size', '2'],
    calibration: ['--calibration-tokens', '2560'],
  }),
};

/** The papers quantize a UNet's shortcuts like its other layers, which the real one does not survive. @param {string} flags @param {string} float */
function shortcutsLike(flags, float) {
  return float === 'bundled:unet' ? ` --include conv_shortcut=${shortcutWidths(flags)}` : '';
}

/** @param {Subject} subject @param {string[]} run */
function rowsOf({ float, data, calibration = [], columns, score }, [first = '', ...recipes]) {
  /** @param {string} words @param {string[]} model */
  const tune = (words, ...model) => runner.write('safetensors', 'tune', ...model, ...data, ...words.split(' '));
  const untuned = ` --recipe distill --iterations 0 --tokens ${data.includes('--text') ? 32768 : 1000}`;
  const start = (first.includes('--recipe') ? first : first + untuned) + shortcutsLike(first, float);

  /** The seed is the last stage's. @param {string[]} stages @param {number} seed */
  const measure = async (stages, seed) => {
    const [opening = '', ...later] = [start, ...stages].map((words, index) =>
      seed > 0 && index === stages.length ? `${words} --seed ${seed}` : words,
    );
    let last = await tune(opening, float, ...calibration);
    for (const stage of later) last = await tune(stage, last.path, '--float', float);
    return { ...last, scores: await score(last.path) };
  };
  /** @param {string[]} stages */
  const rowOf = async (stages) => {
    const runs = await Promise.all(seedsOf(stages.at(-1) ?? first).map((seed) => measure(stages, seed)));
    const label = stages.length === 0 ? `\`${first}\`` : stages.map((stage) => `then \`${stage}\``).join(', ');
    const cells = columns.map(([, digits], column) =>
      spreadOf(
        runs.map(({ scores }) => scores[column]),
        digits,
      ),
    );
    return [label, ...cells, runs[0].minutes.toFixed(1), (runs[0].peakBytes / 1e6).toFixed(0)];
  };
  return [[], ...recipes.map((recipe) => recipe.split(' then '))].map(rowOf);
}

/** @param {string} name */
async function tableOf(name) {
  const [runs, subject] = [RUNS[name], SUBJECTS[name]?.()];
  if (!runs || !subject) throw new Error(`--model is one of ${Object.keys(RUNS).join(', ')}`);
  const exact = name === 'distilgpt2' ? [subject.score(subject.float)] : [];
  const rows = await Promise.all([
    ...exact.map(async (scores) => ['float', spreadOf(await scores, 2), '', '']),
    ...runs.filter(([first]) => first?.includes(flags.only ?? '')).flatMap((run) => rowsOf(subject, run)),
  ]);
  printTable(['Flags', ...subject.columns.map(([title]) => title), 'Minutes', 'Memory, MB'], rows);
}

Promise.all((flags.model ?? ['dit', 'unet']).map(tableOf));
