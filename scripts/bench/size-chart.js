// Quantizes SmolLM2 to the sizes of llama.cpp's files, prints the table in docs/results/quality.md, and draws docs/results/sizes.svg.
// With --folder the models stay there, and the next call makes only those that are missing.
const { execFileSync } = require('node:child_process');
const { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { parseArgs } = require('node:util');
const { root } = require('../run.js');

/** @typedef {{ name: string, megabytes: number, klDivergence: number }} Point */

const MODEL = 'hf:HuggingFaceTB/SmolLM2-135M-Instruct';
/** The command cannot open GGUF files, so these were scored apart, by the method that the file names. @type {Point[]} */
const PEER = JSON.parse(readFileSync(join(__dirname, 'llama-cpp-sizes.json'), 'utf8')).files;
const PLOT = { left: 70, right: 610, top: 44, bottom: 290 };
const [SIZES, DIVERGENCES] = [
  [85, 90, 95, 100, 105, 110],
  [0.005, 0.01, 0.02, 0.05, 0.1, 0.2],
];

const string = /** @type {const} */ ({ type: 'string' });
const { values: flags } = parseArgs({ options: { text: string, code: string, folder: string } });
const { text, code } = flags;
if (!text || !code) throw new Error('usage: npm run bench:sizes -- --text wiki.test.raw --code FILE [--folder FOLDER]');
const folder = flags.folder ?? mkdtempSync(join(tmpdir(), 'dq-sizes-'));

/** @param {string[]} args */
function dq(...args) {
  const command = [join(root, 'dist', 'cli', 'main.js'), ...args, '--json'];
  return JSON.parse(execFileSync(process.execPath, command, { encoding: 'utf8', stdio: 'pipe' }));
}

/** @param {Point} peer @param {string} text @param {string} code @returns {Point} */
function measure(peer, text, code) {
  const size = `${peer.megabytes}MB`;
  const path = join(folder, `${size}.safetensors`);
  if (!existsSync(path)) dq('quantize', MODEL, '-o', path, '--max-size', size);
  /** @param {string} file @param {number} tokens */
  const score = (file, tokens) => dq('eval', path, '--float', MODEL, '--text', file, '--max-tokens', `${tokens}`);
  const { perplexity, klDivergence } = score(text, 4096);
  const megabytes = statSync(path).size / 1e6;
  const cells = [
    `\`--max-size ${size}\``,
    megabytes.toFixed(1),
    perplexity.toFixed(2),
    klDivergence.toFixed(3),
    score(code, 2048).klDivergence.toFixed(3),
    `${peer.name}: ${peer.klDivergence}`,
  ];
  console.log(`| ${cells.join(' | ')} |`);
  return { name: '', megabytes, klDivergence };
}

/** From the first tick at 0 to the last at 1. @param {number} value @param {number[]} ticks */
function shareOf(value, ticks) {
  const [first = 0, last = 1] = [ticks[0], ticks.at(-1)];
  return (value - first) / (last - first);
}

/** @param {number} megabytes */
const xOf = (megabytes) => Math.round(PLOT.left + (PLOT.right - PLOT.left) * shareOf(megabytes, SIZES));
/** @param {number} divergence */
const yOf = (divergence) =>
  Math.round(PLOT.bottom + (PLOT.top - PLOT.bottom) * shareOf(Math.log(divergence), DIVERGENCES.map(Math.log)));
/** @param {number} x @param {number} y @param {string | number} words */
const label = (x, y, words, more = '') => `<text x="${x}" y="${y}" ${more}>${words}</text>`;

/** @param {Point[]} points @param {string} name @param {string} colour */
function curve(points, name, colour) {
  const places = points.map(({ megabytes, klDivergence }) => [xOf(megabytes), yOf(klDivergence)]);
  const [[lastX = 0, lastY = 0] = []] = places.slice(-1);
  return [
    `<g fill="${colour}"><polyline points="${places.join(' ')}" fill="none" stroke="${colour}" stroke-width="2"/>`,
    ...places.flatMap(([x = 0, y = 0], index) => [
      `<circle cx="${x}" cy="${y}" r="4"/>`,
      label(x + 6, y - 7, `${points[index]?.name} ${points[index]?.klDivergence.toFixed(3)}`.trim()),
    ]),
    label(lastX + 10, lastY + 12, name, 'font-weight="bold"'),
    '</g>',
  ];
}

/** @param {Point[]} ours */
function draw(ours) {
  const { left, right, top, bottom } = PLOT;
  const grid = [
    ...SIZES.map((x) => `M${xOf(x)} ${top}V${bottom}`),
    ...DIVERGENCES.map((y) => `M${left} ${yOf(y)}H${right}`),
  ];
  const title = 'SmolLM2-135M: distance from the float model, by file size. Lower is better.';
  return [
    '<svg xmlns="http://www.w3.org/2000/svg" width="640" height="340" font-family="sans-serif" font-size="12">',
    `<title>${title}</title><rect width="100%" height="100%" fill="white"/>`,
    `<path d="${grid.join('')}" stroke="#d5d8dc" stroke-width="0.6"/>`,
    label(left, 22, title, 'font-weight="bold"'),
    label((left + right) / 2, bottom + 38, 'File size, MB', 'text-anchor="middle"'),
    label(-(top + bottom) / 2, 20, 'KL divergence on WikiText-2', 'text-anchor="middle" transform="rotate(-90)"'),
    ...SIZES.map((size) => label(xOf(size), bottom + 18, size, 'text-anchor="middle"')),
    ...DIVERGENCES.map((divergence) => label(left - 6, yOf(divergence) + 4, divergence, 'text-anchor="end"')),
    ...curve(PEER, 'llama.cpp', '#b3541e'),
    ...curve(ours, 'dq-kernels', '#0b62c4'),
    '</svg>\n',
  ].join('\n');
}

mkdirSync(folder, { recursive: true });
try {
  console.log("| Flags | MB | Perplexity | KL | KL on code | llama.cpp's KL |\n| --- | --: | --: | --: | --: | --: |");
  writeFileSync(join(root, 'docs', 'results', 'sizes.svg'), draw(PEER.map((peer) => measure(peer, text, code))));
} finally {
  if (flags.folder === undefined) rmSync(folder, { recursive: true });
}
