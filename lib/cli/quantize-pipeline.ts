/** `quantize` on a pipeline: all of it into a folder, or its transformer into a file. */
import { sep } from 'node:path';
import { statIfExists } from '../checkpoint/containers/files.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { DqError, show } from '../core/errors.js';
import type { FileOptions, FileReport } from '../models/file-job.js';
import { assemble } from '../pipelines/assembly.js';
import { findFamily } from '../pipelines/families/index.js';
import { PipelineFolder } from '../pipelines/folder.js';
import { checkOutputFolder } from '../pipelines/output-folder.js';
import { type PipelineReport, quantizePipeline, transformerOptions } from '../pipelines/quantize.js';
import { SETTING_NAMES } from '../pipelines/run-plan.js';
import { type PipelineFlags, readPrompts, settingsOf } from './pipeline-flags.js';
import { formatBytes, table } from './terminal.js';

export interface PipelineQuantizeFlags extends PipelineFlags {
  output: string;
  textEncoderBits?: number;
  vaeBits?: number;
  shard?: unknown;
  recipeOnly?: boolean;
}

/** A name means a folder if it ends in a slash or is one. So does a new one with no extension, for a pipeline that takes prompts. */
export async function writesFolder(
  input: string,
  { output, shard, recipeOnly }: PipelineQuantizeFlags,
  hub: HubOptions,
): Promise<boolean> {
  const stats = await statIfExists(output);
  const isFolder = stats?.isDirectory() || output.endsWith('/') || output.endsWith(sep);
  if (recipeOnly || (!isFolder && (stats || shard || /\.[a-z]\w*$/i.test(output)))) return false;
  const folder = await PipelineFolder.find(input, hub, true);
  if (folder === undefined || isFolder) return folder !== undefined;
  const [encoder] = findFamily(folder)?.encoders ?? [];
  return encoder !== undefined && (await folder.find(`${encoder.part}/config.json`)) !== undefined;
}

async function promptsOf(flags: PipelineQuantizeFlags): Promise<string[] | undefined> {
  if (flags.prompts !== undefined) return readPrompts(flags.prompts);
  const unused = SETTING_NAMES.find((name) => flags[name] !== undefined);
  if (unused)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `the option ${show(unused)} is for the runs to calibrate on, and needs --prompts`,
    );
  return undefined;
}

export async function quantizeToFolder(
  input: string,
  flags: PipelineQuantizeFlags,
  options: FileOptions,
): Promise<PipelineReport> {
  const { output, transformer, textEncoderBits, vaeBits } = flags;
  const prompts = await promptsOf(flags);
  await checkOutputFolder(output);
  const assembly = await assemble(input, { ...options, transformer });
  return quantizePipeline(assembly, output, {
    ...options,
    prompts,
    settings: settingsOf(flags),
    textEncoderBits,
    vaeBits,
  });
}

/** The model to quantize into a file, and its options. */
export async function forFile(
  input: string,
  flags: PipelineQuantizeFlags,
  options: FileOptions,
): Promise<[string, FileOptions]> {
  if ((flags.textEncoderBits ?? flags.vaeBits) !== undefined)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      '--text-encoder-bits and --vae-bits need a pipeline, and an output that ends in a slash',
    );
  const prompts = await promptsOf(flags);
  if ((prompts ?? flags.transformer) === undefined) return [input, options];
  const assembly = await assemble(input, { ...options, transformer: flags.transformer });
  return [
    assembly.transformer.path,
    transformerOptions(assembly, { ...options, prompts, settings: settingsOf(flags) }),
  ];
}

export function describeParts({ parts }: FileReport & Partial<PipelineReport>): string[] {
  if (parts === undefined) return [];
  return [
    '',
    ...table(parts, [
      ['part', 'left', ({ name }) => name],
      ['bits per weight', 'right', ({ bitsPerWeight }) => bitsPerWeight?.toFixed(2) ?? 'copied'],
      ['from', 'right', ({ inputBytes }) => formatBytes(inputBytes)],
      ['to', 'right', ({ outputBytes }) => formatBytes(outputBytes)],
    ]),
    '',
  ];
}
