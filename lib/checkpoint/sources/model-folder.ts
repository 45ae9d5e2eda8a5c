import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { DqError } from '../../core/errors.js';
import { statIfExists, withFileErrors } from '../containers/files.js';

/** A file that may well exist, but is not in the cache of a hub that is out of reach. */
export class NotDownloaded extends DqError {}

/** The first result that is there. A file that is not downloaded counts only if none is. */
export async function firstFound<Result>(
  ...searches: (() => Promise<Result | undefined>)[]
): Promise<Result | undefined> {
  let doubt: NotDownloaded | undefined;
  for (const search of searches) {
    try {
      const found = await search();
      if (found !== undefined) return found;
    } catch (error) {
      if (!(error instanceof NotDownloaded)) throw error;
      doubt ??= error;
    }
  }
  if (doubt) throw doubt;
  return undefined;
}

/** For a look whose wrong answer can do no harm. */
export function ifDownloaded<Result>(search: Promise<Result>): Promise<Result | undefined> {
  return search.catch((error) => (error instanceof NotDownloaded ? undefined : Promise.reject(error)));
}

/** A model's files, here or on the hub. Names are relative and use forward slashes. */
export interface ModelFolder {
  /** For messages. */
  readonly label: string;
  /** The local path of a file, which this may download; undefined if there is no such file. It may throw NotDownloaded. */
  find(name: string): Promise<string | undefined>;
  /** The names directly inside a subfolder, which is empty or ends in a slash. */
  list(subfolder: string): Promise<string[]>;
}

/** Whether a name from a file or a server stays inside the folder that it is joined to. */
export function staysInside(name: string): boolean {
  return !/[\\:\0]/.test(name) && name.split('/').every((part) => part !== '' && part !== '..');
}

export function localFolder(root: string): ModelFolder {
  return {
    label: root,
    async find(name) {
      const path = join(root, name);
      return (await statIfExists(path)) && path;
    },
    async list(subfolder) {
      const path = join(root, subfolder);
      return (await statIfExists(path))?.isDirectory() ? withFileErrors('read', path, () => readdir(path)) : [];
    },
  };
}
