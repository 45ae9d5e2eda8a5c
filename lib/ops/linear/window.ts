/** What makes a linear layer a convolution: its window, and the patches that this cuts from images. */
import type { Window } from '../../core/description.js';
import { elementCount } from '../../core/dtype.js';
import { DqError, show } from '../../core/errors.js';
import { runJob } from '../../core/jobs.js';
import type { Prologue } from '../../core/native.js';
import { invalid, wholeNumber } from '../../core/options.js';
import { emptyTensor, type Tensor } from '../../core/tensor.js';
import { copyViewSync } from '../rearrange.js';
import { PATCHES_ENTRY, prologueOf } from './input-options.js';

/** The same as kMaxWindowNumber in native/formats/layer_spec.h. */
const MAX_NUMBER = 1024;

export interface WindowOptions {
  /** One number, or [vertical, horizontal]. Default 1. */
  stride?: number | readonly [number, number];
  /** Of zeros: one number, [vertical, horizontal], [top, bottom, left, right], or `same`, as in PyTorch. Default 0. */
  padding?: number | readonly [number, number] | readonly [number, number, number, number] | 'same' | 'valid';
  /** As `stride`. */
  dilation?: number | readonly [number, number];
}

function spread(name: string, value: unknown, least: number, count: 2 | 4): number[] {
  const given: unknown[] = Array.isArray(value) ? Array.from(value) : [value, value];
  if (given.length !== 2 && given.length !== count)
    throw invalid(name, `a number, or an array of 2${count > 2 ? ' or 4' : ''}`, value);
  return given.flatMap((each) => Array(count / given.length).fill(wholeNumber(name, each, least, MAX_NUMBER)));
}

export function checkWindow(
  kernel: readonly number[],
  { stride = 1, padding = 0, dilation = 1 }: WindowOptions,
): Window {
  const [kernelHeight = 0, kernelWidth = 0] = spread("the kernel's size", kernel, 1, 2);
  const [strideY = 0, strideX = 0] = spread('stride', stride, 1, 2);
  const [dilationY = 0, dilationX = 0] = spread('dilation', dilation, 1, 2);
  if (padding === 'same' && strideY * strideX > 1) throw invalid('stride, with padding "same",', '1', stride);
  const halves = [dilationY * (kernelHeight - 1), dilationX * (kernelWidth - 1)].flatMap((total) => [
    total >> 1,
    total - (total >> 1),
  ]);
  const sides = padding === 'same' ? halves : padding === 'valid' ? 0 : padding;
  const [padTop = 0, padBottom = 0, padLeft = 0, padRight = 0] = spread('padding', sides, 0, 4);
  return { kernelHeight, kernelWidth, strideY, strideX, dilationY, dilationX, padTop, padBottom, padLeft, padRight };
}

/** Undefined for a layer that is no convolution. */
export function windowOf(attributes: Partial<Window>): Window | undefined {
  if (attributes.kernelHeight === undefined) return undefined;
  const { kernelHeight, kernelWidth, strideY, strideX, dilationY, dilationX, padTop, padBottom, padLeft, padRight } =
    attributes as Window;
  return { kernelHeight, kernelWidth, strideY, strideX, dilationY, dilationX, padTop, padBottom, padLeft, padRight };
}

export function tapsOf({ kernelHeight = 1, kernelWidth = 1 }: Partial<Window>): number {
  return kernelHeight * kernelWidth;
}

export interface Patches {
  /** [images, height, width, a patch's length] */
  shape: number[];
  /** As native/core/patches.h has them. Undefined where each patch is its pixel. */
  words: Uint32Array | undefined;
}

/** `shape` is [images, height, width, channels]. */
export function patchesOf(
  window: Window,
  [images = 0, height = 0, width = 0, channels = 0]: readonly number[],
): Patches {
  const axis = (
    size: number,
    taps: number,
    stride: number,
    dilation: number,
    before: number,
    after: number,
  ): number[] => {
    const outputs = Math.floor((size + before + after - dilation * (taps - 1) - 1) / stride) + 1;
    if (size > 0 && outputs > 0) return [size, taps, stride, dilation, before, outputs];
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `an image of ${show([height, width])} pixels, once padded, is smaller than the kernel`,
    );
  };
  const y = axis(height, window.kernelHeight, window.strideY, window.dilationY, window.padTop, window.padBottom);
  const x = axis(width, window.kernelWidth, window.strideX, window.dilationX, window.padLeft, window.padRight);
  const shape = [images, y[5] as number, x[5] as number, channels * tapsOf(window)];
  const isPointwise =
    tapsOf(window) * window.strideY * window.strideX === 1 && shape[1] === height && shape[2] === width;
  return { shape, words: isPointwise ? undefined : Uint32Array.of(...y, ...x, channels) };
}

export function patchPrologue(words: Uint32Array): Prologue {
  return Object.assign(prologueOf({ modulation: {} }, []) as Prologue, { [PATCHES_ENTRY]: words });
}

/** On the CPU, for images that no user code can reach. `take` gives the memory. */
export async function gatherPatches(
  window: Window,
  images: Tensor,
  take: (shape: number[]) => Tensor,
  signal?: AbortSignal,
): Promise<Tensor> {
  const { shape, words } = patchesOf(window, images.shape);
  if (words === undefined) return images;
  const out = take(shape);
  await runJob((addon) => addon.prologueJob(images, patchPrologue(words), out.data), { signal });
  return out;
}

/** [count, channels, height, width] to [count, height, width, channels]. */
export function toChannelsLast(tensor: Tensor): Tensor {
  const [count = 0, channels = 0, height = 0, width = 0] = tensor.shape;
  const pixels = height * width;
  return copyViewSync(
    tensor,
    [
      [count, channels * pixels],
      [pixels, 1],
      [channels, pixels],
    ],
    emptyTensor([count, height, width, channels], tensor.dtype, tensor.device),
  );
}

/** The way back, into `out`, which gives the shape. */
export function toChannelsFirst(tensor: Tensor, out: Tensor): Tensor {
  const [count = 0, channels = 0, height = 0, width = 0] = out.shape;
  return copyViewSync(
    tensor,
    [
      [count, channels * height * width],
      [channels, 1],
      [height * width, channels],
    ],
    out,
  );
}

/** PyTorch's [filters, channels, height, width] as a new matrix whose rows meet patches. Frames may come before the height. */
export function filtersAsRows(filters: Tensor): Tensor {
  const { shape, dtype } = filters;
  const [count = 0, channels = 0] = shape;
  const taps = elementCount(shape.slice(-2));
  const frames = elementCount(shape.slice(2, -2));
  const length = channels * frames * taps;
  const axes = [
    [count, length],
    [taps, 1],
    [frames, taps],
    [channels, frames * taps],
  ] as const;
  return copyViewSync(filters, axes, emptyTensor([count, length], dtype));
}

export function rowsAsFilters(rows: Tensor, window: Window): Tensor {
  const [count = 0, length = 0] = rows.shape;
  return toChannelsFirst(
    rows,
    emptyTensor([count, length / tapsOf(window), window.kernelHeight, window.kernelWidth], rows.dtype),
  );
}
