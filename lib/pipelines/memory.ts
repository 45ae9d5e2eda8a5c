/** Decides before a run how its parts will fit in memory, from their files' headers and the run's size. */
import { freemem, totalmem } from 'node:os';
import type { Device } from '../core/devices.js';
import { DqError } from '../core/errors.js';
import { describeGpu } from '../core/info.js';
import type { DecoderSizes } from '../models/tasks/pipeline/decoder.js';
import type { Assembly } from './assembly.js';
import type { PartInfo } from './part.js';
import type { RunPlan } from './run-plan.js';

/** A decoder that would need more is run in tiles on every machine. 1024 by 1024 pixels and Wan's 832 by 480 are within it. */
const MOST_DECODING_BYTES = 6e9;
/** Smaller tiles would be mostly overlap. */
const LEAST_TILE_SIDE = 16;
const MOST_ELEMENTS = 2 ** 31 - 1;
/** No single tensor of a pass is more than this share of its activations. */
const LARGEST_SHARE = 0.6;

/** The bytes that a run can use on a device that is open. */
export function roomOn(device: Device): number {
  if (device !== 'cpu') return 0.9 * describeGpu(device).gpu.memoryBytes;
  const limit = process.constrainedMemory() || Infinity;
  // Only Linux counts the file cache, which it gives up on demand, as free.
  return Math.min(process.platform === 'linux' ? freemem() : totalmem(), limit - process.memoryUsage.rss());
}

function gigabytes(bytes: number): string {
  return `${(Math.max(bytes, 0) / 1e9).toPrecision(3)} GB`;
}

export function checkRoom(what: string, bytes: number, room: number, remedy: string): void {
  if (bytes > room)
    throw new DqError(
      'DQ_OUT_OF_MEMORY',
      `${what} would need about ${gigabytes(bytes)} of memory, and there is ${gigabytes(room)}; ${remedy}`,
    );
}

export function activationBytes({ sizes }: Assembly, { tokens }: RunPlan): number {
  return 4 * sizes.floatsPerToken * tokens;
}

/** Whether the transformer must be read a block at a time at every step, and the bytes that denoising then takes. */
export function planDenoising(assembly: Assembly, plan: RunPlan, room: number): { streams: boolean; bytes: number } {
  const { bytes, leastBytes } = assembly.transformer.info;
  const activations = activationBytes(assembly, plan);
  const size = `${plan.width}x${plan.height}${plan.frames ? ` with ${plan.frames} frames` : ''}`;
  checkRoom(`denoising at ${size}`, leastBytes + activations, room, 'ask for a smaller size');
  if ((LARGEST_SHARE * activations) / 4 > MOST_ELEMENTS)
    throw new DqError(
      'DQ_LIMIT_EXCEEDED',
      `at ${size} a tensor would have 2^31 elements or more; ask for a smaller size`,
    );
  const streams = bytes + activations > room;
  return { streams, bytes: (streams ? leastBytes : bytes) + activations };
}

/** The most latents of a frame that the decoder takes at once, and whether that is fewer for want of memory. */
export function planDecoding(
  { floatsPerLatent }: DecoderSizes,
  { bytes }: PartInfo,
  shape: readonly number[],
  room: number,
): { tileLatents: number; isShort: boolean } {
  const [height = 0, width = 0] = shape.slice(-2);
  const each = 4 * floatsPerLatent;
  checkRoom(
    'decoding',
    bytes + each * Math.min(height * width, LEAST_TILE_SIDE ** 2),
    room,
    'free some, or ask for a smaller size',
  );
  const usual = Math.min(Math.max(Math.floor(MOST_DECODING_BYTES / each), LEAST_TILE_SIDE ** 2), height * width);
  const tileLatents = Math.min(usual, Math.floor((room - bytes) / each));
  return { tileLatents, isShort: tileLatents < usual };
}
