/** The three requests that we make of the hub, each tried again after a fault that may pass. */
import type { FileHandle } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, DqError, messageOf, show, throwIfAborted } from '../../../core/errors.js';
import { writeFully } from '../../containers/files.js';
import { fetchThrough, type Request } from './proxy.js';
import type { HubSettings } from './settings.js';

export interface RemoteFile {
  commit: string;
  /** The SHA-256 of a large file, or the Git hash of a small one. */
  etag: string;
  size: number | undefined;
}

/** A file that the repository does not have. */
export interface AbsentFile {
  commit: string | undefined;
  etag?: undefined;
}

export type DownloadProgress = (name: string, bytes: number, total: number | undefined) => void;

const MAX_REDIRECTS = 5;
/** Between tries in a row that got no further. */
const WAITS_MS = [250, 500, 1000, 2000, 4000];
const LONGEST_WAIT_MS = 600_000;
const PASSING_STATUSES = [408, 429, 500, 502, 503, 504];
/** Waiting mends neither a name that does not resolve nor a certificate. */
const LASTING_FAULTS = /^ENOTFOUND$|CERT|^UNABLE_TO_VERIFY/;
/** Commits and ETags become file names in the cache. */
const FILE_NAME = /^[\w-]+$/;

/** A fault that may pass. `waitMs` is what the server asked for. */
class Setback extends Error {
  constructor(
    message: string,
    readonly waitMs = 0,
  ) {
    super(message);
  }
}

/** Retry-After holds seconds or a date. The hub's own RateLimit header has the seconds as t. */
function waitAskedFor({ headers }: Response): number {
  const asked = headers.get('retry-after') ?? /;\s*t=(\d+)/.exec(headers.get('ratelimit') ?? '')?.[1] ?? '0';
  return (/^[\d.]+$/.test(asked) ? 1000 * Number(asked) : Date.parse(asked) - Date.now()) || 0;
}

export class HubClient {
  readonly #settings: HubSettings;
  readonly #repo: string;
  readonly #signal: AbortSignal | undefined;

  constructor(settings: HubSettings, repo: string, signal?: AbortSignal) {
    this.#settings = settings;
    this.#repo = repo;
    this.#signal = signal;
  }

