import { DqError, show } from '../../core/errors.js';
import { type AbortOptions, finiteNumber, invalid, oneOf, trueOrFalse, wholeNumber } from '../../core/options.js';
import { checkTensor, emptyTensor, Tensor, viewOf } from '../../core/tensor.js';
import { attention as attentionLaunch, type KvStore } from '../attention.js';
import { indexTensor } from '../lookup.js';
import { deviceOf, OpCall, wrongShape } from './call.js';
import { appendTo, KvCache } from './kv-cache.js';

export interface AttentionOptions extends AbortOptions {
  /** The queries stand at the last positions of the keys, and each sees none after its own. */
  causal?: boolean;
  /** A query sees only the keys that are fewer than this many positions away. */
  window?: number;
  /** Added to the scores, so -Infinity hides a key. It broadcasts to [batch, heads, queries, keys], as in PyTorch. */
  mask?: Tensor;
  /** A padding mask as transformers has it: [batch, keys] on the CPU, with 1 for a token and 0 for padding. */
  keyMask?: Tensor;
  /** Default 1 / sqrt(width). */
  scale?: number;
  /** The keys and values are appended to it, and the queries see all that it holds. Masks then cover all of that. */
  cache?: KvCache;
  /** 8 runs both products on integers, for an error of one or two percent. Default 16, which leaves them in float. */
  bits?: 8 | 16;
}

function takeMask(call: OpCall, mask: Tensor, scores: readonly number[]): Tensor {
  const given = checkTensor('mask', mask, call.device).shape;
  const shape = [...Array(Math.max(4 - given.length, 0)).fill(1), ...given];
  if (
    shape.length > 4 ||
    shape[3] !== scores[3] ||
    shape.some((extent, axis) => extent !== 1 && extent !== scores[axis])
  )
    throw wrongShape('mask', `${show(scores)}, or that with 1 for any of the first three`, mask);
  // A true-or-false mask, added to the scores, would hide nothing.
  const isBinary = (value: number): boolean => value === 0 || value === 1;
  const values = mask.device === 'cpu' && mask.dtype === 'f32' ? mask.data : undefined;
  if (values?.every(isBinary) && values.includes(0) && values.includes(1))
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      'mask holds only 0 and 1, but it is added to the scores: hide keys with -Infinity, or pass keyMask',
    );
  return call.take('mask', mask, shape);
}

function asAdditive(keyMask: Tensor, shape: readonly number[]): Tensor {
  if (checkTensor('keyMask', keyMask).shape.join() !== shape.join()) throw wrongShape('keyMask', show(shape), keyMask);
  const additive = keyMask.toFloat32Array().map((value) => {
    if (value !== 0 && value !== 1) throw invalid('each element of keyMask', '0 or 1', value);
    return value === 1 ? 0 : -Infinity;
  });
  return Tensor.from(additive, shape);
}

/**
 * softmax(q k^T * scale + mask) v. All are [batch, tokens, heads, width]; k and v may have fewer heads and another
 * length. A query that sees no key gives zeros.
 */
export async function attention(q: Tensor, k: Tensor, v: Tensor, options: AttentionOptions = {}): Promise<Tensor> {
  using call = new OpCall('attention', deviceOf('q', q), options, [
    'causal',
    'window',
    'mask',
    'keyMask',
    'scale',
    'cache',
    'bits',
  ]);
  const { causal = false, window, mask, keyMask, scale, cache, bits = 16 } = options;
  const [sequences = 0, queryCount = 0, heads = 0, headWidth = 0] = q.shape;
  const [keySequences, keyCount = 0, kvHeads = 0, keyWidth] = checkTensor('k', k, call.device).shape;
  if (q.shape.length !== 4 || heads * headWidth === 0) throw wrongShape('q', '[batch, tokens, heads, width]', q);
  if (k.shape.length !== 4 || keySequences !== sequences || keyWidth !== headWidth || heads % kvHeads !== 0)
    throw wrongShape('k', `[${sequences}, tokens, a divisor of ${heads}, ${headWidth}]`, k);
  if (checkTensor('v', v, call.device).shape.join() !== k.shape.join()) throw wrongShape('v', show(k.shape), v);
  if (cache !== undefined && !(cache instanceof KvCache)) throw invalid('cache', 'an ops.KvCache', cache);
  if (cache && keyCount > 0 && queryCount === 0)
    throw wrongShape('q', 'with at least one token, to go with a cache,', q);
  const past = cache?.length ?? 0;

  // A GPU takes any dtype. Its launch is queued before this returns, unless something must be uploaded first.
  const take = (name: string, operand: Tensor): Tensor => {
    const [, tokens = 0, ownHeads = 0] = operand.shape;
    const shape = [sequences, tokens, ownHeads * headWidth];
    if (call.device === 'cpu') return call.take(name, operand, shape);
    return cache || keyMask ? call.take(name, operand, shape, operand.dtype) : viewOf(operand, 0, shape);
  };
  const settings = {
    headWidth,
    isInteger: oneOf('bits', bits, [8, 16]) === 8,
    holdsBf16: [q, k, v].every(({ dtype }) => dtype === 'bf16'),
    causal: trueOrFalse('causal', causal),
    window: window === undefined ? undefined : wholeNumber('window', window, 1, 2 ** 31 - 1),
    scale: scale === undefined ? undefined : finiteNumber('scale', scale),
    bias: mask === undefined ? undefined : takeMask(call, mask, [sequences, heads, queryCount, past + keyCount]),
    queries: take('q', q),
    keys: take('k', k),
    values: take('v', v),
  };
  const padding = keyMask === undefined ? undefined : asAdditive(keyMask, [sequences, past + keyCount]);
  if (q.shape.includes(0) || past + keyCount === 0) return Tensor.zeros(q.shape, q.dtype, call.device);
  const run = async (store?: KvStore): Promise<Tensor> => {
    const placed = {
      keyMask: padding && (await call.upload(padding)),
      cache: store && { store, past: await call.upload(indexTensor([past])) },
    };
    const { queries } = settings;
    const result = call.device === 'cpu' ? undefined : emptyTensor(q.shape, q.dtype, call.device);
    // The CPU's kernel has read a query before it writes its result.
    call.add(attentionLaunch({ ...settings, ...placed, out: result ? viewOf(result, 0, queries.shape) : queries }));
    return result ? call.deliver(result) : call.finish(queries, q.shape, q.dtype);
  };
  const wanted = { sequences, kvHeads, headWidth, isInteger: settings.isInteger };
  return await (cache ? appendTo(cache, wanted, call.device, keyCount, run) : run());
}
