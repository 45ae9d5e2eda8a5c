/** Joins the shards of a job into the file that one machine would have written. */

import { CheckpointReader } from '../checkpoint/containers/checkpoint-reader.js';
import { writeCheckpoint } from '../checkpoint/containers/checkpoint-writer.js';
import { foreignMetadata } from '../checkpoint/containers/format.js';
import { SafetensorsReader } from '../checkpoint/containers/safetensors-reader.js';
import { corrupt, DqError, show } from '../core/errors.js';
import type { AbortOptions } from '../core/options.js';
import { digestOfJson, type Job, type Manifest, readManifest, shardName } from './shards.js';
import { type LayerSummary, meanBitsPerWeight, summarizeLayer } from './summary.js';

export interface MergeOptions extends AbortOptions {
  onProgress?: (fraction: number, name: string) => void;
}

export interface MergeReport {
  shards: number;
  outputBytes: number;
  bitsPerWeight: number;
  layers: LayerSummary[];
  warnings: string[];
}

interface OpenShard extends Manifest {
  file: SafetensorsReader;
  reader: CheckpointReader;
}

const DIFFERENCES: Record<keyof Job, (a: string, b: string) => string> = {
  release: (a, b) => `are from the releases ${show(a)} and ${show(b)}`,
  model: () => 'are from different models',
  options: (a, b) => `were made with the options ${a} and ${b}`,
  calibration: () => 'had different calibration data',
  layers: () => 'select different layers',
};

function mismatch(message: string): DqError {
  return new DqError('DQ_SHARD_MISMATCH', message);
}

/** One of each, in order. */
function arrange(shards: readonly OpenShard[]): OpenShard[] {
  const first = shards[0] as OpenShard;
  const places = Array.from<OpenShard | undefined>({ length: first.count });
  for (const shard of shards) {
    const pair = (other: OpenShard): string => `${show(other.file.path)} and ${show(shard.file.path)}`;
    if (shard.count !== first.count)
      throw mismatch(`${pair(first)} split a job in ${first.count} and in ${shard.count}`);
    for (const [field, describe] of Object.entries(DIFFERENCES)) {
      const [a, b] = [first.job[field as keyof Job], shard.job[field as keyof Job]];
      if (a !== b) throw mismatch(`${pair(first)} ${describe(a, b)}`);
    }
    const earlier = places[shard.index];
    if (earlier) throw mismatch(`${pair(earlier)} are both shard ${shardName(shard)}`);
    places[shard.index] = shard;
  }
  const missing = places.flatMap((shard, index) => (shard ? [] : shardName({ index, count: first.count })));
  if (missing.length > 0) throw mismatch(`missing ${missing.length === 1 ? 'shard' : 'shards'} ${missing.join(', ')}`);
  return places as OpenShard[];
}

async function writeMerged(shards: OpenShard[], output: string, options: MergeOptions): Promise<MergeReport> {
  const { signal, onProgress } = options;
  const { file, reader: first, job } = shards[0] as OpenShard;
  const names = shards.flatMap(({ reader }) => reader.layers.map(({ name }) => name));
  if (digestOfJson(names) !== job.layers) throw corrupt('the shards do not hold the layers that their job lists');
  const layers: LayerSummary[] = [];
  const extras = { config: first.config, metadata: foreignMetadata([file]), signal };
  const outputBytes = await writeCheckpoint(output, extras, async (sink) => {
    for (const { reader } of shards) {
      for (const layer of reader.layers) {
        onProgress?.(layers.length / names.length, layer.name);
        const description = await reader.withDescription(layer, signal, (read) => read);
        await sink.addLayer(layer.name, description);
        layers.push(summarizeLayer(layer.name, description));
      }
    }
    // In the shard's order, which puts each where a single run does.
    for (const tensor of first.otherTensors) await sink.addTensor(tensor, () => first.checkedChunks(tensor, signal));
  });
  const isas = [...new Set(shards.map(({ isa }) => isa))];
  const mixed = `the shards ran on ${isas.join(' and ')}, so the bytes may differ from one machine's; DQ_ISA sets one for all`;
  return {
    shards: shards.length,
    outputBytes,
    bitsPerWeight: meanBitsPerWeight(layers),
    layers,
    warnings: isas.length > 1 ? [mixed] : [],
  };
}

export async function mergeShards(
  paths: readonly string[],
  output: string,
  options: MergeOptions,
): Promise<MergeReport> {
  const files: SafetensorsReader[] = [];
  try {
    const shards: OpenShard[] = [];
    for (const path of paths) {
      const file = await SafetensorsReader.open(path);
      files.push(file);
      const reader = new CheckpointReader(file, 'shard');
      shards.push({ ...readManifest(file), file, reader });
    }
    return await writeMerged(arrange(shards), output, options);
  } finally {
    await Promise.all(files.map((file) => file.close()));
  }
}
