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

function compressed({ width, height, channels, pixels }: Raster): Buffer {
  // Each row starts with its filter, of which 0 is none.
  const length = width * channels;
  const rows = Buffer.alloc(height * (1 + length));
  for (let row = 0; row < height; row++)
    rows.set(pixels.subarray(row * length, (row + 1) * length), row * (1 + length) + 1);
  return deflateSync(rows);
}

/** Several frames make an animated PNG that loops. A viewer that knows none shows the first. */
export function encodePng(frames: readonly Raster[], framesPerSecond = 1): Buffer {
  const [first, ...rest] = frames as [Raster, ...Raster[]];
  const size = [word(first.width), word(first.height)];
  let sequence = 0;
  // No offset, a delay of 1 / framesPerSecond, and each frame replaces the last.
  const control = (): Buffer =>
    chunk('fcTL', word(sequence++), ...size, word(0), word(0), word(0x10000 + framesPerSecond), Uint8Array.of(0, 0));
  return Buffer.concat([
    SIGNATURE,
    chunk('IHDR', ...size, Uint8Array.of(8, COLOUR_TYPES[first.channels], 0, 0, 0)),
    ...(rest.length > 0 ? [chunk('acTL', word(frames.length), word(0)), control()] : []),
    chunk('IDAT', compressed(first)),
    ...rest.flatMap((frame) => [control(), chunk('fdAT', word(sequence++), compressed(frame))]),
    chunk('IEND'),
  ]);
}
