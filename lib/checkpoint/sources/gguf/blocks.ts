/** Rows of ggml's blocks as a layer, with the same codes. */
import { type Description, type Features, type StoredTensor, vector } from '../../../core/description.js';
import type { ElementType } from '../../../core/dtype.js';
import { runJob } from '../../../core/jobs.js';
import { allocate } from '../../../core/memory.js';
import type { GgmlCoding, GgmlType } from '../../containers/ggml-types.js';

const METHOD_PREFIX = 'gguf-';

export function isFromGguf({ method }: { method: string }): boolean {
  return method.startsWith(METHOD_PREFIX);
}

/** With 8-bit activations, each group of channels gets a scale of its own, as in llama.cpp. */
export async function describeBlocks(
  type: GgmlType,
  blocks: Uint8Array,
  { outFeatures, inFeatures }: Features,
  activationBits: 8 | 16,
  signal?: AbortSignal,
): Promise<Description> {
  const { bits, groupSize, scaleType, hasOffsets, isFp4, levels: own } = type.coding as GgmlCoding;
  const matrix = (dtype: ElementType, columns: number): StoredTensor => ({
    dtype,
    shape: [outFeatures, columns],
    data: allocate(dtype, outFeatures * columns),
  });
  const codes = matrix('u8', (inFeatures * bits) / 8);
  const scales = matrix(scaleType, inFeatures / groupSize);
  const offsets = hasOffsets ? matrix(scaleType, inFeatures / groupSize) : undefined;
  await runJob((addon) => addon.readGgmlJob(type.name, blocks, codes.data, scales.data, offsets?.data), { signal });
  const levels = hasOffsets ? Array(2 ** bits).keys() : own;
  return {
    attributes: {
      method: METHOD_PREFIX + type.name.toLowerCase(),
      inFeatures,
      outFeatures,
      ...(isFp4 && { weightFormat: 'fp4' }),
      weightBits: bits,
      groupSize: groupSize < inFeatures || isFp4 ? groupSize : 0,
      rotation: 'none',
      width: inFeatures,
      activationFormat: activationBits === 8 ? 'int' : 'float',
      activationBits,
    },
    tensors: {
      codes,
      scales,
      ...(offsets && { offsets }),
      ...(levels && { levels: vector('i8', Int8Array.from(levels)) }),
    },
  };
}