  /** With `once`, the first fault ends it. */
  describe(revision: string, name: string, once: boolean): Promise<RemoteFile | AbsentFile> {
    const attempt = async (signal: AbortSignal): Promise<RemoteFile | AbsentFile> => {
      const response = await this.#send(this.#fileUrl(revision, name), { method: 'HEAD', headers: {}, signal });
      const { headers, status } = response;
      const commit = headers.get('x-repo-commit') ?? '';
      if (status === 404 && !/^(Repo|Revision)NotFound$/.test(headers.get('x-error-code') ?? ''))
        return { commit: FILE_NAME.test(commit) ? commit : undefined };
      if (status >= 400) throw this.#refusal(response, revision);
      const etag = (headers.get('x-linked-etag') ?? headers.get('etag') ?? '').replace(/^W\/|"/g, '');
      if (!FILE_NAME.test(commit) || !FILE_NAME.test(etag))
        throw this.failure(`the reply for ${show(name)} has no valid commit and ETag; check HF_ENDPOINT`);
      const size = headers.get('x-linked-size') ?? (response.ok ? headers.get('content-length') : null);
      return { commit, etag, size: size === null ? undefined : Number(size) };
    };
    return this.#persist(this.#settings.timeoutMs, attempt, { waits: once ? [] : WAITS_MS });
  }

  /** Completes `file`, which may hold the start already. It is never cut short, so several processes can share it. */
  async download(name: string, remote: RemoteFile, file: FileHandle, onProgress?: DownloadProgress): Promise<void> {
    let held = (await file.stat()).size;
    const attempt = async (signal: AbortSignal, noteProgress: () => void): Promise<void> => {
      if (held > 0 && held >= (remote.size ?? Infinity)) return;
      const headers: Request['headers'] = held > 0 && remote.size !== undefined ? { range: `bytes=${held}-` } : {};
      const response = await this.#send(this.#fileUrl(remote.commit, name), { method: 'GET', headers, signal });
      if (!response.ok) throw this.#refusal(response, remote.commit);
      // A server may ignore the range, and send the whole file.
      let position = response.status === 206 ? Number(/\d+/.exec(response.headers.get('content-range') ?? '')?.[0]) : 0;
      if (!(position <= held)) throw this.failure(`the reply for ${show(name)} is not the part that was asked for`);
      for await (const chunk of response.body ?? []) {
        await writeFully(file, chunk, position);
        position += chunk.length;
        held = Math.max(held, position);
        noteProgress();
        onProgress?.(name, position, remote.size);
      }
      if (position < (remote.size ?? 0))
        throw new Setback(`${show(name)} ended after ${position} of ${remote.size} bytes`);
    };
    await this.#persist(this.#settings.stallMs, attempt, { reached: () => held });
  }

  /** Every file of the repository. */
  list(revision: string): Promise<string[]> {
    const url = `${this.#settings.endpoint}/api/models/${this.#repo}/revision/${encodeURIComponent(revision)}`;
    return this.#persist(this.#settings.stallMs, async (signal) => {
      const response = await this.#send(url, { method: 'GET', headers: {}, signal });
      if (!response.ok) throw this.#refusal(response, revision);
      const { siblings } = (await response.json()) as { siblings: { rfilename: unknown }[] };
      return siblings.map(({ rfilename }) => String(rfilename));
    });
  }

  failure(reason: string): DqError {
    return new DqError(
      'DQ_DOWNLOAD_FAILED',
      `cannot download ${this.#repo} from ${new URL(this.#settings.endpoint).origin}: ${reason}`,
    );
  }

  #fileUrl(revision: string, name: string): string {
    const path = [revision, ...name.split('/')].map(encodeURIComponent).join('/');
    return `${this.#settings.endpoint}/${this.#repo}/resolve/${path}`;
  }

  /** Follows redirects. A HEAD stops at the reply that describes the file, since the storage behind it does not. */
  async #send(first: string, request: Request): Promise<Response> {
    const { token, proxyFor } = this.#settings;
    const { origin } = new URL(first);
    for (let url = new URL(first), hops = 0; ; hops++) {
      const headers = { ...request.headers, 'accept-encoding': 'identity' };
      const own = {
        ...request,
        headers: token && url.origin === origin ? { ...headers, authorization: `Bearer ${token}` } : headers,
      };
      const proxy = proxyFor(url);
      const response = await (proxy ? fetchThrough(proxy, url, own) : fetch(url, { ...own, redirect: 'manual' }));
      if (response.ok) return response;
      await response.body?.cancel();
      const next = new URL((response.status < 400 && response.headers.get('location')) || url, url);
      const isDescribed =
        request.method === 'HEAD' && (response.headers.has('x-linked-etag') || next.origin !== origin);
      if (isDescribed || next.href === url.href || hops === MAX_REDIRECTS) return response;
      url = next;
    }
  }

  /** A try ends if it notes no progress for `patienceMs`. One that has `reached` further starts the waits afresh. */
  async #persist<Result>(
    patienceMs: number,
    attempt: (signal: AbortSignal, noteProgress: () => void) => Promise<Result>,
    { waits = WAITS_MS, reached = () => 0 }: { waits?: readonly number[]; reached?: () => number } = {},
  ): Promise<Result> {
    for (let failures = 0; ; failures++) {
      const before = reached();
      const stop = new AbortController();
      const timer = setTimeout(() => stop.abort(new Setback(`no answer for ${patienceMs / 1000} s`)), patienceMs);
      let setback: Setback;
      try {
        return await attempt(this.#signal ? AbortSignal.any([this.#signal, stop.signal]) : stop.signal, () =>
          timer.refresh(),
        );
      } catch (error) {
        setback = this.#asSetback(stop.signal.reason ?? error);
      } finally {
        clearTimeout(timer);
        stop.abort();
      }
      if (reached() > before) failures = 0;
      const wait = Math.max(waits[failures] ?? Infinity, setback.waitMs);
      if (wait > LONGEST_WAIT_MS) throw this.failure(setback.message);
      await sleep(wait, undefined, { signal: this.#signal }).catch(() => throwIfAborted(this.#signal));
    }
  }

  /** Throws what another try would not mend. */
  #asSetback(error: unknown): Setback {
    throwIfAborted(this.#signal);
    if (error instanceof Setback) return error;
    const isOfDisk = (error as NodeJS.ErrnoException).syscall === 'write' && !/^E(PIPE|CONN)/.test(codeOf(error) ?? '');
    if (error instanceof DqError || isOfDisk) throw error;
    const cause = (error as Error).cause ?? error;
    const reason = messageOf(cause) || messageOf(error);
    if (LASTING_FAULTS.test(codeOf(cause) ?? '')) throw this.failure(reason);
    return new Setback(reason);
  }

  #refusal(response: Response, revision: string): Error {
    const { status } = response;
    if (PASSING_STATUSES.includes(status)) return new Setback(`HTTP ${status}`, waitAskedFor(response));
    if (![401, 403, 404].includes(status)) return this.failure(`HTTP ${status}`);
    return new DqError(
      'DQ_NOT_FOUND',
      `the hub has no ${this.#repo} at revision ${show(revision)}, or it is private or gated (HTTP ${status}); ` +
        'check the name, accept its terms and set HF_TOKEN',
      { cause: response.headers.get('x-error-code') },
    );
  }
}
