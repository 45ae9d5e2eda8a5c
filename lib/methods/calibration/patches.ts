import { Buffers } from '../../core/buffers.js';
import type { Window } from '../../core/description.js';
import { elementCount } from '../../core/dtype.js';
import { type Tensor, viewOf } from '../../core/tensor.js';
import { gatherPatches, patchesOf } from '../../ops/linear/window.js';
import { rowCount } from '../../ops/matrices.js';
import { copyView } from '../../ops/rearrange.js';
import type { Batch } from './statistics.js';

const ELEMENTS_AT_ONCE = 2 ** 23;

/** A batch of a layer's inputs as tokens, of which it keeps every `thinning`th. A convolution's are a few images at a time. */
export async function* inPatches(
  batch: Batch,
  window: Window | undefined,
  thinning: number,
  signal?: AbortSignal,
): AsyncGenerator<Batch> {
  if (window === undefined && thinning === 1) return yield batch;
  const memory = new Buffers('cpu');
  const [samples = 0, ...each] = batch.tokens.shape;
  const atOnce = Math.ceil(ELEMENTS_AT_ONCE / elementCount(window ? patchesOf(window, [1, ...each]).shape : each));
  for (let first = 0; first < samples; first += atOnce) {
    const tokensOf = async (inputs: Tensor, key: string): Promise<Tensor> => {
      const part = viewOf(inputs, first * elementCount(each), [Math.min(atOnce, samples - first), ...each]);
      const all = window ? await gatherPatches(window, part, (shape) => memory.take(key, shape), signal) : part;
      const [count, width] = [Math.ceil(rowCount(all) / thinning), all.shape.at(-1) as number];
      return thinning === 1
        ? all
        : copyView(
            all,
            [
              [count, thinning * width],
              [width, 1],
            ],
            memory.take(`kept ${key}`, [count, width]),
            signal,
          );
    };
    const { tokens, floatTokens, step } = batch;
    yield {
      step,
      tokens: await tokensOf(tokens, 'own'),
      floatTokens: floatTokens && (await tokensOf(floatTokens, 'float')),
    };
  }
}
