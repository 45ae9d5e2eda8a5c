/** How a text's tokens become one vector, as sentence-transformers' files say. */
import { parseJsonObject } from '../../../checkpoint/containers/json.js';
import { show, unsupported } from '../../../core/errors.js';
import { isRecord } from '../../../core/options.js';
import type { EncoderState } from './network.js';

/** Writes `out` from the rows of a text, each as long. */
type Pool = (rows: Float32Array, out: Float32Array) => void;

function weighted(weightOf: (token: number, count: number) => number): Pool {
  return (rows, out) => {
    const width = out.length;
    const sums = new Float64Array(width);
    for (let token = 0, count = rows.length / width; token < count; token++) {
      const weight = weightOf(token, count);
      for (let at = 0; at < width; at++)
        sums[at] = (sums[at] as number) + weight * (rows[token * width + at] as number);
    }
    out.set(sums);
  };
}

/** By today's name and the older flag. Several are joined in this order. */
const POOLS: readonly [name: string, flag: string, pool: Pool][] = [
  ['cls', 'cls_token', (rows, out) => out.set(rows.subarray(0, out.length))],
  [
    'max',
    'max_tokens',
    (rows, out) => {
      out.fill(-Infinity);
      for (let at = 0; at < rows.length; at++)
        out[at % out.length] = Math.max(out[at % out.length] as number, rows[at] as number);
    },
  ],
  ['mean', 'mean_tokens', weighted((_, count) => 1 / count)],
  ['mean_sqrt_len_tokens', 'mean_sqrt_len_tokens', weighted((_, count) => count ** -0.5)],
  ['weightedmean', 'weightedmean_tokens', weighted((token, count) => (2 * (token + 1)) / (count * (count + 1)))],
  ['lasttoken', 'lasttoken', (rows, out) => out.set(rows.subarray(-out.length))],
];

export interface SentenceSettings {
  pools: readonly Pool[];
  normalizes: boolean;
  /** With the tokens that mark its ends. */
  maxTokens: number;
  lowersCase: boolean;
  /** Goes before every text. */
  prompt: string;
}

function poolsOf(pooling: Record<string, unknown>): Pool[] {
  // Where its flag is absent, sentence-transformers takes the mean.
  const flagged = POOLS.filter(([name, flag]) => pooling[`pooling_mode_${flag}`] ?? name === 'mean');
  const names = [pooling.pooling_mode ?? flagged.map(([name]) => name)].flat();
  const pools = names.flatMap((name) => POOLS.find(([own]) => own === name)?.[2] ?? []);
  if (pools.length === 0 || pools.length < names.length) throw unsupported(`the pooling ${show(names)}`);
  return pools;
}

function recordOf(value: unknown): Record<string, unknown> {
  return isRecord(value) ? value : {};
}

/** A model without those files gets the mean, as it does there. */
export function sentenceSettingsOf({ texts, network }: EncoderState): SentenceSettings {
  const all = parseJsonObject(texts.sentenceConfig ?? '{}', "sentence-transformers' config");
  const modules = Array.isArray(all.modules) ? all.modules.map((type) => String(type).split('.').at(-1)) : undefined;
  if (modules && !/^Transformer,Pooling(,Normalize)?$/.test(modules.join()))
    throw unsupported(`a sentence-transformers model of the modules ${show(modules)}`);
  const pooling = recordOf(all.pooling);
  const { max_seq_length: own, do_lower_case: lowersCase } = recordOf(all.transformer);
  const { prompts, default_prompt_name: promptName } = recordOf(all.model);
  const prompt = typeof promptName === 'string' ? recordOf(prompts)[promptName] : undefined;
  if (prompt && pooling.include_prompt === false) throw unsupported('pooling that leaves out a default prompt');
  const length = own ?? parseJsonObject(texts.tokenizerConfig ?? '{}', 'tokenizer_config.json').model_max_length;
  return {
    pools: poolsOf(pooling),
    normalizes: modules?.includes('Normalize') ?? false,
    maxTokens: Math.min(
      typeof length === 'number' && length >= 1 ? Math.floor(length) : Infinity,
      network.contextLength,
    ),
    lowersCase: lowersCase === true,
    prompt: typeof prompt === 'string' ? prompt : '',
  };
}

export function pool({ pools, normalizes }: SentenceSettings, rows: Float32Array, out: Float32Array): void {
  const width = out.length / pools.length;
  for (const [index, own] of pools.entries()) own(rows, out.subarray(index * width, (index + 1) * width));
  if (!normalizes) return;
  const length = Math.max(Math.sqrt(out.reduce((sum, value) => sum + value * value, 0)), 1e-12);
  for (let at = 0; at < out.length; at++) out[at] = (out[at] as number) / length;
}
