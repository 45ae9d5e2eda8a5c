/** Positioned reads and atomic writes, with coded errors. */
import { randomBytes } from 'node:crypto';
import { rmSync, type Stats } from 'node:fs';
import { type FileHandle, open, realpath, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join, sep } from 'node:path';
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

export async function readTensorBytes(
  file: FileHandle,
  path: string,
  name: string,
  into: Uint8Array,
  position: number,
): Promise<void> {
  if (await withFileErrors('read', path, () => readFully(file, into, position))) return;
  throw new DqError('DQ_TRUNCATED_FILE', `${show(path)} was cut short while tensor ${show(name)} was being read`);
}

export async function writeFully(file: FileHandle, bytes: Uint8Array, position: number): Promise<void> {
  for (let done = 0; done < bytes.length; ) {
    const chunk = bytes.subarray(done, done + CHUNK_BYTES);
    done += (await file.write(chunk, 0, chunk.length, position + done)).bytesWritten;
  }
}

const temporaryFiles = new Set<string>();

/** For a process that is about to end, and cannot wait for its writes to fail. */
export function removeTemporaryFiles(): void {
  for (const path of temporaryFiles) {
    try {
      rmSync(path, { force: true });
    } catch {
      // There is nobody left to tell.
    }
  }
}

/** Hands `use` a new name beside the file that `path` leads to, and removes whatever is left under that name. */
function withTemporaryName<Result>(
  path: string,
  use: (temporary: string, target: string, existing: Stats | undefined) => Promise<Result>,
): Promise<Result> {
  return withFileErrors('write', path, async () => {
    const existing = await statIfExists(path);
    if (existing ? !existing.isFile() : path.endsWith('/') || path.endsWith(sep))
      throw new DqError('DQ_IO', `cannot write ${show(path)}: it is not a regular file`);
    // A link keeps pointing where it did.
    const target = existing ? await realpath(path) : path;
    const temporary = join(dirname(target), `.dq-${randomBytes(6).toString('hex')}.tmp`);
    if (temporaryFiles.add(temporary).size === 1) process.on('exit', removeTemporaryFiles);
    try {
      return await use(temporary, target, existing);
    } finally {
      await rm(temporary, { force: true }).catch(() => {});
      temporaryFiles.delete(temporary);
      if (temporaryFiles.size === 0) process.off('exit', removeTemporaryFiles);
    }
  });
}

/** Writes beside `path` and renames, so that a failure or a kill leaves what was there. */
export function writeAtomically<Result>(path: string, write: (file: FileHandle) => Promise<Result>): Promise<Result> {
  return withTemporaryName(path, async (temporary, target, existing) => {
    const file = await open(temporary, 'wx+');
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
  });
}

/** It makes a file to find out, since permissions do not tell of a read-only disk. */
export function checkWritable(path: string): Promise<void> {
  return withTemporaryName(path, (temporary) => writeFile(temporary, '', { flag: 'wx' }));
}
