/** `sample` with prompts: it draws with a pipeline, and with the float one too if that is named. */
import { writeAtomically, writeFully } from '../checkpoint/containers/files.js';
import type { Device } from '../core/devices.js';
import { DqError, show } from '../core/errors.js';
import { wholeNumber } from '../core/options.js';
import { sumOf } from '../core/sum.js';
import { Tensor } from '../core/tensor.js';
import { partsOf } from '../pipelines/assembly.js';
import type { PipelineCalibrateOptions, PipelineResult, Stage, StageOptions } from '../pipelines/options.js';
import { assemblyOf, loadPipeline, type Pipeline } from '../pipelines/pipeline.js';
import { planRun } from '../pipelines/run-plan.js';
import { Correction } from '../sampling/corrections/index.js';
import { psnr } from '../sampling/distances.js';
import { checkOutputs } from './output-check.js';
import { drawGrid } from './picture/grid.js';
import { encodePng } from './picture/png.js';
import { type PipelineFlags, readPrompts, settingsOf } from './pipeline-flags.js';
import { isPicture, outputPath, writeTensors } from './sample-files.js';
import { type Column, formatBytes, type JsonFlag, type ProgressBar, report, table } from './terminal.js';

export interface PromptFlags extends JsonFlag, PipelineFlags {
  prompt?: string[];
  output?: string;
  device: Device;
  seed?: number;
  float?: string;
  fps?: number;
  maxMemory?: number;
  attentionBits?: number;
  correction?: Correction['kind'];
  calibrationPrompts?: string;
  loadCorrection?: string;
  saveCorrection?: string;
}

/** Those that only a pipeline takes, and those that it takes too. */
export const PROMPT_FLAGS = [
  'prompt',
  'prompts',
  'transformer',
  'width',
  'height',
  'frames',
  'negativePrompt',
  'maxSequenceLength',
  'fps',
  'maxMemory',
  'calibrationPrompts',
];
const SHARED_FLAGS = [
  'output',
  'device',
  'seed',
  'float',
  'json',
  'steps',
  'guidance',
  'attentionBits',
  'correction',
  'loadCorrection',
  'saveCorrection',
];
/** Wan's. */
const USUAL_FPS = 16;
const STAGES: readonly Stage[] = ['encoding', 'loading', 'denoising', 'decoding'];

interface Run {
  name: 'float' | 'quantized' | 'corrected';
  bytes: number;
  /** One for each prompt. */
  results: PipelineResult[];
}

function checkFlags(flags: PromptFlags): void {
  const other = Object.keys(flags).find((name) => !PROMPT_FLAGS.includes(name) && !SHARED_FLAGS.includes(name));
  if (other !== undefined)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `with a prompt, a pipeline runs as it is and takes no option ${show(other)}; to quantize it, run "dq-kernels quantize PIPELINE -o FOLDER/"`,
    );
  if (
    flags.correction === undefined
      ? (flags.saveCorrection ?? flags.calibrationPrompts) !== undefined
      : flags.float === undefined
  )
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      '--save-correction and --calibration-prompts need --correction, and that needs --float',
    );
  wholeNumber('--fps', flags.fps ?? USUAL_FPS, 1, 1000);
}

function stacked(tensors: readonly Tensor[]): Tensor {
  const all = Tensor.zeros((tensors[0] as Tensor).shape.with(0, tensors.length));
  for (const [index, { data }] of tensors.entries()) all.data.set(data, index * data.length);
  return all;
}

function writeRuns(output: string, runs: readonly Run[], fps = USUAL_FPS): Promise<void> {
  return writeAtomically(output, (file) => {
    if (!isPicture(output))
      return writeTensors(
        file,
        runs.flatMap(({ name, results }) =>
          (['pixels', 'latents'] as const).map(
            (part) => [`${name}.${part}`, stacked(results.map((each) => each[part]))] as const,
          ),
        ),
      );
    const rows = (runs[0] as Run).results.map((_, prompt) =>
      runs.map(({ results }) => (results[prompt] as PipelineResult).pixels),
    );
    return writeFully(file, encodePng(drawGrid(rows), fps), 0);
  });
}

