/** The environment variables that Hugging Face's own clients read. */
import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { DqError, show } from '../../../core/errors.js';

export interface HubSettings {
  endpoint: string;
  cache: string;
  token: string | undefined;
  offline: boolean;
  /** How long to wait for a file's metadata before falling back on the cache. */
  timeoutMs: number;
  /** How long a download may stand still. */
  stallMs: number;
  /** The proxy for a URL, if it has one. */
  proxyFor(url: URL): URL | undefined;
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;

function pathFrom(value: string | undefined): string | undefined {
  return value ? value.replace(/^~(?=$|[/\\])/, homedir) : undefined;
}

function readToken(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return undefined;
  }
}

function isOn(value: string | undefined): boolean {
  return /^(1|on|yes|true)$/i.test(value ?? '');
}

function millisecondsFrom(seconds: string | undefined, usual: number): number {
  return Math.min(Math.ceil(1000 * (Number(seconds) > 0 ? Number(seconds) : usual)), LONGEST_TIMER_MS);
}

/** An entry of no_proxy is a host with its subdomains, perhaps with a port, or * for all. */
function isExempt(url: URL, entry: string): boolean {
  const [, host = '', port] = /^(?:\w+:\/\/)?\*?\.?(\[.*\]|[^:]*|.*)(?::(\d+))?$/.exec(entry.toLowerCase()) ?? [];
  if (port !== undefined && port !== (url.port || (url.protocol === 'https:' ? '443' : '80'))) return false;
  return entry === '*' || (host !== '' && (`.${url.hostname}`.endsWith(`.${host}`) || url.hostname === `[${host}]`));
}

function proxyFor(env: NodeJS.ProcessEnv, url: URL): URL | undefined {
  const spellings = (scheme: string): string[] => [`${scheme}_proxy`, `${scheme.toUpperCase()}_PROXY`];
  const name = [...spellings(url.protocol.slice(0, -1)), ...spellings('all')].find((each) => env[each]);
  const exemptions = (env.no_proxy || env.NO_PROXY || '').split(/[\s,]+/);
  if (name === undefined || exemptions.some((entry) => isExempt(url, entry))) return undefined;
  const given = env[name] as string;
  const address = given.includes('://') ? given : `http://${given}`;
  if (/^https?:/i.test(address) && URL.canParse(address)) return new URL(address);
  // The value is not quoted, since it may hold a password.
  throw new DqError('DQ_INVALID_ENVIRONMENT', `${name} must be the URL of an http or https proxy`);
}

export function hubSettings(env: NodeJS.ProcessEnv): HubSettings {
  const home = pathFrom(env.HF_HOME) ?? join(pathFrom(env.XDG_CACHE_HOME) ?? join(homedir(), '.cache'), 'huggingface');
  const endpoint = (env.HF_ENDPOINT || 'https://huggingface.co').replace(/\/+$/, '');
  if (!/^https?:\/\//.test(endpoint) || !URL.canParse(endpoint)) {
    throw new DqError('DQ_INVALID_ENVIRONMENT', `HF_ENDPOINT must be an http or https URL, got ${show(endpoint)}`);
  }
  const stored =
    env.HF_TOKEN || env.HUGGING_FACE_HUB_TOKEN || readToken(pathFrom(env.HF_TOKEN_PATH) ?? join(home, 'token'));
  const token = (!isOn(env.HF_HUB_DISABLE_IMPLICIT_TOKEN) && stored?.trim()) || undefined;
  // Checked here, because the error that fetch would raise quotes the token.
  if (token !== undefined && !/^[!-~]+$/.test(token)) {
    throw new DqError('DQ_INVALID_ENVIRONMENT', 'the Hugging Face token holds spaces or other invalid characters');
  }
  return {
    endpoint,
    cache: pathFrom(env.HF_HUB_CACHE) ?? pathFrom(env.HUGGINGFACE_HUB_CACHE) ?? join(home, 'hub'),
    token,
    offline: isOn(env.HF_HUB_OFFLINE || env.TRANSFORMERS_OFFLINE),
    timeoutMs: millisecondsFrom(env.HF_HUB_ETAG_TIMEOUT, 10),
    stallMs: millisecondsFrom(env.HF_HUB_DOWNLOAD_TIMEOUT, 60),
    proxyFor: (url) => proxyFor(env, url),
  };
}
