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

export function hubSettings(env: NodeJS.ProcessEnv): HubSettings {
  const home = pathFrom(env.HF_HOME) ?? join(pathFrom(env.XDG_CACHE_HOME) ?? join(homedir(), '.cache'), 'huggingface');
  const endpoint = (env.HF_ENDPOINT || 'https://huggingface.co').replace(/\/+$/, '');
  if (!/^https?:\/\//.test(endpoint) || !URL.canParse(endpoint)) {
    throw new DqError('DQ_INVALID_ENVIRONMENT', `HF_ENDPOINT must be an http or https URL, got ${show(endpoint)}`);
  }
  const stored =
    env.HF_TOKEN || env.HUGGING_FACE_HUB_TOKEN || readToken(pathFrom(env.HF_TOKEN_PATH) ?? join(home, 'token'));
  const token = stored?.trim() || undefined;
  // Checked here, because the error that fetch would raise quotes the token.
  if (token !== undefined && !/^[!-~]+$/.test(token)) {
    throw new DqError('DQ_INVALID_ENVIRONMENT', 'the Hugging Face token holds spaces or other invalid characters');
  }
  const timeoutSeconds = Number(env.HF_HUB_ETAG_TIMEOUT);
  return {
    endpoint,
    cache: pathFrom(env.HF_HUB_CACHE) ?? pathFrom(env.HUGGINGFACE_HUB_CACHE) ?? join(home, 'hub'),
    token,
    offline: /^(1|on|yes|true)$/i.test(env.HF_HUB_OFFLINE ?? ''),
    timeoutMs: Math.min(Math.ceil(1000 * (timeoutSeconds > 0 ? timeoutSeconds : 10)), LONGEST_TIMER_MS),
  };
}
