/** A GGUF file's tensors as the rest of the library expects them: by their usual names, in their usual order, perhaps in float. */
import { ARRAY_OF, type DType, elementCount } from '../../../core/dtype.js';
import { show, within } from '../../../core/errors.js';
import { allocate, bytesOf } from '../../../core/memory.js';
import { readRows } from '../../../layers/float-layer.js';
import { PackedLayer } from '../../../layers/packed-layer.js';
import { type GgmlType, ggmlTypeNamed } from '../../containers/ggml-types.js';
import type { GgufReader } from '../../containers/gguf-reader.js';
import type { TensorEntry } from '../../containers/safetensors-header.js';
import { TensorFile } from '../../containers/tensor-file.js';
import { describeBlocks } from './blocks.js';

export interface ViewedTensor {
  stored: TensorEntry;
  name: string;
  shape: readonly number[];
  /** The rows of a head, if its RoPE pairs lie side by side and must be taken apart again. */
  headRows?: number;
  /** What its blocks are turned into, if they are. */
  floatType?: DType;
}

function entryOf({ stored, name, shape, floatType }: ViewedTensor): TensorEntry {
  if (floatType === undefined) return { name, shape, dtype: stored.dtype, bytes: stored.bytes, offset: 0 };
  const bytes = elementCount(shape) * ARRAY_OF[floatType].BYTES_PER_ELEMENT;
  return { name, shape, dtype: floatType.toUpperCase(), bytes, offset: 0 };
}

function withPairsApart(rows: Uint8Array, rowBytes: number, headRows: number): Uint8Array {
  const result = allocate('u8', rows.length);
  for (let row = 0; row * rowBytes < rows.length; row++) {
    const inHead = row % headRows;
    const to = row - inHead + ((inHead % 2) * headRows) / 2 + (inHead >> 1);
    result.set(rows.subarray(row * rowBytes, (row + 1) * rowBytes), to * rowBytes);
  }
  return result;
}

async function dequantized(
  blocks: Uint8Array,
  { dtype, shape }: TensorEntry,
  rows: number,
  as: DType,
): Promise<Uint8Array> {
  const features = { outFeatures: rows, inFeatures: shape.at(-1) as number };
  const layer = await PackedLayer.pack(await describeBlocks(ggmlTypeNamed(dtype) as GgmlType, blocks, features, 16));
  return bytesOf((await readRows(layer, as).finally(() => layer.dispose())).data);
}

export class GgufView extends TensorFile {
  readonly #file: GgufReader;
  readonly #viewed: ReadonlyMap<string, ViewedTensor>;

  constructor(file: GgufReader, viewed: readonly ViewedTensor[]) {
    super(file.path, file.size, {
      tensors: new Map(viewed.map((tensor) => [tensor.name, entryOf(tensor)])),
      metadata: new Map(),
    });
    this.#file = file;
    this.#viewed = new Map(viewed.map((tensor) => [tensor.name, tensor]));
  }

  async read(entry: TensorEntry, into: Uint8Array, offset = 0): Promise<void> {
    const { stored, headRows, floatType } = this.#viewed.get(entry.name) as ViewedTensor;
    const start = entry.offset + offset;
    if (into.length === 0 || (!headRows && !floatType)) return this.#file.read(stored, into, start);
    // It reads whole heads, or else whole rows.
    const rows = headRows ? (stored.shape[0] as number) : elementCount(stored.shape.slice(0, -1));
    const runRows = headRows ?? 1;
    const runBytes = ((this.tensors.get(entry.name) as TensorEntry).bytes / rows) * runRows;
    const first = Math.floor(start / runBytes);
    const count = (Math.ceil((start + into.length) / runBytes) - first) * runRows;
    const rowBytes = stored.bytes / rows;
    let bytes: Uint8Array = allocate('u8', count * rowBytes);
    await this.#file.read(stored, bytes, first * runRows * rowBytes);
    if (headRows) bytes = withPairsApart(bytes, rowBytes, headRows);
    if (floatType)
      bytes = await within(`tensor ${show(stored.name)}`, () => dequantized(bytes, stored, count, floatType));
    into.set(bytes.subarray(start - first * runBytes).subarray(0, into.length));
  }

  close(): Promise<void> {
    return this.#file.close();
  }
}
