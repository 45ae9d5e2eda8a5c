/** Where `sample` puts what it drew: a picture of pixels, or a safetensors file of anything. */
import type { FileHandle } from 'node:fs/promises';
import { writeFully } from '../checkpoint/containers/files.js';
import { SafetensorsWriter } from '../checkpoint/containers/safetensors-writer.js';
import { DqError, show } from '../core/errors.js';
import { bytesOf } from '../core/memory.js';
import { Tensor } from '../core/tensor.js';
import { encodePng } from './picture/png.js';
import { drawSheet, type Panel } from './picture/sheet.js';

export interface Drawn extends Panel {
  name: 'float' | 'quantized' | 'corrected';
}

/** Grey or RGB. Any other model works on a decoder's latents. */
export function drawsPixels([channels]: readonly number[]): boolean {
  return channels === 1 || channels === 3;
}

/** Pixels as a picture shows them, from -1 to 1. */
export function asShown(samples: Tensor): Tensor {
  return Tensor.from(
    samples.toFloat32Array().map((pixel) => Math.min(Math.max(pixel, -1), 1)),
    samples.shape,
  );
}

export function outputPath(given: string | undefined, sampleShape: readonly number[]): string {
  const endings = drawsPixels(sampleShape) ? ['.png', '.safetensors'] : ['.safetensors'];
  const path = given ?? `samples${endings[0]}`;
  if (endings.some((ending) => path.toLowerCase().endsWith(ending))) return path;
  throw new DqError(
    'DQ_INVALID_ARGUMENT',
    `for samples of ${sampleShape[0]} channels, the output's name must end in ${endings.join(' or ')}, got ${show(path)}`,
  );
}

export function isPicture(path: string): boolean {
  return path.toLowerCase().endsWith('.png');
}

export async function writeTensors(
  file: FileHandle,
  tensors: readonly (readonly [string, { dtype: string; shape: readonly number[]; data: ArrayBufferView }])[],
): Promise<void> {
  const writer = new SafetensorsWriter(file);
  for (const [name, { dtype, shape, data }] of tensors)
    await writer.add({ name, dtype: dtype.toUpperCase(), shape, bytes: data.byteLength }, () => [bytesOf(data)]);
  await writer.finish(() => new Map());
}

export async function writeSamples(
  file: FileHandle,
  path: string,
  drawn: readonly Drawn[],
  labels: readonly number[],
  captions: readonly string[],
): Promise<void> {
  if (!isPicture(path))
    return writeTensors(file, [
      ...drawn.map(({ name, samples }) => [name, samples] as const),
      ['labels', { dtype: 'i32', shape: [labels.length], data: Int32Array.from(labels) }],
    ]);
  const panels = drawn.map(({ title, samples }) => ({ title, samples: asShown(samples) }));
  return writeFully(file, encodePng([drawSheet(panels as [Panel], captions)]), 0);
}
