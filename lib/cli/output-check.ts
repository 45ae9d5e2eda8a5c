/** The one check of a command's outputs, before any work. */
import { realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { checkPath, checkWritable, statIfExists } from '../checkpoint/containers/files.js';
import { localFilesOf } from '../checkpoint/sources/locate-model.js';
import { DqError, show } from '../core/errors.js';

type Paths = readonly (string | undefined)[];

export interface Inputs {
  /** Each stands for its weights and all that is read beside them. */
  models?: Paths;
  files?: Paths;
}

function given(paths: Paths = []): string[] {
  return paths.filter((path) => path !== undefined).map(checkPath);
}

/** The same for every name of one file, links included. */
async function identityOf(path: string): Promise<string> {
  const stats = await statIfExists(path);
  if (stats) return `${stats.dev}:${stats.ino}`;
  return join(await realpath(dirname(path)).catch(() => dirname(path)), basename(path));
}

/** Refuses an output that cannot be written, or that is an input or another output. */
export async function checkOutputs(outputs: Paths, { models, files }: Inputs): Promise<void> {
  const inputs = given(files);
  for (const model of given(models)) inputs.push(...(await localFilesOf(model)));
  const taken = new Map<string, string>();
  for (const input of inputs) taken.set(await identityOf(input), "one of the input's files");
  for (const output of given(outputs)) {
    const identity = await identityOf(output);
    if (taken.has(identity))
      throw new DqError('DQ_INVALID_ARGUMENT', `the output ${show(output)} is ${taken.get(identity)}; choose another`);
    taken.set(identity, 'named for two results');
    await checkWritable(output);
  }
}
