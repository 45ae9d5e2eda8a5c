/** Lays pictures or clips out in rows, pixel for pixel. */
import type { Tensor } from '../../core/tensor.js';
import { series } from '../../sampling/levels.js';
import type { Raster } from './png.js';

/** A raster for each frame. All cells have one shape, [1, colours, height, width] or with frames before the colours, from 0 to 1. */
export function drawGrid(rows: readonly (readonly Tensor[])[]): Raster[] {
  const [first = []] = rows;
  const { shape } = first[0] as Tensor;
  const [colours = 0, height = 0, width = 0] = shape.slice(-3);
  const channels = colours < 3 ? 1 : 3;
  const whole = { width: width * first.length, height: height * rows.length, channels } as const;
  return series(shape.length === 5 ? (shape[1] as number) : 1, (frame) => {
    const pixels = new Uint8Array(whole.width * whole.height * channels);
    for (const [row, cells] of rows.entries()) {
      for (const [column, { data }] of cells.entries()) {
        for (let at = 0; at < channels * height * width; at++) {
          const line = row * height + (Math.floor(at / width) % height);
          const place =
            (line * whole.width + column * width + (at % width)) * channels + Math.floor(at / (height * width));
          pixels[place] = Math.round(255 * (data[frame * colours * height * width + at] as number));
        }
      }
    }
    return { ...whole, pixels };
  });
}
