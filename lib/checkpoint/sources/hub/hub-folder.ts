/** A hub repository as a folder, backed by the cache that Hugging Face's own clients use. */
import { copyFile, mkdir, readFile, rm, symlink } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { codeOf, DqError } from '../../../core/errors.js';
import { invalid } from '../../../core/options.js';
import { statIfExists, withFileErrors, writeAtomically } from '../../containers/files.js';
import { localFolder, type ModelFolder, staysInside } from '../model-folder.js';
import { type DownloadProgress, HubClient, type RemoteFile } from './client.js';
import { hubSettings } from './settings.js';

export const HUB_PREFIX = 'hf:';

export interface HubOptions {
  signal?: AbortSignal;
  onDownload?: DownloadProgress;
}

/** Splits hf:owner/name[/path][@revision]. */
export function parseHubName(input: string): { repo: string; path: string; revision: string } {
  const [, repo, path = '', revision = 'main'] =
    /^hf:(?:\/\/)?(\w[\w.-]*\/\w[\w.-]*)(?:\/([^@]*?))?\/?(?:@(.+))?$/.exec(input) ?? [];
  if (repo === undefined || !staysInside(revision) || (path !== '' && !staysInside(path))) {
    throw invalid('a hub model', 'named hf:owner/name, optionally with /path and @revision', input);
  }
  return { repo, path, revision };
}

export class HubFolder implements ModelFolder {
  readonly label: string;
  readonly #client: HubClient;
  readonly #root: string;
  readonly #revision: string;
  readonly #onDownload: DownloadProgress | undefined;
  /** Fixed by the first answer, so that all files come from one commit. */
  #commit: string | undefined;
  /** Set once the network is ruled out: what to report if the cache does not have the model either. */
  #offline: DqError | undefined;

  constructor(repo: string, revision: string, { signal, onDownload }: HubOptions) {
    const settings = hubSettings(process.env);
    this.label = `${HUB_PREFIX}${repo}`;
    this.#client = new HubClient(settings, repo, signal);
    this.#root = join(settings.cache, `models--${repo.replace('/', '--')}`);
    this.#revision = revision;
    this.#onDownload = onDownload;
    if (/^[0-9a-f]{40}$/.test(revision)) this.#commit = revision;
    if (settings.offline) {
      this.#offline = new DqError(
        'DQ_DOWNLOAD_FAILED',
        `${repo} is not in the cache, and HF_HUB_OFFLINE forbids downloading it`,
      );
    }
  }

  async find(name: string): Promise<string | undefined> {
    const cached = this.#commit && (await this.#snapshot(this.#commit).find(name));
    if (cached) return cached;
    if (this.#offline) return (await this.#cachedSnapshot()).find(name);
    let remote: RemoteFile | undefined;
    try {
      remote = await this.#client.describe(this.#commit ?? this.#revision, name);
    } catch (error) {
      // Without a network, a model that is already here still opens. Midway, that could lose a file unseen.
      if (codeOf(error) !== 'DQ_DOWNLOAD_FAILED' || this.#commit !== undefined) throw error;
      this.#offline = error as DqError;
      return this.find(name);
    }
    return remote && withFileErrors('write', this.#root, () => this.#store(name, remote));
  }

  async list(subfolder: string): Promise<string[]> {
    if (this.#offline) {
      const cached = await (await this.#cachedSnapshot()).list(subfolder);
      if (!cached.some((name) => name.includes('.safetensors'))) throw this.#offline;
      return cached;
    }
    const names = await this.#client.list(this.#commit ?? this.#revision);
    const inside = names.filter((name) => name.startsWith(subfolder) && staysInside(name));
    return [...new Set(inside.map((name) => name.slice(subfolder.length).split('/')[0] as string))];
  }

  #snapshot(commit: string): ModelFolder {
    return localFolder(join(this.#root, 'snapshots', commit));
  }

  async #cachedSnapshot(): Promise<ModelFolder> {
    const commit = this.#commit ?? (await readFile(this.#refPath(), 'utf8').catch(() => '')).trim();
    if (!staysInside(commit)) throw this.#offline;
    return this.#snapshot(commit);
  }

  #refPath(): string {
    return join(this.#root, 'refs', this.#revision);
  }

  async #store(name: string, remote: RemoteFile): Promise<string> {
    const blob = join(this.#root, 'blobs', remote.etag);
    const link = join(this.#root, 'snapshots', remote.commit, name);
    if (!(await statIfExists(link))) {
      for (const path of [blob, link]) await mkdir(dirname(path), { recursive: true });
      if (!(await statIfExists(blob))) {
        await writeAtomically(blob, (file) => this.#client.download(name, remote, file, this.#onDownload));
      }
      await rm(link, { force: true });
      // Windows allows links only to some users.
      await symlink(relative(dirname(link), blob), link).catch((error) =>
        codeOf(error) === 'EEXIST' ? undefined : copyFile(blob, link),
      );
    }
    if (this.#commit === undefined) await this.#rememberCommit(remote.commit);
    return link;
  }

  async #rememberCommit(commit: string): Promise<void> {
    this.#commit = commit;
    // Left alone when it is current, so that a read-only cache works.
    if ((await readFile(this.#refPath(), 'utf8').catch(() => '')) === commit) return;
    await mkdir(dirname(this.#refPath()), { recursive: true });
    await writeAtomically(this.#refPath(), (file) => file.writeFile(commit));
  }
}
