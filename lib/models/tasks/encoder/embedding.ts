/** A vector for each of several texts. Their tokens lie side by side in each batch, so none is padding. */
import { DqError } from '../../../core/errors.js';
import { emptyTensor, type Tensor } from '../../../core/tensor.js';
import { warnOnce } from '../../../core/warnings.js';
import { Pass } from '../../pass.js';
import type { TokenInput } from '../language/network.js';
import type { Text } from '../language/options.js';
import { checkText, checkTokenIds, tokenizerOf } from '../language/text.js';
import type { EncoderState } from './network.js';
import { pool, type SentenceSettings } from './pooling.js';

/** More would gain no speed, and their activations would leave the cache. */
const BATCH_TOKENS = 768;

// One pass's memory waits for the next call, since fresh pages would take a short text longer than its layers do.
const sparePasses = new WeakMap<EncoderState, Pass>();

export function freeSparePass(model: EncoderState): void {
  sparePasses.get(model)?.[Symbol.dispose]();
  sparePasses.delete(model);
}

export interface EmbedJob {
  settings: SentenceSettings;
  /** Default: yes, with a warning. */
  truncate?: boolean;
  signal?: AbortSignal;
}

/** With the tokens that mark its ends. Ids are taken as they are, and never cut. */
export async function encoderIds(model: EncoderState, name: string, text: Text, job: EmbedJob): Promise<number[]> {
  const { settings, truncate, signal } = job;
  const { maxTokens, lowersCase, prompt } = settings;
  const refuse = (count: string): DqError =>
    new DqError('DQ_INVALID_ARGUMENT', `${name} has ${count} tokens, and the model takes 1 to ${maxTokens}`);
  if (typeof text !== 'string') {
    if (checkText(name, text).length === 0 || text.length > maxTokens) throw refuse(String(text.length));
    return [...checkTokenIds(model, text)];
  }
  const tokenizer = tokenizerOf(model);
  const room = Math.max(maxTokens - tokenizer.start.length - tokenizer.end.length, 0);
  const own = (prompt + text).trim();
  const limit = truncate === false ? Infinity : room + 1;
  const ids = await tokenizer.encode(lowersCase ? own.toLowerCase() : own, { limit, addsStart: false, signal });
  if (ids.length > room && truncate === false) throw refuse(String(ids.length + maxTokens - room));
  if (ids.length > room && truncate === undefined)
    warnOnce(
      'DQ_TEXT_TRUNCATED',
      `A text was cut to the encoder's ${maxTokens} tokens. Set truncate to say what you want.`,
    );
  const marked = [...tokenizer.start, ...ids.slice(0, room), ...tokenizer.end];
  if (marked.length === 0) throw refuse('no');
  return [...checkTokenIds(model, marked)];
}

async function runBatch(
  pass: Pass,
  model: EncoderState,
  batch: number[][],
  signal?: AbortSignal,
): Promise<Float32Array> {
  const ids = batch.flat();
  const spans = model.network.refusesSpans ? undefined : batch.map(({ length }) => ({ count: length }));
  const input: TokenInput = { sequences: [ids], spans };
  const finish = (activations: unknown): Promise<Tensor> => model.network.finish(pass, activations as never);
  // A model that is read a block at a time cannot be recorded.
  const rows = model.streamed
    ? await pass.embed(input, signal).then((activations) => pass.runBlocks(activations).then(() => finish(activations)))
    : await pass.recordWhole(String(ids.length), input, signal, finish);
  return (await rows.to('cpu', { signal })).data as Float32Array;
}

/** f32 [texts, width], on the CPU. */
export async function embedTexts(model: EncoderState, texts: readonly Text[], job: EmbedJob): Promise<Tensor> {
  const { settings, signal } = job;
  const width = model.network.table.inFeatures;
  const each = width * settings.pools.length;
  const result = emptyTensor([texts.length, each], 'f32');
  let done = 0;
  const pass = sparePasses.get(model) ?? new Pass(model);
  sparePasses.delete(model);
  const embedBatch = async (batch: number[][]): Promise<void> => {
    let rows = await runBatch(pass, model, batch, signal);
    for (const { length } of batch) {
      pool(
        settings,
        rows.subarray(0, length * width),
        (result.data as Float32Array).subarray(done * each, ++done * each),
      );
      rows = rows.subarray(length * width);
    }
  };
  try {
    let batch: number[][] = [];
    let tokens = 0;
    for (const [index, text] of texts.entries()) {
      const ids = await encoderIds(model, `texts[${index}]`, text, job);
      if (batch.length > 0 && (model.network.refusesSpans || tokens + ids.length > BATCH_TOKENS)) {
        await embedBatch(batch);
        batch = [];
        tokens = 0;
      }
      batch.push(ids);
      tokens += ids.length;
    }
    if (batch.length > 0) await embedBatch(batch);
  } finally {
    freeSparePass(model);
    sparePasses.set(model, pass);
  }
  return result;
}
