/** Positioned reads and atomic writes, with coded errors. */
import { randomBytes } from 'node:crypto';
import type { Stats } from 'node:fs';
import { type FileHandle, open, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { codeOf, DqError, messageOf, show } from '../../core/errors.js';
import { invalid } from '../../core/options.js';

/** Files move in pieces of this size, which bounds memory and the time between checks for an abort. */
export const CHUNK_BYTES = 8 << 20;

export function checkPath(path: unknown): string {
  if (path instanceof URL && path.protocol === 'file:') return fileURLToPath(path);
  if (typeof path !== 'string' || path === '' || path.includes('\0')) throw invalid('path', 'a file path', path);
  return path;
}

/** Runs file operations, and gives the system's errors a code of ours. */
export async function withFileErrors<Result>(verb: string, path: string, work: () => Promise<Result>): Promise<Result> {
  try {
    return await work();
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException | undefined)?.syscall === undefined) throw cause;
    const code = codeOf(cause) === 'ENOENT' ? 'DQ_NOT_FOUND' : 'DQ_IO';
    // Node's message goes on to name the path, which may be a temporary one.
    throw new DqError(code, `cannot ${verb} ${show(path)}: ${messageOf(cause).split(',')[0]}`, { cause });
  }
}

/** Undefined if nothing is there. */
export function statIfExists(path: string): Promise<Stats | undefined> {
  return withFileErrors('read', path, () =>
    stat(path).catch((error) =>
      ['ENOENT', 'ENOTDIR'].includes(codeOf(error) ?? '') ? undefined : Promise.reject(error),
    ),
  );
}

/** The size of a regular file. Anything else is refused, since opening a pipe could block for ever. */
export async function regularFileSize(path: string): Promise<number> {
  const stats = await withFileErrors('read', path, () => stat(path));
  if (stats.isFile()) return stats.size;
  throw new DqError(
    'DQ_WRONG_FORMAT',
    `${show(path)} is ${stats.isDirectory() ? 'a folder' : 'a device or pipe'}, not a file`,
  );
}

/** Returns false if the file ends first. */
export async function readFully(file: FileHandle, into: Uint8Array, position: number): Promise<boolean> {
  for (let done = 0; done < into.length; ) {
    const { bytesRead } = await file.read(into.subarray(done, done + CHUNK_BYTES), { position: position + done });
    if (bytesRead === 0) return false;
    done += bytesRead;
  }
  return true;
}

export async function writeFully(file: FileHandle, bytes: Uint8Array, position: number): Promise<void> {
  for (let done = 0; done < bytes.length; ) {
    const chunk = bytes.subarray(done, done + CHUNK_BYTES);
    done += (await file.write(chunk, 0, chunk.length, position + done)).bytesWritten;
  }
}

/** Writes beside `path` and renames, so that a failure or a kill leaves what was there. */
export function writeAtomically<Result>(path: string, write: (file: FileHandle) => Promise<Result>): Promise<Result> {
  return withFileErrors('write', path, async () => {
    const existing = await statIfExists(path);
    if (existing && !existing.isFile())
      throw new DqError('DQ_IO', `cannot write ${show(path)}: it is not a regular file`);
    // A link keeps pointing where it did.
    const target = existing ? await realpath(path) : path;
    const temporary = join(dirname(target), `.dq-${randomBytes(6).toString('hex')}.tmp`);
    const file = await open(temporary, 'wx+');
    try {
      let result: Result;
      try {
        if (existing) await file.chmod(existing.mode);
        result = await write(file);
        await file.sync();
      } finally {
        await file.close();
      }
      await rename(temporary, target);
      return result;
    } catch (error) {
      await rm(temporary, { force: true });
      throw error;
    }
  });
}

export async function refuseOverwriting(output: string, inputs: readonly string[]): Promise<void> {
  const existing = await statIfExists(output);
  for (const input of inputs) {
    const source = await statIfExists(input);
    if (existing && source?.dev === existing.dev && source.ino === existing.ino) {
      throw new DqError(
        'DQ_INVALID_ARGUMENT',
        `the output ${show(output)} is one of the input's files; choose another`,
      );
    }
  }
}
