/** One step of generation: tokens of several sequences go through the model together, as one job or one CUDA graph. */
import { sumOf } from '../../../../core/sum.js';
import { sliceRows } from '../../../../core/tensor.js';
import { indicesOf } from '../../../../ops/lookup.js';
import type { Span } from '../../../../ops/spans.js';
import { type Draw, drawWords } from '../../../../ops/token-draw.js';
import type { Pass } from '../../../pass.js';
import type { LanguageNetwork, Stream, TokenInput } from '../network.js';

export interface StepPart extends Omit<Span, 'count'> {
  ids: readonly number[];
  /** Present if these are its last tokens, so that it wants the next. */
  draw?: Draw;
}

/** Returns a token for each part that has a draw. */
export async function runStep(pass: Pass, network: LanguageNetwork, parts: readonly StepPart[]): Promise<number[]> {
  const input: TokenInput = {
    sequences: [parts.flatMap(({ ids }) => ids)],
    spans: parts.map(({ ids, past, pages, isPrompt }) => ({ count: ids.length, past, pages, isPrompt })),
  };
  const draws = parts.flatMap(({ draw }) => draw ?? []);
  let end = 0;
  const lastRows = parts.flatMap(({ ids, draw }) => {
    end += ids.length;
    return draw ? end - 1 : [];
  });
  const words = await pass.upload('draws', drawWords(draws));
  const key = `${sumOf(parts, ({ ids }) => ids.length)} ${lastRows} ${words.shape}`;
  const drawn = await pass.recordWhole(key, input, undefined, async (activations) => {
    if (draws.length === 0) return undefined;
    const { stream } = activations as Stream;
    // The rows that the head reads move to the front, where single tokens already are.
    for (const [to, from] of lastRows.entries())
      if (to !== from) await pass.ops.elementwise({ input: sliceRows(stream, from, 1), out: sliceRows(stream, to, 1) });
    const logits = await network.finish(pass, {
      ...(activations as Stream),
      stream: sliceRows(stream, 0, draws.length),
    });
    const out = pass.take('drawn', [draws.length]);
    await pass.ops.tokenDraw({ logits, words, out });
    return out;
  });
  return drawn ? Array.from(indicesOf(await drawn.to('cpu'))) : [];
}
