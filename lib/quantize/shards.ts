/** How a job is split by layers, and what a shard records so that only its own kind are merged with it. */
import { createHash } from 'node:crypto';
import { SHARD_KEY } from '../checkpoint/containers/format.js';
import { parseJsonObject } from '../checkpoint/containers/json.js';
import type { TensorFile } from '../checkpoint/containers/tensor-file.js';
import { corrupt, show } from '../core/errors.js';
import { VERSION } from '../core/info.js';
import { callNative } from '../core/native.js';
import { isRecord } from '../core/options.js';
import { sumOf } from '../core/sum.js';

export const MAX_SHARDS = 1024;
const SAMPLED_BYTES = 4096;

export interface Shard {
  /** From 0. */
  readonly index: number;
  readonly count: number;
}

/** What the shards of one job agree in. */
export interface Job {
  readonly release: string;
  readonly model: string;
  readonly calibration: string;
  readonly options: string;
  /** The digest of all shards' layer names, in order. */
  readonly layers: string;
}

export interface Manifest extends Shard {
  readonly isa: string;
  readonly job: Job;
}

/** Schedulers count from 0 or from 1, so n/n is another name for 0/n. */
export function shardName({ index, count }: Shard): string {
  return index === 0 ? `0/${count} (or ${count}/${count})` : `${index}/${count}`;
}

/** Consecutive layers with about an equal share of the bytes. Without a shard, all. */
export function shareOf<Layer>(layers: readonly Layer[], bytesOf: (layer: Layer) => number, shard?: Shard): Layer[] {
  const { index, count } = shard ?? { index: 0, count: 1 };
  const total = sumOf(layers, bytesOf);
  let end = 0;
  return layers.filter((layer) => {
    end += bytesOf(layer);
    return Math.floor((count * (end - bytesOf(layer) / 2)) / (total + 1)) === index;
  });
}

export function digestOfJson(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('hex');
}

/** Every shard must work this out, so it reads only the start of each tensor. That tells a fine-tune from its base. */
async function digestOfFiles(files: readonly TensorFile[]): Promise<string> {
  const hash = createHash('sha256');
  for (const file of files) {
    for (const entry of file.tensors.values()) {
      const start = Buffer.alloc(Math.min(entry.bytes, SAMPLED_BYTES));
      await file.read(entry, start);
      hash.update(JSON.stringify([entry.name, entry.dtype, entry.shape])).update(start);
    }
  }
  return hash.digest('hex');
}

export interface JobInputs {
  model: readonly TensorFile[];
  config: string | undefined;
  calibrationFiles: readonly TensorFile[];
  calibrationText: string | undefined;
  options: object;
  layerNames: readonly string[];
}

export async function manifestOf(shard: Shard, inputs: JobInputs): Promise<Manifest> {
  const options = Object.entries(inputs.options).sort(([a], [b]) => (a < b ? -1 : 1));
  return {
    ...shard,
    isa: callNative((addon) => addon.cpuInfo()).isa,
    job: {
      release: VERSION,
      model: digestOfJson([await digestOfFiles(inputs.model), inputs.config]),
      calibration: digestOfJson([await digestOfFiles(inputs.calibrationFiles), inputs.calibrationText]),
      options: JSON.stringify(Object.fromEntries(options)),
      layers: digestOfJson(inputs.layerNames),
    },
  };
}

export function readManifest(file: TensorFile): Manifest {
  const what = `${SHARD_KEY} of ${show(file.path)}`;
  const manifest = parseJsonObject(file.metadata.get(SHARD_KEY) ?? '{}', what) as unknown as Manifest;
  const { index, count, isa, job } = manifest;
  const numbered = [index, count].every(Number.isInteger) && index >= 0 && index < count && count <= MAX_SHARDS;
  if (numbered && isRecord(job) && [isa, ...Object.values(job)].every((text) => typeof text === 'string'))
    return manifest;
  throw corrupt(`${what} does not say which shard of which job it is`);
}
