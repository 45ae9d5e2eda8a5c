/**
 * Where Nunchaku keeps each element: in the order in which a warp's 32 lanes hold the operands of tensor-core
 * instructions. Rows are outputs, and `inputs` and `rank` are the stored, padded sizes.
 */

/** The word of a W4A4 qweight with the eight codes from channel 8 * word. Tiles are 128 rows by 64 channels. */
export function weightWord(row: number, word: number, inputs: number): number {
  const tile = (row >> 7) * (inputs >> 6) + (word >> 3);
  const lane = 4 * (row & 7) + (word & 3);
  const register = 2 * ((row >> 3) & 1) + ((word >> 2) & 1);
  return 1024 * tile + 128 * ((row >> 4) & 7) + 4 * lane + register;
}

/** In bias, wcscales and the smoothing factors. */
export function vectorIndex(index: number): number {
  return (index & ~15) + 2 * (index & 6) + ((index >> 2) & 2) + (index & 1);
}

export function int4ScaleIndex(row: number, group: number, inputs: number): number {
  return 128 * ((row >> 7) * (inputs >> 6) + group) + vectorIndex(row & 127);
}

export function fp4ScaleIndex(row: number, group: number, inputs: number): number {
  return (
    512 * ((row >> 7) * (inputs >> 6) + (group >> 2)) +
    64 * (row & 7) +
    16 * ((row >> 3) & 3) +
    4 * ((row >> 5) & 3) +
    (group & 3)
  );
}

/** Within a 16 by 16 fragment of a low-rank factor. */
function fragmentIndex(row: number, column: number): number {
  return 32 * (row & 7) + 4 * (column & 6) + ((row >> 1) & 4) + ((column >> 2) & 2) + (column & 1);
}

export function upIndex(row: number, index: number, rank: number): number {
  return 256 * ((row >> 4) * (rank >> 4) + (index >> 4)) + fragmentIndex(row, index);
}

export function downIndex(index: number, channel: number, rank: number): number {
  return 256 * ((channel >> 4) * (rank >> 4) + (index >> 4)) + fragmentIndex(index, channel);
}

/** The nibble of a W4A16 qweight. Tiles are 4 rows by 64 channels. */
export function awqNibble(row: number, channel: number, inputs: number): number {
  return (
    256 * ((row >> 2) * (inputs >> 6) + (channel >> 6)) +
    64 * (row & 3) +
    (channel & 32) +
    4 * (channel & 7) +
    ((channel >> 3) & 3)
  );
}
