/** Latents to pixels. A large frame goes in tiles that overlap and fade into each other, so that memory stays bounded. */
import { DqError } from '../core/errors.js';
import { inSlices, type JobOptions } from '../core/jobs.js';
import { emptyTensor, Tensor, viewOf } from '../core/tensor.js';
import { Pass } from '../models/pass.js';
import type { ModelState } from '../models/state.js';
import type { DecoderNetwork, DecoderSizes } from '../models/tasks/pipeline/decoder.js';
import { copyView } from '../ops/rearrange.js';
import { series } from '../sampling/levels.js';

/** In latents. */
const MOST_OVERLAP = 16;

/** A tile's place along one axis, in latents, with how much each of its pixels counts. */
interface Stretch {
  first: number;
  length: number;
  weights: Float32Array;
}

/** As few of one length as cover the axis. At every pixel their weights add up to 1. */
function stretchesOf(extent: number, most: number, scale: number): Stretch[] {
  const overlap = Math.min(most >> 2, MOST_OVERLAP);
  const count = extent <= most ? 1 : Math.ceil((extent - overlap) / (most - overlap));
  const length = Math.ceil((extent + (count - 1) * overlap) / count);
  const sums = new Float32Array(extent * scale);
  const stretches = series(count, (index) => {
    const first = Math.round((index * (extent - length)) / Math.max(count - 1, 1));
    // Near a cut, a tile has seen zeros in place of its neighbours.
    const fade = (pixels: number): number => Math.min((pixels + 0.5) / (overlap * scale), 1) ** 2;
    const weights = Float32Array.from(
      { length: length * scale },
      (_, pixel) => (index > 0 ? fade(pixel) : 1) * (index + 1 < count ? fade(length * scale - 1 - pixel) : 1),
    );
    for (const [pixel, weight] of weights.entries()) (sums[first * scale + pixel] as number) += weight;
    return { first, length, weights };
  });
  return stretches.map((own) => ({
    ...own,
    weights: own.weights.map((weight, pixel) => weight / (sums[own.first * scale + pixel] as number)),
  }));
}

/** What the decoder reads, in the shape of the latents. */
export function decoderInput(model: ModelState<DecoderNetwork>, { data, shape }: Tensor): Tensor {
  using pass = new Pass(model);
  const { side, scales, shifts } = model.network.scaling(pass);
  const [height = 0, width = 0] = shape.slice(-2);
  const each = data.length / (shape[1] as number);
  const scaled = (data as Float32Array).map((value, at) => {
    const line = Math.floor(at / width) % height;
    const place = (Math.floor(at / each) * side + (line % side)) * side + ((at % width) % side);
    return value * (scales[place] as number) + (shifts[place] as number);
  });
  return Tensor.from(scaled, shape);
}

/** Adds a tile's frames, which have their colours last, to the clip from `firstFrame` on. */
function addTile(
  clip: Tensor,
  tile: Tensor,
  firstFrame: number,
  down: Stretch,
  across: Stretch,
  scale: number,
  signal?: AbortSignal,
): Promise<void> {
  const [, colours = 0, height = 0, width = 0] = clip.shape;
  const [frames = 0, lines = 0, columns = 0] = tile.shape;
  const from = tile.data as Float32Array;
  const to = clip.data as Float32Array;
  return inSlices(frames * lines, columns * colours, signal, (begin, end) => {
    for (let row = begin; row < end; row++) {
      const line = row % lines;
      for (let colour = 0; colour < colours; colour++) {
        const plane = (firstFrame + Math.floor(row / lines)) * colours + colour;
        const start = (plane * height + down.first * scale + line) * width + across.first * scale;
        for (let column = 0; column < columns; column++) {
          const weight = (down.weights[line] as number) * (across.weights[column] as number);
          (to[start + column] as number) += weight * (from[(row * columns + column) * colours + colour] as number);
        }
      }
    }
  });
}

/** From -1 to 1, to 0 to 1. */
function toUnitRange({ data }: Tensor, signal?: AbortSignal): Promise<void> {
  return inSlices(data.length, 1, signal, (begin, end) => {
    for (let at = begin; at < end; at++) {
      const value = data[at] as number;
      if (!Number.isFinite(value)) throw new DqError('DQ_NON_FINITE', 'the decoder returned NaN or infinity');
      data[at] = Math.min(Math.max(value / 2 + 0.5, 0), 1);
    }
  });
}

/** The shape of what `decode` returns for latents of this one. */
export function pixelShape({ colours, scale, frameScale }: DecoderSizes, shape: readonly number[]): number[] {
  const sides = shape.slice(-2).map((extent) => extent * scale);
  return [1, ...(frameScale ? [((shape[2] as number) - 1) * frameScale + 1] : []), colours, ...sides];
}

/** `input` is one sample from `decoderInput`. The pixels run from 0 to 1. */
export async function decode(
  model: ModelState<DecoderNetwork>,
  sizes: DecoderSizes,
  input: Tensor,
  tileLatents: number,
  { signal, onProgress }: JobOptions,
): Promise<Tensor> {
  const { channels, scale } = sizes;
  const [height = 0, width = 0] = input.shape.slice(-2);
  const plane = height * width;
  const frames = input.data.length / channels / plane;
  const pixels = Tensor.zeros(pixelShape(sizes, input.shape));
  const clip = viewOf(pixels, 0, pixels.shape.slice(-4));
  const side = Math.floor(Math.sqrt(tileLatents));
  const rows = stretchesOf(height, Math.max(side, Math.floor(tileLatents / width)), scale);
  const columns = stretchesOf(width, Math.floor(tileLatents / (rows[0] as Stretch).length), scale);
  const blocks = model.network.blocks.length;
  let done = 0;
  using pass = new Pass(model);
  for (const [down, across] of rows.flatMap((row) => columns.map((column) => [row, column] as const))) {
    for (let frame = 0, made = 0; frame < frames; frame++) {
      const corner = frame * plane + down.first * width + across.first;
      const axes = [
        [down.length, width],
        [across.length, 1],
        [channels, frames * plane],
      ] as const;
      const latents = emptyTensor([1, down.length, across.length, channels], 'f32');
      await copyView(viewOf(input, corner, [input.data.length - corner]), axes, latents, signal);
      const activations = await pass.embed({ latents, frame } as never, signal);
      for (let block = 0; block < blocks; block++) {
        await pass.runBlocks(activations, block, block + 1);
        onProgress?.(++done / (rows.length * columns.length * frames * blocks + 1));
      }
      const tile = await (await model.network.finish(pass, activations)).to('cpu', { signal });
      await addTile(clip, tile, made, down, across, scale, signal);
      made += tile.shape[0] as number;
    }
  }
  await toUnitRange(pixels, signal);
  return pixels;
}

/** The same for several samples' latents as a sampler leaves them. */
export async function decodeAll(
  model: ModelState<DecoderNetwork>,
  sizes: DecoderSizes,
  latents: Tensor,
  tileLatents: number,
  signal?: AbortSignal,
): Promise<Tensor> {
  const [count = 0] = latents.shape;
  const shape = latents.shape.with(0, 1);
  const all = Tensor.zeros(pixelShape(sizes, shape).with(0, count));
  for (let sample = 0; sample < count; sample++) {
    const input = decoderInput(model, viewOf(latents, (sample * latents.data.length) / count, shape));
    const { data } = await decode(model, sizes, input, tileLatents, { signal });
    all.data.set(data, sample * data.length);
  }
  return all;
}
