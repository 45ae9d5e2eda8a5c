import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { statIfExists, withFileErrors } from '../containers/files.js';

/** A model's files, here or on the hub. Names are relative and use forward slashes. */
export interface ModelFolder {
  /** For messages. */
  readonly label: string;
  /** The local path of a file, which this may download; undefined if there is no such file. */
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
