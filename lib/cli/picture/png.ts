import { crc32, deflateSync } from 'node:zlib';

const SIGNATURE = Buffer.from('\x89PNG\r\n\x1a\n', 'latin1');
const COLOUR_TYPES = { 1: 0, 3: 2 } as const;

/** Bytes by row, then column, then channel. */
export interface Raster {
  width: number;
  height: number;
  channels: keyof typeof COLOUR_TYPES;
  pixels: Uint8Array;
}

function word(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

function chunk(type: string, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat([Buffer.from(type), ...parts]);
  return Buffer.concat([word(body.length - type.length), body, word(crc32(body))]);
}

export function encodePng({ width, height, channels, pixels }: Raster): Buffer {
  // Each row starts with its filter, of which 0 is none.
  const length = width * channels;
  const rows = Buffer.alloc(height * (1 + length));
  for (let row = 0; row < height; row++)
    rows.set(pixels.subarray(row * length, (row + 1) * length), row * (1 + length) + 1);
  return Buffer.concat([
    SIGNATURE,
    chunk('IHDR', word(width), word(height), Uint8Array.of(8, COLOUR_TYPES[channels], 0, 0, 0)),
    chunk('IDAT', deflateSync(rows)),
    chunk('IEND'),
  ]);
}
