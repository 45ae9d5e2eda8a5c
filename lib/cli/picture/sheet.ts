/** Lays sets of samples out side by side, with their titles and captions. */
import type { Tensor } from '../../core/tensor.js';
import { dotsOf, GLYPH_HEIGHT, GLYPH_WIDTH } from './font.js';
import type { Raster } from './png.js';

export interface Panel {
  title: string;
  /** [samples, 1 or 3, height, width], from -1 to 1. */
  samples: Tensor;
}

const [PAPER, INK] = [40, 235];
const [MARGIN, GAP, TITLE_ZOOM, MOST_COLUMNS] = [12, 2, 2, 10];
/** Room for a caption of nine characters. */
const LEAST_TILE = 54;
const TITLE_HEIGHT = TITLE_ZOOM * GLYPH_HEIGHT + 6;
const CAPTION_HEIGHT = GLYPH_HEIGHT + 6;

function fillSquare(
  { width, channels, pixels }: Raster,
  left: number,
  top: number,
  side: number,
  shadeOf: (channel: number) => number,
): void {
  for (let y = top; y < top + side; y++) {
    for (let at = (y * width + left) * channels; at < (y * width + left + side) * channels; at++)
      pixels[at] = shadeOf(at % channels);
  }
}

function drawText(raster: Raster, text: string, left: number, top: number, zoom: number): void {
  for (const [x, y] of dotsOf(text)) fillSquare(raster, left + x * zoom, top + y * zoom, zoom, () => INK);
}

function drawSample(
  raster: Raster,
  { data, shape: [, channels = 0, height = 0, width = 0] }: Tensor,
  sample: number,
  left: number,
  top: number,
  zoom: number,
): void {
  for (let pixel = 0; pixel < height * width; pixel++) {
    const shadeOf = (channel: number): number =>
      Math.round(127.5 * ((data[(sample * channels + channel) * height * width + pixel] as number) + 1));
    fillSquare(raster, left + (pixel % width) * zoom, top + Math.floor(pixel / width) * zoom, zoom, shadeOf);
  }
}

/** A row has no captions where they would repeat those above it. */
export function drawSheet(panels: readonly [Panel, ...Panel[]], captions: readonly string[]): Raster {
  const [, channels, ...sides] = panels[0].samples.shape;
  const side = Math.max(...sides);
  const zoom = Math.ceil(LEAST_TILE / side);
  const pitch = zoom * side + GAP;
  const columns = Math.min(captions.length, MOST_COLUMNS);
  let bottom = MARGIN + TITLE_HEIGHT;
  const rows = Array.from({ length: Math.ceil(captions.length / columns) }, (_, row) => {
    const own = captions.slice(row * columns, (row + 1) * columns);
    const captioned = own.some((caption, column) => caption !== (captions[(row - 1) * columns + column] ?? ''));
    bottom += (captioned ? CAPTION_HEIGHT : 0) + pitch;
    return { own, captioned, top: bottom - pitch };
  });
  const stride =
    Math.max(columns * pitch, ...panels.map(({ title }) => title.length * GLYPH_WIDTH * TITLE_ZOOM)) + MARGIN;
  const [width, height] = [MARGIN + panels.length * stride - GAP, bottom + MARGIN - GAP];
  const raster: Raster = {
    width,
    height,
    channels: channels === 1 ? 1 : 3,
    pixels: new Uint8Array(width * height * (channels ?? 1)).fill(PAPER),
  };
  for (const [position, { title, samples }] of panels.entries()) {
    drawText(raster, title, MARGIN + position * stride, MARGIN, TITLE_ZOOM);
    for (const [row, { own, captioned, top }] of rows.entries()) {
      for (const [column, caption] of own.entries()) {
        const left = MARGIN + position * stride + column * pitch;
        if (captioned) drawText(raster, caption, left, top - GLYPH_HEIGHT - 3, 1);
        drawSample(raster, samples, row * columns + column, left, top, zoom);
      }
    }
  }
  return raster;
}
