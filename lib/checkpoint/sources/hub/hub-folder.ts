/** A hub repository as a folder, backed by the cache that Hugging Face's own clients use. */
import { codeOf, DqError, show } from '../../../core/errors.js';
import { invalid } from '../../../core/options.js';
import { withFileErrors } from '../../containers/files.js';
import { type ModelFolder, NotDownloaded, staysInside } from '../model-folder.js';
import { RepoCache } from './cache.js';
import { type AbsentFile, type DownloadProgress, HubClient, type RemoteFile } from './client.js';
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

/** As in huggingface_hub, the cache stands in after any refusal but that of a revision which the repository lacks. */
function allowsCache(error: unknown): error is DqError {
  return (
    codeOf(error) === 'DQ_DOWNLOAD_FAILED' ||
    (codeOf(error) === 'DQ_NOT_FOUND' && (error as Error).cause !== 'RevisionNotFound')
  );
}

export class HubFolder implements ModelFolder {
  readonly label: string;
  readonly cache: RepoCache;
  readonly #client: HubClient;
  readonly #revision: string;
  readonly #options: HubOptions;
  /** Fixed by the first file that is found, so that all come from one commit. */
  #commit: string | undefined;
  /** Set once the network is ruled out: why. */
  #offline: DqError | undefined;

  constructor(repo: string, revision: string, options: HubOptions) {
    const settings = hubSettings(process.env);
    this.label = `${HUB_PREFIX}${repo}`;
    this.cache = new RepoCache(settings.cache, repo);
    this.#client = new HubClient(settings, repo, options.signal);
    this.#revision = revision;
    this.#options = options;
    if (/^[0-9a-f]{40}$/.test(revision)) this.#commit = revision;
    if (settings.offline)
      this.#offline = new DqError(
        'DQ_DOWNLOAD_FAILED',
        `HF_HUB_OFFLINE or TRANSFORMERS_OFFLINE forbids downloading ${repo}`,
      );
  }

  /** Known once a file has been found. */
  get commit(): string | undefined {
    return this.#commit;
  }

  async find(name: string): Promise<string | undefined> {
    const commit = this.#commit ?? (await this.cache.commitOf(this.#revision));
    const cached = commit && (await this.cache.snapshot(commit).find(name));
    const isKnown = Boolean(cached || (commit && (await this.cache.isAbsent(commit, name))));
    if (isKnown && (this.#commit || this.#offline)) return cached;
    if (this.#offline && commit === undefined) throw this.#offline;
    if (this.#offline) throw this.#notDownloaded(show(name));
    let remote: RemoteFile | AbsentFile;
    try {
      // Where the cache has an answer, waiting for the hub gains little.
      remote = await this.#client.describe(this.#commit ?? this.#revision, name, isKnown);
    } catch (error) {
      if (!allowsCache(error)) throw error;
      this.#offline = error;
      return this.find(name);
    }
    if (remote.etag !== undefined) return withFileErrors('write', this.cache.root, () => this.#store(name, remote));
    const lacking = remote.commit ?? this.#commit;
    if (lacking) await this.cache.noteAbsent(lacking, name);
    return undefined;
  }

  async list(subfolder: string): Promise<string[]> {
    try {
      if (this.#offline === undefined) {
        const names = await this.#client.list(this.#commit ?? this.#revision);
        const inside = names.filter((name) => name.startsWith(subfolder) && staysInside(name));
        return [...new Set(inside.map((name) => name.slice(subfolder.length).split('/')[0] as string))];
      }
    } catch (error) {
      if (!allowsCache(error)) throw error;
      this.#offline = error;
    }
    const commit = this.#commit ?? (await this.cache.commitOf(this.#revision));
    const cached = commit === undefined ? [] : await this.cache.snapshot(commit).list(subfolder);
    if (cached.some((name) => name.includes('.safetensors') || name.endsWith('.gguf'))) return cached;
    throw this.#notDownloaded('a safetensors file');
  }

  #notDownloaded(what: string): NotDownloaded {
    const { code, message } = this.#offline as DqError;
    return new NotDownloaded(code, `${what} is not in the cache, and ${message}`);
  }

  async #store(name: string, remote: RemoteFile): Promise<string> {
    const { signal, onDownload } = this.#options;
    const store = (): Promise<string | undefined> =>
      this.cache.store(name, remote, (file) => this.#client.download(name, remote, file, onDownload), signal);
    // The second try starts from nothing, in case an earlier run left a damaged part.
    const path = (await store()) ?? (await store());
    if (path === undefined) throw this.#client.failure(`${show(name)} does not match its size and SHA-256`);
    if (this.#commit === undefined) await this.cache.noteCommit(this.#revision, remote.commit);
    this.#commit ??= remote.commit;
    return path;
  }
}
