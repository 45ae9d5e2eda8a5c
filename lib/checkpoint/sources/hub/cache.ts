/** One repository in the cache that Hugging Face's own clients use. */
import { createHash } from 'node:crypto';
import { constants, createReadStream } from 'node:fs';
import {
  copyFile,
  type FileHandle,
  mkdir,
  open,
  readdir,
  readFile,
  rename,
  rm,
  symlink,
  writeFile,
} from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { codeOf, throwIfAborted } from '../../../core/errors.js';
import { isRecord } from '../../../core/options.js';
import { CHUNK_BYTES, statIfExists, writeAtomically } from '../../containers/files.js';
import { readJsonFile } from '../../containers/json.js';
import { localFolder, type ModelFolder, staysInside } from '../model-folder.js';
import type { RemoteFile } from './client.js';

async function matches(path: string, { etag, size }: RemoteFile, signal: AbortSignal | undefined): Promise<boolean> {
  const hash = createHash('sha256');
  let bytes = 0;
  for await (const chunk of createReadStream(path, { highWaterMark: CHUNK_BYTES })) {
    throwIfAborted(signal);
    hash.update(chunk);
    bytes += chunk.length;
  }
  return bytes === (size ?? bytes) && (!/^[0-9a-f]{64}$/.test(etag) || hash.digest('hex') === etag);
}

export class RepoCache {
  readonly root: string;

  constructor(cache: string, repo: string) {
    this.root = join(cache, `models--${repo.replace('/', '--')}`);
  }

  snapshot(commit: string): ModelFolder {
    return localFolder(join(this.root, 'snapshots', commit));
  }

  /** The paths of the files of all commits. */
  async allFiles(): Promise<string[]> {
    const snapshots = join(this.root, 'snapshots');
    return (await readdir(snapshots, { recursive: true }).catch(() => [])).map((name) => join(snapshots, name));
  }

  async commitOf(revision: string): Promise<string | undefined> {
    const commit = (await readFile(join(this.root, 'refs', revision), 'utf8').catch(() => '')).trim();
    return staysInside(commit) ? commit : undefined;
  }

  async noteCommit(revision: string, commit: string): Promise<void> {
    // It is left alone when it is current, so that a read-only cache works.
    if ((await this.commitOf(revision)) === commit) return;
    const path = join(this.root, 'refs', revision);
    await mkdir(dirname(path), { recursive: true });
    await writeAtomically(path, (file) => file.writeFile(commit));
  }

  /** Whether the hub has said so, of this file or in a list of all. */
  async isAbsent(commit: string, name: string): Promise<boolean> {
    if ((await statIfExists(join(this.root, '.no_exist', commit, name)))?.isFile()) return true;
    const tree = (await readJsonFile(join(this.root, 'trees', `${commit}.json`)).catch(() => undefined))?.value;
    return tree?.format_version === 1 && isRecord(tree.files) && !Object.hasOwn(tree.files, name);
  }

  async noteAbsent(commit: string, name: string): Promise<void> {
    const path = join(this.root, '.no_exist', commit, name);
    // A read-only cache still works without the note.
    await mkdir(dirname(path), { recursive: true })
      .then(() => writeFile(path, ''))
      .catch(() => {});
  }

  /** Has `download` complete the file, unless it is here. Undefined if the result is not what the hub described. */
  async store(
    name: string,
    remote: RemoteFile,
    download: (file: FileHandle) => Promise<void>,
    signal: AbortSignal | undefined,
  ): Promise<string | undefined> {
    const blob = join(this.root, 'blobs', remote.etag);
    const link = join(this.root, 'snapshots', remote.commit, name);
    if (await statIfExists(link)) return link;
    for (const path of [blob, link]) await mkdir(dirname(path), { recursive: true });
    if (!(await statIfExists(blob))) await this.#fill(blob, remote, download, signal);
    if (!(await statIfExists(blob))) return undefined;
    if (!(await statIfExists(link))) await rm(link, { force: true });
    // Windows allows links only to some users.
    await symlink(relative(dirname(link), blob), link).catch((error) =>
      codeOf(error) === 'EEXIST' ? undefined : copyFile(blob, link),
    );
    return link;
  }

  /** A part stays for the next run. It has a folder of its own, since other clients append to theirs under a lock. */
  async #fill(
    blob: string,
    remote: RemoteFile,
    download: (file: FileHandle) => Promise<void>,
    signal: AbortSignal | undefined,
  ): Promise<void> {
    const part = join(this.root, '.incomplete', remote.etag);
    await mkdir(dirname(part), { recursive: true });
    const file = await open(part, constants.O_RDWR | constants.O_CREAT);
    try {
      await download(file);
      await file.sync();
    } finally {
      await file.close();
    }
    try {
      await ((await matches(part, remote, signal)) ? rename(part, blob) : rm(part));
    } catch (error) {
      // Another process has finished the same part.
      if (codeOf(error) !== 'ENOENT') throw error;
    }
  }
}
