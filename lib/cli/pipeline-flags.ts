/** The flags for pipelines, which `sample` and `quantize` share. */
import { type Command, Option } from 'commander';
import { DqError, show } from '../core/errors.js';
import type { RunSettings } from '../pipelines/options.js';
import { SETTING_NAMES } from '../pipelines/run-plan.js';
import { integer } from './flags.js';
import { readTextFile } from './text-file.js';

export const PIPELINE_GROUP = 'Pipeline options:';

export interface PipelineFlags extends RunSettings {
  prompts?: string;
  transformer?: string;
}

/** `own` are the command's others for pipelines. `size` says what the size is by default. */
export function addPipelineFlags(command: Command, own: readonly Option[], size: string): Command {
  const flags = [
    ...own,
    new Option('--transformer <model>', "Another tool's file, to use in place of the pipeline's transformer"),
    new Option('--width <n>', `In pixels (default: ${size})`).argParser(integer),
    new Option('--height <n>', 'In pixels').argParser(integer),
    new Option('--frames <n>', 'The frames of a clip').argParser(integer),
    new Option('--negative-prompt <text>', 'What guidance steers away from'),
    new Option('--max-sequence-length <n>', 'The most tokens of a prompt (default: 512)').argParser(integer),
  ];
  for (const flag of flags) command.addOption(flag.helpGroup(PIPELINE_GROUP));
  return command;
}

export function settingsOf(flags: PipelineFlags): RunSettings {
  return Object.fromEntries(SETTING_NAMES.map((name) => [name, flags[name]]));
}

/** One on each line that is not blank. */
export async function readPrompts(path: string): Promise<string[]> {
  const prompts = (await readTextFile(path))
    .split('\n')
    .map((line) => line.trim())
    .filter((line) => line !== '');
  if (prompts.length === 0)
    throw new DqError('DQ_INVALID_ARGUMENT', `${show(path)} holds no prompt; write one on each line`);
  return prompts;
}
