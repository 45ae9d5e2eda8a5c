/** The one attention: grouped queries, keys of any length, masks, a cache, and integer codes. */
import type { Device } from '../core/devices.js';
import { elementCount, nativeIndex } from '../core/dtype.js';
import { DqError, show } from '../core/errors.js';
import { callNative, type KernelArguments } from '../core/native.js';
import { emptyTensor, storageOf, Tensor } from '../core/tensor.js';
import type { SiteCodes } from './attention-site.js';
import { type Columns, columnsOf, memoryOf, type Operand } from './columns.js';
import { type KernelLaunch, launchOf, storagesOf } from './launch.js';
import { type Angles, fieldsOfAngles } from './rope.js';
import type { SpanTable } from './spans.js';

/** Of keys and values. With 8, both products run on integers. */
export const KV_BITS = [8, 16, 32] as const;
export type KvBits = (typeof KV_BITS)[number];

export interface KvShape {
  sequences: number;
  kvHeads: number;
  headWidth: number;
  /** In tokens. */
  capacity: number;
  bits: KvBits;
}

/** The memory for one attention's keys and values. */
export interface KvStore extends KvShape {
  memory: Tensor;
}

/** For each sequence. */
export function kvFloats({ kvHeads, headWidth, capacity, bits }: KvShape, device: Device): number {
  return callNative((addon) => addon.cacheFloats(kvHeads, headWidth, capacity, bits, device !== 'cpu'));
}

export function allocateKv(shape: KvShape, device: Device): KvStore {
  // Slots are copied whole, and a GPU's checkers report reads of what was never written. The CPU's pages stay untouched.
  const allocate = device === 'cpu' ? emptyTensor : Tensor.zeros;
  return { ...shape, memory: allocate([shape.sequences, kvFloats(shape, device)], 'f32', device) };
}

/** An RMS norm for each head. */
interface HeadNorm {
  weight: Tensor;
  epsilon: number;
  /** In place of the weight for the leading tokens. */
  leading?: Tensor;
}

/** What queries and keys go through first: their norms, and then RoPE. */
export interface Turn extends Angles {
  queryNorm?: HeadNorm;
  keyNorm?: HeadNorm;
  leadingTokens?: number;
}

export interface AttentionSettings {
  headWidth: number;
  /** Default 1 / sqrt(headWidth). */
  scale?: number;
  /** The queries stand at the last positions of the keys, and each sees none after its own. */
  causal?: boolean;
  /** A query sees only the keys that are fewer than this many positions away. */
  window?: number;
  /** Added to the scores: [sequences, keys]. Like the next, it is f32, covers the cached keys too, and hides with -Infinity. */
  keyMask?: Tensor;
  /** Added to the scores: [sequences, heads, queries, keys], of which any of the first three may be 1. */
  bias?: Tensor;
}

export interface AttentionArguments extends AttentionSettings {
  /** Each is [sequences, tokens, heads * headWidth], and on the CPU f32. */
  queries: Operand;
  keys: Operand;
  values: Operand;
  /**
   * The keys and values are appended to it, after the first `past`, which is one index on the device. They must fit.
   * With spans it has no `past`, and its sequences are pages.
   */
  cache?: { store: KvStore; past?: Tensor };
  /** Cuts the one sequence into several, each of which attends to itself alone. It takes no mask. */
  spans?: SpanTable;
  /** Runs flash attention in 8-bit integers. With a cache, the cache's bits decide. */
  isInteger?: boolean;
  /** The operands were bf16, so the products may be too. */
  holdsBf16?: boolean;
  /** Applied as the operands are read, and leaves them as they are. It does not go with `codes`. */
  turn?: Turn;
  /** Runs both products on the codes that the papers on quantized attention use. It takes no mask or cache. */
  codes?: SiteCodes;
  /** On the CPU it is a whole f32 tensor. On a GPU, 16 bits here put both products in f16. */
  out: Operand;
}

/** Of the keys and values, where no cache decides. */
export function bitsFor(isInteger: boolean | undefined, out: Operand): KvBits {
  return isInteger ? 8 : columnsOf(out).of.dtype === 'f32' ? 32 : 16;
}

/** What a cache for these keys must hold. */
export function kvShapeOf(keys: Operand, headWidth: number, capacity: number, bits: KvBits): KvShape {
  const { of, count } = columnsOf(keys);
  return { sequences: of.shape[0] as number, kvHeads: count / headWidth, headWidth, capacity, bits };
}

function fieldsOf(name: string, { of, first }: Columns): KernelArguments[1] {
  return {
    [name]: storageOf(of),
    [`${name}First`]: first,
    [`${name}Stride`]: of.shape.at(-1),
    [`${name}Type`]: nativeIndex(of.dtype),
  };
}

function fieldsOfNorm(name: string, norm: HeadNorm | undefined): KernelArguments[1] {
  if (norm === undefined) return {};
  const { weight, epsilon, leading } = norm;
  const weightAs = (key: string, tensor: Tensor): KernelArguments[1] => ({
    [key]: storageOf(tensor),
    [`${key}Type`]: nativeIndex(tensor.dtype),
  });
  return {
    ...weightAs(name, weight),
    [`${name}Epsilon`]: epsilon,
    ...(leading && weightAs(`${name}Leading`, leading)),
  };
}

export function attention(args: AttentionArguments): KernelLaunch {
  const { headWidth, scale = headWidth ** -0.5, causal = false, window = 0, keyMask, bias, cache, codes, out } = args;
  const { isInteger, holdsBf16, turn, spans } = args;
  const queries = columnsOf(args.queries);
  const keys = columnsOf(args.keys);
  const [sequences, queryCount] = queries.of.shape;
  const keyCount = keys.of.shape[1] as number;
  const heads = queries.count / headWidth;
  const kvHeads = keys.count / headWidth;
  if (heads % kvHeads !== 0)
    throw new DqError('DQ_SHAPE_MISMATCH', `the keys' ${show(kvHeads)} heads must divide the queries' ${show(heads)}`);
  if (codes && (causal || window > 0 || keyMask || bias || cache || spans))
    throw new DqError('DQ_UNSUPPORTED', 'quantized attention takes no mask and no cache');
  return launchOf(codes ? 'codedAttention' : 'attention', memoryOf(out), {
    sequences,
    heads,
    kvHeads,
    headWidth,
    queryCount,
    keyCount,
    maxKeys: (keyMask ?? bias)?.shape.at(-1) ?? (cache && !spans ? cache.store.capacity : keyCount),
    scale,
    causal,
    window,
    biasShape: bias?.shape,
    capacity: cache?.store.capacity,
    ...(spans && {
      words: storageOf(spans.words),
      wordCount: elementCount(spans.words.shape),
      spanCount: spans.count,
      pageCount: cache?.store.sequences,
    }),
    bits: codes?.bits,
    kvBits: cache?.store.bits ?? bitsFor(isInteger, out),
    outType: nativeIndex(columnsOf(out).of.dtype),
    outStride: columnsOf(out).of.shape.at(-1),
    leadingTokens: turn?.leadingTokens,
    holdsBf16,
    ...(turn && fieldsOfAngles(turn)),
    ...fieldsOfNorm('queryNorm', turn?.queryNorm),
    ...fieldsOfNorm('keyNorm', turn?.keyNorm),
    ...fieldsOf('queries', queries),
    ...fieldsOf('keys', keys),
    ...fieldsOf('values', columnsOf(args.values)),
    ...storagesOf({ keyMask, bias, cache: cache?.store.memory, past: cache?.past, grids: codes?.grids }),
  });
}
