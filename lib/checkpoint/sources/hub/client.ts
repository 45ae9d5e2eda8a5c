/** The three requests that we make of the hub. */
import { createHash } from 'node:crypto';
import type { FileHandle } from 'node:fs/promises';
import { DqError, messageOf, show, throwIfAborted } from '../../../core/errors.js';
import { writeFully } from '../../containers/files.js';
import type { HubSettings } from './settings.js';

export interface RemoteFile {
  commit: string;
  /** The SHA-256 of a large file, or the Git hash of a small one. */
  etag: string;
  size: number | undefined;
}

export type DownloadProgress = (name: string, bytes: number, total: number | undefined) => void;

const MAX_REDIRECTS = 5;

export class HubClient {
  readonly #settings: HubSettings;
  readonly #repo: string;
  readonly #signal: AbortSignal | undefined;

  constructor(settings: HubSettings, repo: string, signal?: AbortSignal) {
    this.#settings = settings;
    this.#repo = repo;
    this.#signal = signal;
  }

  /** Undefined if the repository has no such file. */
  async describe(revision: string, name: string): Promise<RemoteFile | undefined> {
    const response = await this.#head(this.#fileUrl(revision, name));
    const { headers } = response;
    if (response.status === 404 && !/^(Repo|Revision)NotFound$/.test(headers.get('x-error-code') ?? ''))
      return undefined;
    if (response.status >= 400) throw this.#refusal(response, revision);
    const commit = headers.get('x-repo-commit') ?? '';
    const etag = (headers.get('x-linked-etag') ?? headers.get('etag') ?? '').replace(/^W\/|"/g, '');
    // Both become file names in the cache.
    if (!/^[\w-]+$/.test(commit) || !/^[\w-]+$/.test(etag)) {
      throw this.#failure(`the reply for ${show(name)} has no valid commit and ETag; check HF_ENDPOINT`);
    }
    const size = headers.get('x-linked-size') ?? (response.ok ? headers.get('content-length') : null);
    return { commit, etag, size: size === null ? undefined : Number(size) };
  }

  async download(name: string, remote: RemoteFile, file: FileHandle, onProgress?: DownloadProgress): Promise<void> {
    const hash = createHash('sha256');
    let bytes = 0;
    await this.#overNetwork(async () => {
      const response = await this.#get(this.#fileUrl(remote.commit, name), remote.commit);
      for await (const chunk of response.body ?? []) {
        hash.update(chunk);
        await writeFully(file, chunk, bytes);
        bytes += chunk.length;
        onProgress?.(name, bytes, remote.size);
      }
    });
    if (bytes !== (remote.size ?? bytes))
      throw this.#failure(`${show(name)} ended after ${bytes} of ${remote.size} bytes`);
    if (/^[0-9a-f]{64}$/.test(remote.etag) && hash.digest('hex') !== remote.etag) {
      throw this.#failure(`${show(name)} does not match its SHA-256`);
    }
  }

  /** Every file of the repository. */
  list(revision: string): Promise<string[]> {
    return this.#overNetwork(async () => {
      const url = `${this.#settings.endpoint}/api/models/${this.#repo}/revision/${encodeURIComponent(revision)}`;
      const { siblings } = (await (await this.#get(url, revision)).json()) as { siblings: { rfilename: unknown }[] };
      return siblings.map(({ rfilename }) => String(rfilename));
    });
  }

  #fileUrl(revision: string, name: string): string {
    const path = [revision, ...name.split('/')].map(encodeURIComponent).join('/');
    return `${this.#settings.endpoint}/${this.#repo}/resolve/${path}`;
  }

  // fetch drops the token when a redirect leaves the endpoint's origin.
  #headers(): Record<string, string> {
    const { token } = this.#settings;
    return { 'accept-encoding': 'identity', ...(token && { authorization: `Bearer ${token}` }) };
  }

  async #get(url: string, revision: string): Promise<Response> {
    const response = await fetch(url, { headers: this.#headers(), signal: this.#signal });
    if (response.ok) return response;
    await response.body?.cancel();
    throw this.#refusal(response, revision);
  }

  /** Follows renames, but stops at the reply that describes the file: the storage behind it does not. */
  #head(first: string): Promise<Response> {
    return this.#overNetwork(async () => {
      const timeout = AbortSignal.timeout(this.#settings.timeoutMs);
      const signal = this.#signal ? AbortSignal.any([this.#signal, timeout]) : timeout;
      for (let url = new URL(first), hops = 0; ; hops++) {
        const response = await fetch(url, { method: 'HEAD', redirect: 'manual', headers: this.#headers(), signal });
        const next = new URL(response.headers.get('location') ?? url, url);
        const described = response.headers.has('x-linked-etag');
        if (described || next.href === url.href || next.origin !== url.origin || hops === MAX_REDIRECTS)
          return response;
        url = next;
      }
    });
  }

  async #overNetwork<Result>(work: () => Promise<Result>): Promise<Result> {
    try {
      return await work();
    } catch (error) {
      throwIfAborted(this.#signal);
      // Network faults come wrapped by fetch, so a system error here is the disk's.
      if (error instanceof DqError || (error as NodeJS.ErrnoException).syscall !== undefined) throw error;
      throw this.#failure(messageOf((error as Error).cause ?? error) || messageOf(error));
    }
  }

  #failure(reason: string): DqError {
    return new DqError(
      'DQ_DOWNLOAD_FAILED',
      `cannot download ${this.#repo} from ${new URL(this.#settings.endpoint).origin}: ${reason}`,
    );
  }

  #refusal({ status }: Response, revision: string): DqError {
    if (![401, 403, 404].includes(status)) return this.#failure(`HTTP ${status}`);
    return new DqError(
      'DQ_NOT_FOUND',
      `the hub has no ${this.#repo} at revision ${show(revision)}, or it is private or gated (HTTP ${status}); ` +
        'check the name, accept its terms and set HF_TOKEN',
    );
  }
}
