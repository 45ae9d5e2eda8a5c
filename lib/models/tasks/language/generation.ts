/** Continues a text a token at a time, through a KV cache. */
import { parseJsonObject } from '../../../checkpoint/containers/json.js';
import { sliceRows, type Tensor } from '../../../core/tensor.js';
import { argmax } from '../../../ops/logits.js';
import { Pass } from '../../pass.js';
import type { LanguageNetwork, Stream, TokenInput } from './network.js';
import type { Text } from './options.js';
import { checkFits, idsOf, type LanguageState, tokenizerOf } from './text.js';

/** A prompt is read in parts of this length, which bounds the memory for activations. */
const READ_AT_ONCE = 1024;

/** One sequence and its cache. */
export class Sequence implements Disposable {
  readonly #network: LanguageNetwork;
  readonly #pass: Pass;
  #past = 0;

  /** It must never get more than `capacity` tokens. */
  constructor(model: LanguageState, capacity: number) {
    this.#network = model.network;
    this.#pass = new Pass(model, { cacheTokens: capacity });
  }

  /** Returns the logits after the last of these tokens, which are valid until the next call. */
  async append(ids: readonly number[], signal?: AbortSignal): Promise<Tensor> {
    const pass = this.#pass;
    let logits!: Tensor;
    for (let first = 0; first < ids.length; first += READ_AT_ONCE) {
      const part = ids.slice(first, first + READ_AT_ONCE);
      const input: TokenInput = { sequences: [part], past: this.#past };
      const activations = (await pass.embed(input, signal)) as Stream;
      logits = await pass.record(String(part.length), async () => {
        await pass.runBlocks(activations);
        return this.#network.finish(pass, {
          ...activations,
          stream: sliceRows(activations.stream, part.length - 1, 1),
        });
      });
      this.#past += part.length;
    }
    return logits;
  }

  [Symbol.dispose](): void {
    this.#pass[Symbol.dispose]();
  }
}

/** The generation config's, or else the config's. Either may name one or several. */
export function endTokensOf({ texts, config }: LanguageState): unknown[] {
  const own = parseJsonObject(texts.generationConfig ?? '{}', 'generation_config.json').eos_token_id;
  return [own ?? parseJsonObject(config, 'config.json').eos_token_id].flat();
}

export async function generateGreedily(
  model: LanguageState,
  prompt: Text,
  { maxTokens, stopsAtEnd, signal }: { maxTokens: number; stopsAtEnd: boolean; signal?: AbortSignal },
): Promise<string> {
  const tokenizer = tokenizerOf(model);
  const ids = checkFits(model, await idsOf(model, 'prompt', prompt, signal), maxTokens);
  const endTokens = stopsAtEnd ? endTokensOf(model) : [];
  using sequence = new Sequence(model, ids.length + maxTokens);
  const generated: number[] = [];
  while (generated.length < maxTokens) {
    const next = await argmax(
      await sequence.append(generated.length === 0 ? ids : generated.slice(-1), signal),
      signal,
    );
    if (endTokens.includes(next)) break;
    generated.push(next);
  }
  return tokenizer.decodeAfter(ids, generated);
}
