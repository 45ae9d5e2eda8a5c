/** Writes a folder beside its place and then moves it there, so that a failure leaves what was there. */
import { randomBytes } from 'node:crypto';
import { mkdir, readdir, rename, rm } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { statIfExists, withFileErrors } from '../checkpoint/containers/files.js';
import { readJsonFile } from '../checkpoint/containers/json.js';
import { DqError, show } from '../core/errors.js';
import { INDEX_FILE } from './folder.js';

/** In the model_index.json of a folder that we wrote. */
export const WRITER_KEY = '_dq_kernels_version';

/** Refuses anything but a new name, an empty folder or an earlier result. Returns what the folder holds. */
export async function checkOutputFolder(output: string): Promise<string[]> {
  const stats = await statIfExists(resolve(output));
  if (stats === undefined) return [];
  const refuse = (problem: string): DqError =>
    new DqError('DQ_INVALID_ARGUMENT', `the output ${show(output)} ${problem}; choose another`);
  if (!stats.isDirectory()) throw refuse('is a file, and a pipeline needs a folder');
  const names = await withFileErrors('read', output, () => readdir(output));
  const index = await readJsonFile(join(output, INDEX_FILE)).catch(() => undefined);
  if (names.some((name) => !name.startsWith('.')) && index?.value[WRITER_KEY] === undefined)
    throw refuse('is a folder that holds other files');
  return names;
}

/** In an earlier result it replaces the entries that `fill` makes, and leaves the rest. */
export async function writeFolder<Result>(output: string, fill: (folder: string) => Promise<Result>): Promise<Result> {
  const target = resolve(output);
  await checkOutputFolder(output);
  const exists = (await statIfExists(target)) !== undefined;
  // A folder that is there may be another disk's mount point.
  const work = join(exists ? target : dirname(target), `.${basename(target)}-${randomBytes(6).toString('hex')}.tmp`);
  const made = join(work, 'new');
  const write = <Done>(step: () => Promise<Done>): Promise<Done> => withFileErrors('write', output, step);
  await write(() => mkdir(work).then(() => mkdir(made)));
  try {
    const result = await fill(made);
    const earlier = await checkOutputFolder(output);
    await write(async () => {
      if (!exists) return rename(made, target);
      for (const name of await readdir(made)) {
        if (earlier.includes(name)) await rename(join(target, name), join(work, `old ${name}`));
        await rename(join(made, name), join(target, name));
      }
    });
    return result;
  } finally {
    await rm(work, { recursive: true, force: true }).catch(() => {});
  }
}
