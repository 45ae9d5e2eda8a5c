/** Whole pipelines at full size, with random weights: the time and the peak memory of the commands. */
import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatBytes, table } from '../../dist/cli/terminal.js';
import { writeRandomModel } from '../../dist/gpu/random-weights.js';
import { BENCH } from './python.js';
import { Scratch } from './scratch.js';

const FIXTURES = join(BENCH, '..', 'test', 'fixtures');
const CLI = join(BENCH, '..', 'dist', 'cli', 'main.js');

/** Each takes its tokenizers and its scheduler from the tiny pipeline of its name. */
const CASES: Record<string, { parts: Record<string, string>; flags: string }> = {
  klein: {
    parts: { transformer: 'FLUX.2 klein 4B', text_encoder: 'Qwen3 4B', vae: 'FLUX.2 VAE' },
    flags: '--width 512 --height 512 --steps 4 --guidance 1',
  },
  flux: {
    parts: { transformer: 'FLUX.1 schnell', text_encoder: 'CLIP L', text_encoder_2: 'T5 XXL', vae: 'FLUX.1 VAE' },
    flags: '--width 1024 --height 1024 --steps 1',
  },
  'z-image': {
    parts: { transformer: 'Z-Image', text_encoder: 'Qwen3 4B', vae: 'FLUX.1 VAE' },
    flags: '--width 512 --height 512 --steps 1 --guidance 0',
  },
  wan: {
    parts: { transformer: 'Wan 1.3B', text_encoder: 'UMT5 XXL', vae: 'Wan VAE' },
    flags: '--width 832 --height 480 --frames 5 --steps 1 --guidance 1',
  },
};
export const PIPELINES = Object.keys(CASES);

export interface PipelineFigures {
  name: string;
  flags: string;
  inputBytes: number;
  outputBytes: number;
  quantizeSeconds: number;
  quantizePeakBytes: number;
  seconds: Record<string, number>;
  samplePeakBytes: number;
}

function writeRandomPipeline(folder: string, name: string): void {
  const published = JSON.parse(readFileSync(join(FIXTURES, 'pipeline-shapes.json'), 'utf8'));
  cpSync(join(FIXTURES, 'pipelines', name), folder, { recursive: true });
  for (const [part, model] of Object.entries(CASES[name]?.parts ?? {})) {
    rmSync(join(folder, part), { recursive: true });
    writeRandomModel(join(folder, part), published[model]);
  }
}

/** Its JSON output, and the most memory that it had resident. */
function runCommand(scratch: Scratch, args: readonly string[]): { result: Record<string, never>; peakBytes: number } {
  const [probe, peak] = [scratch.path('probe.cjs'), scratch.path('peak')];
  writeFileSync(
    probe,
    "process.on('exit', () => require('node:fs').writeFileSync(process.env.PEAK, String(process.resourceUsage().maxRSS)));",
  );
  const output = execFileSync(process.execPath, ['--require', probe, CLI, ...args, '--json'], {
    env: { ...process.env, PEAK: peak },
    stdio: ['ignore', 'pipe', 'inherit'],
    maxBuffer: 2 ** 28,
  });
  return { result: JSON.parse(output.toString()), peakBytes: 1024 * Number(readFileSync(peak, 'utf8')) };
}

export async function pipelineFigures(name: string, folder?: string): Promise<PipelineFigures> {
  using scratch = new Scratch(folder);
  const { flags = '' } = CASES[name] ?? {};
  const float = await scratch.made(name, (path) => writeRandomPipeline(path, name));
  const quantized = scratch.path(`${name}-quantized`);
  const made = runCommand(scratch, ['quantize', float, '-o', `${quantized}/`]);
  const drawn = runCommand(scratch, [
    'sample',
    quantized,
    '--prompt',
    'a red fox in deep snow',
    '-o',
    scratch.path(`${name}.png`),
    ...flags.split(' '),
  ]);
  return {
    name,
    flags,
    inputBytes: Number(made.result.inputBytes),
    outputBytes: Number(made.result.outputBytes),
    quantizeSeconds: Number(made.result.seconds),
    quantizePeakBytes: made.peakBytes,
    seconds: Object(drawn.result.quantized).seconds,
    samplePeakBytes: drawn.peakBytes,
  };
}

export function describePipeline(figures: PipelineFigures): string[] {
  const { name, flags, inputBytes, outputBytes, quantizeSeconds, quantizePeakBytes, seconds, samplePeakBytes } =
    figures;
  return [
    `${name}, with random weights.`,
    `quantize: ${formatBytes(inputBytes)} to ${formatBytes(outputBytes)} in ${quantizeSeconds.toFixed(0)} s, with a peak of ${formatBytes(quantizePeakBytes)}.`,
    `sample ${flags}: a peak of ${formatBytes(samplePeakBytes)}.`,
    ...table(Object.entries(seconds), [
      ['stage', 'left', ([stage]) => stage],
      ['seconds', 'right', ([, each]) => each.toFixed(1)],
    ]),
  ];
}
