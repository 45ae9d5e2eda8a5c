/** Rows of codes as a description stores them: little-endian bit streams. */
import { type Features, indexVector, type StoredTensor } from '../../core/description.js';
import { show, unsupported } from '../../core/errors.js';
import { inSlices } from '../../core/jobs.js';
import { allocateZeroed } from '../../core/memory.js';

/** The code at an index of a stream that starts at byte `start`. It may cross a byte. */
export function codeAt(stream: Uint8Array, start: number, index: number, bits: number): number {
  const bit = index * bits;
  const byte = start + Math.floor(bit / 8);
  return (((stream[byte] as number) | ((stream[byte + 1] ?? 0) << 8)) >> (bit % 8)) & ((1 << bits) - 1);
}

/** A description's `codes`, from the code of each row and channel. */
export async function packCodes(
  { outFeatures, inFeatures }: Features,
  bits: number,
  signal: AbortSignal | undefined,
  codeOf: (row: number, channel: number) => number,
): Promise<StoredTensor> {
  const rowBytes = Math.ceil((inFeatures * bits) / 8);
  const data = allocateZeroed('u8', outFeatures * rowBytes);
  await inSlices(outFeatures, inFeatures, signal, (begin, end) => {
    for (let row = begin; row < end; row++) {
      let [next, pending, held] = [row * rowBytes, 0, 0];
      for (let channel = 0; channel < inFeatures; channel++) {
        // In halves, since a code may have 32 bits.
        for (let left = bits, code = codeOf(row, channel); left > 0; left -= 16, code >>>= 16) {
          pending |= (code & 0xffff) << held;
          for (held += Math.min(left, 16); held >= 8; held -= 8, pending >>= 8) data[next++] = pending;
        }
      }
      if (held > 0) data[next] = pending;
    }
  });
  return { dtype: 'u8', shape: [outFeatures, rowBytes], data };
}

/** The same, and faster, where the source holds each row's stream as whole 32-bit words. */
export async function packWords(
  rows: number,
  rowBytes: number,
  signal: AbortSignal | undefined,
  wordOf: (row: number, index: number) => number,
): Promise<StoredTensor> {
  const data = allocateZeroed('u8', rows * rowBytes);
  const words = new Uint32Array(Math.ceil(rowBytes / 4));
  const bytes = new Uint8Array(words.buffer, 0, rowBytes);
  await inSlices(rows, words.length, signal, (begin, end) => {
    for (let row = begin; row < end; row++) {
      for (let index = 0; index < words.length; index++) words[index] = wordOf(row, index);
      data.set(bytes, row * rowBytes);
    }
  });
  return { dtype: 'u8', shape: [rows, rowBytes], data };
}

/** With activation order, a group's channels are scattered. Sorting them by group makes that our channel order. */
export function channelOrder(groupOf: Uint32Array, groupSize: number, name: string): StoredTensor | undefined {
  const order = Array.from(groupOf.keys()).sort((a, b) => (groupOf[a] as number) - (groupOf[b] as number));
  if (order.some((channel, index) => groupOf[channel] !== Math.floor(index / groupSize)))
    throw unsupported(`tensor ${show(name)}, whose groups do not each have ${groupSize} channels,`);
  return order.some((channel, index) => channel !== index) ? indexVector(order) : undefined;
}

/** The length without its last entries that are padding, of which there are fewer than `multiple`. */
export function withoutPadding(length: number, multiple: number, isPadding: (index: number) => boolean): number {
  let kept = length;
  while (length - kept < multiple - 1 && isPadding(kept - 1)) kept--;
  // Where next to nothing is left, or the entries before look like padding too, the layer is just sparse.
  return kept < 3 || (isPadding(kept - 2) && isPadding(kept - 3)) ? length : kept;
}

export function holdsForAll(count: number, holds: (index: number) => boolean): boolean {
  for (let index = 0; index < count; index++) if (!holds(index)) return false;
  return true;
}