function reportRuns(
  flags: PromptFlags,
  runs: readonly Run[],
  summary: { output: string; prompts: string[]; width: number; height: number; frames?: number; steps: number },
): void {
  const exact = runs.length > 1 ? runs.find(({ name }) => name === 'float')?.results : undefined;
  const rows = runs.map(({ name, bytes, results }) => {
    const each =
      exact && exact !== results
        ? results.map(({ pixels }, index) => psnr(pixels, (exact[index] as PipelineResult).pixels, 1))
        : undefined;
    const mean = (of: (result: PipelineResult, index: number) => number): number =>
      sumOf([...results.entries()], ([index, result]) => of(result, index)) / results.length;
    const seconds = Object.fromEntries(STAGES.map((stage) => [stage, mean((result) => result.seconds[stage])]));
    return { name, bytes, seconds, psnr: each && mean((_, index) => each[index] as number), psnrByPrompt: each };
  });
  const warnings = [...new Set(runs.flatMap(({ results }) => results.flatMap((result) => result.warnings)))];
  const { output, prompts, width, height, frames, steps } = summary;
  const byName = Object.fromEntries(rows.map(({ name, ...row }) => [name, row]));
  type Row = (typeof rows)[number];
  report(flags, { ...summary, device: flags.device, ...byName, warnings }, () => [
    ...table(rows, [
      ['model', 'left', ({ name }) => name],
      ...(exact ? [['PSNR, dB', 'right', (row) => row.psnr?.toFixed(1) ?? ''] as Column<Row>] : []),
      ...STAGES.map(
        (stage): Column<Row> => [`${stage}, s`, 'right', ({ seconds }) => (seconds[stage] as number).toFixed(1)],
      ),
      ['size', 'right', ({ bytes }) => formatBytes(bytes)],
    ]),
    '',
    `Wrote ${output}: ${width}x${height}${frames ? `, ${frames} frames` : ''}, by ${steps} steps.`,
    ...(isPicture(output) && prompts.length * runs.length > 1
      ? ['It has a row for each prompt, and a column for each model above.']
      : []),
  ]);
}

export async function samplePipeline(
  input: string | undefined,
  flags: PromptFlags,
  bar: ProgressBar,
  signal: AbortSignal,
): Promise<void> {
  checkFlags(flags);
  const prompts = [...(flags.prompt ?? []), ...(flags.prompts === undefined ? [] : await readPrompts(flags.prompts))];
  if (input === undefined || prompts.length === 0)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      'name a pipeline and give it a prompt, as in: dq-kernels sample FOLDER --prompt "a red fox"',
    );
  const { device, seed = 0, transformer, correction: kind, saveCorrection, calibrationPrompts } = flags;
  const output = outputPath(flags.output, [3]);
  const files = [flags.prompts, calibrationPrompts, flags.loadCorrection];
  await checkOutputs([output, saveCorrection], { models: [input, flags.float, transformer], files });
  let correction = flags.loadCorrection === undefined ? undefined : await Correction.load(flags.loadCorrection);
  const others = calibrationPrompts === undefined ? prompts : await readPrompts(calibrationPrompts);

  const common = { device, signal, maxMemory: flags.maxMemory && flags.maxMemory * 1e9 };
  const hub = { onDownload: bar.onDownload };
  using own = await loadPipeline(
    input,
    { ...common, transformer, attentionBits: flags.attentionBits as 8 | undefined },
    hub,
  );
  const settings = settingsOf(flags);
  const { width, height, frames, sampler } = planRun(assemblyOf(own), settings);
  using float = flags.float === undefined ? undefined : await loadPipeline(flags.float, common, hub);
  const isFloat = (pipeline: Pipeline): boolean =>
    partsOf(assemblyOf(pipeline)).every(({ info }) => info.format === undefined);
  if (float && !isFloat(float))
    throw new DqError('DQ_INVALID_ARGUMENT', `--float must be a float pipeline, and ${show(flags.float)} is quantized`);
  const job = (task: string): StageOptions => ({
    signal,
    onProgress: (fraction, stage) => bar.update(task, fraction, stage),
  });
  if (kind) {
    // On other noise than the samples have.
    const options = { ...settings, ...job(`calibrating ${kind}`), kind, prompts: others, float, seed: ~seed >>> 0 };
    correction = await own.calibrate(options as PipelineCalibrateOptions);
    if (saveCorrection !== undefined) await correction.save(saveCorrection);
  }

  const draw = async (name: Run['name'], pipeline: Pipeline, more = {}): Promise<Run> => {
    const results: PipelineResult[] = [];
    for (const [index, prompt] of prompts.entries())
      results.push(
        await pipeline.generate(prompt, {
          ...settings,
          ...more,
          seed,
          ...job(`${name}, prompt ${index + 1} of ${prompts.length}`),
        }),
      );
    return { name, results, bytes: sumOf(partsOf(assemblyOf(pipeline)), ({ info }) => info.fileBytes) };
  };
  // The corrected run goes first, since a correction for other settings is refused at once.
  const corrected = correction && (await draw('corrected', own, { correction, float }));
  const plain = corrected && !float ? undefined : await draw(isFloat(own) && !float ? 'float' : 'quantized', own);
  const runs = [float && (await draw('float', float)), plain, corrected].filter((run) => run !== undefined);
  await writeRuns(output, runs, flags.fps);
  bar.clear();
  reportRuns(flags, runs, { output, prompts, width, height, frames, steps: sampler.timesteps.length });
}
