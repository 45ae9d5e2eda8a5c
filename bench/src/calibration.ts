/** The peak memory of `quantize --calibration-text` on a random model of Llama-3.2-1B's shape, and on one twice as deep. */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { readTextBeside } from '../../dist/checkpoint/sources/model-texts.js';
import { withModel } from '../../dist/checkpoint/sources/source-model.js';
import { formatBytes, table } from '../../dist/cli/terminal.js';
import { BENCH } from './python.js';
import { writeRandomLlama } from './random-llama.js';
import { Scratch } from './scratch.js';

const PRINT_PEAK = "data:text/javascript,process.on('exit', () => console.log(process.resourceUsage().maxRSS))";

export interface CalibrationPeak {
  blocks: number;
  fileBytes: number;
  peakBytes: number;
  seconds: number;
}

export async function calibrationPeaks(blocks: number): Promise<CalibrationPeak[]> {
  const tokenizer = await withModel(join(BENCH, '../test/fixtures/gpt2'), {}, (model) =>
    readTextBeside(model, 'tokenizer'),
  );
  return [blocks, 2 * blocks].map((count) => {
    using scratch = new Scratch();
    const fileBytes = writeRandomLlama(scratch.path('model'), count, tokenizer as string);
    // With this small tokenizer the page has more than the default 16,384 tokens.
    const flags = ['--activation-bits', '8', '--calibration-text', join(BENCH, '../docs/results/performance.md')];
    const command = [
      join(BENCH, '../dist/cli/main.js'),
      'quantize',
      scratch.path('model'),
      '-o',
      scratch.path('out'),
      ...flags,
    ];
    const started = performance.now();
    const lines = execFileSync(process.execPath, ['--import', PRINT_PEAK, ...command], { encoding: 'utf8' });
    const seconds = (performance.now() - started) / 1000;
    return { blocks: count, fileBytes, peakBytes: 1024 * Number(lines.trim().split('\n').at(-1)), seconds };
  });
}

export function describeCalibration(peaks: readonly CalibrationPeak[]): string[] {
  return table(peaks, [
    ['blocks', 'right', ({ blocks }) => String(blocks)],
    ['float weights', 'right', ({ fileBytes }) => formatBytes(fileBytes)],
    ['peak, MB', 'right', ({ peakBytes }) => (peakBytes / 1e6).toFixed(0)],
    ['seconds', 'right', ({ seconds }) => seconds.toFixed(0)],
  ]);
}
