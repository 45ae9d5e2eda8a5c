/** Text for people. Everything that came from a file is escaped on its way out. */
import { printable } from '../core/errors.js';

export interface JsonFlag {
  json?: boolean;
}

/** Prints one JSON value, or lines of text. */
export function report(flags: JsonFlag, value: unknown, lines: () => string[]): void {
  // JSON.stringify leaves C1 and bidirectional controls in strings; printable() gives them JSON escapes.
  const output = flags.json ? JSON.stringify(value, null, 2).split('\n') : lines();
  process.stdout.write(`${output.map(printable).join('\n')}\n`);
}

export type Column<Row> = readonly [heading: string, align: 'left' | 'right', cell: (row: Row) => string];

export function table<Row>(rows: readonly Row[], columns: readonly Column<Row>[]): string[] {
  const cells = columns.map(([heading, align, cell]) => {
    const texts = [heading, ...rows.map((row) => printable(cell(row)))];
    const width = texts.reduce((widest, text) => Math.max(widest, text.length), 0);
    return texts.map((text) => (align === 'left' ? text.padEnd(width) : text.padStart(width)));
  });
  return Array.from({ length: rows.length + 1 }, (_, line) =>
    cells
      .map((texts) => texts[line])
      .join('  ')
      .trimEnd(),
  );
}

export function formatBytes(bytes: number): string {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return `${(bytes / 1000 ** power).toFixed(power === 0 ? 0 : 1)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

export function formatMs(milliseconds: number): string {
  return milliseconds >= 1000 ? milliseconds.toFixed(0) : milliseconds.toPrecision(3);
}

export function formatShare(fraction: number): string {
  return `${Math.round(100 * fraction)}%`;
}

const BAR_WIDTH = 24;

/** On standard error: redrawn in a terminal, and a line per tenth in a log. */
export class ProgressBar {
  #task = '';
  #step = -1;

  update(task: string, fraction: number, detail: string): void {
    const { isTTY, columns } = process.stderr;
    const step = Math.floor(fraction * (isTTY ? 500 : 10));
    if (task === this.#task && step === this.#step) return;
    this.#task = task;
    this.#step = step;
    const bar = '#'.repeat(Math.floor(Math.min(fraction, 1) * BAR_WIDTH)).padEnd(BAR_WIDTH, '-');
    const line = printable(`${task} [${bar}] ${formatShare(fraction).padStart(4)} ${detail}`);
    process.stderr.write(isTTY ? `\r${line.slice(0, (columns || 80) - 1)}\x1b[K` : `${line}\n`);
  }

  readonly onDownload = (name: string, bytes: number, total: number | undefined): void => {
    this.update(`downloading ${name}`, total ? bytes / total : 0, formatBytes(bytes));
  };

  clear(): void {
    if (process.stderr.isTTY && this.#step >= 0) process.stderr.write('\r\x1b[K');
  }
}
