/** Speed against error, as an SVG with a panel for each shape. */
import type { Result } from './race.js';

const [WIDTH, HEIGHT] = [860, 400];
const PLOT = { left: 64, right: 690, top: 44, bottom: 350 };
const LINE = 13;
const COLOURS: Record<Result['role'], string> = { ours: '#0b62c4', '4-bit peer': '#b3541e', 'other peer': '#5f6368' };

function text(x: number, y: number, words: string, more = ''): string {
  const escaped = words.replace(/[<&]/g, (character) => `&#${character.charCodeAt(0)};`);
  return `<text x="${x.toFixed(1)}" y="${y.toFixed(1)}" ${more}>${escaped}</text>`;
}

function line(from: readonly number[], to: readonly number[], colour: string): string {
  const [start, end] = [from, to].map((point) => point.map((value) => value.toFixed(1)).join(' '));
  return `<path d="M${start}L${end}" stroke="${colour}" stroke-width="0.6"/>`;
}

/** From 0 to past `largest`, at a round step. */
function ticksTo(largest: number): number[] {
  const power = 10 ** Math.floor(Math.log10(largest / 5));
  const step = power * ([1, 2, 5].find((digit) => largest / (digit * power) <= 8) ?? 10);
  return Array.from({ length: Math.floor(largest / step) + 2 }, (_, index) => Number((index * step).toPrecision(3)));
}

function panel(shape: string, all: readonly Result[]): string[] {
  // Of a peer that ran in two ways, the faster.
  const kindOf = ({ name }: Result): string => name.replace(' repacked', '');
  const results = all
    .toSorted((a, b) => a.bestMs - b.bestMs)
    .filter((result, index, sorted) => sorted.findIndex((other) => kindOf(other) === kindOf(result)) === index);
  const errors = ticksTo(Math.max(...results.map(({ outputError }) => outputError)));
  const ratios = ticksTo(Math.max(...results.map(({ ratio }) => ratio)));
  const { left, right, top, bottom } = PLOT;
  const labels = right - 90;
  const xOf = (error: number): number => left + ((labels - 30 - left) * error) / (errors.at(-1) as number);
  const yOf = (ratio: number): number => bottom - ((bottom - top) * ratio) / (ratios.at(-1) as number);
  const end = xOf(errors.at(-1) as number);
  let lastLabel = top - LINE;
  return [
    text(left, 22, `${shape}: tokens x inputs x outputs`, 'font-weight="bold" font-size="14"'),
    text((left + end) / 2, bottom + 36, 'Relative output error', 'text-anchor="middle"'),
    text(-(top + bottom) / 2, 20, 'Speed over the fastest 4-bit peer', 'text-anchor="middle" transform="rotate(-90)"'),
    ...errors.flatMap((error) => [
      line([xOf(error), top], [xOf(error), bottom], '#d5d8dc'),
      text(xOf(error), bottom + 16, String(error), 'text-anchor="middle"'),
    ]),
    ...ratios.flatMap((ratio) => [
      line([left, yOf(ratio)], [end, yOf(ratio)], '#d5d8dc'),
      text(left - 6, yOf(ratio) + 4, `${ratio}x`, 'text-anchor="end"'),
    ]),
    ...results.flatMap(({ name, role, outputError, ratio, bitsPerWeight }, index) => {
      const [x, y, colour] = [xOf(outputError), yOf(ratio), COLOURS[role]];
      // Labels keep their order, and leave room for those below.
      lastLabel = Math.min(Math.max(y, lastLabel + LINE), bottom - (results.length - 1 - index) * LINE);
      return [
        line([x, y], [labels - 4, lastLabel], `${colour}55`),
        `<circle cx="${x.toFixed(1)}" cy="${y.toFixed(1)}" r="4.5" fill="${colour}"/>`,
        text(labels, lastLabel + 4, `${name}, ${bitsPerWeight.toFixed(2)} bits`, `fill="${colour}"`),
      ];
    }),
  ];
}

export function drawChart(shapes: readonly { shape: string; results: readonly Result[] }[]): string {
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${shapes.length * HEIGHT}" font-family="sans-serif" font-size="11">`,
    '<title>Speed against error</title>',
    '<rect width="100%" height="100%" fill="white"/>',
    ...shapes.flatMap(({ shape, results }, index) => [
      `<g transform="translate(0 ${index * HEIGHT})">`,
      ...panel(shape, results),
      '</g>',
    ]),
    '</svg>\n',
  ].join('\n');
}
