import type { Description } from '../core/description.js';
import { bytesOf } from '../core/memory.js';
import { writeAtomically } from './files.js';
import {
  CHECKSUMS_KEY,
  CONFIG_KEY,
  FORMAT_VERSION,
  LAYERS_KEY,
  metadataChecksum,
  tensorName,
  VERSION_KEY,
} from './format.js';
import { METADATA_KEY, type TensorInfo } from './safetensors-header.js';
import { type Chunks, SafetensorsWriter } from './safetensors-writer.js';

export interface CheckpointSink {
  addLayer(name: string, description: Description): Promise<void>;
  /** A tensor that belongs to no quantized layer. */
  addTensor(tensor: TensorInfo, chunks: Chunks): Promise<void>;
}

export interface CheckpointExtras {
  /** The text of the model's config.json. */
  config?: string;
  /** The source's own metadata. */
  metadata?: ReadonlyMap<string, string>;
  signal?: AbortSignal;
}

/** Writes all that `fill` adds, atomically, and returns the file's size. */
export function writeCheckpoint(
  path: string,
  { config, metadata: carried, signal }: CheckpointExtras,
  fill: (sink: CheckpointSink) => Promise<void>,
): Promise<number> {
  return writeAtomically(path, async (file) => {
    const writer = new SafetensorsWriter(file, signal);
    const layers: unknown[] = [];
    await fill({
      addTensor: (tensor, chunks) => writer.add(tensor, chunks),
      async addLayer(name, { attributes, tensors }) {
        layers.push({ name, attributes, tensors: Object.keys(tensors) });
        for (const [role, { dtype, shape, data }] of Object.entries(tensors)) {
          const info = { name: tensorName(name, role), dtype: dtype.toUpperCase(), shape, bytes: data.byteLength };
          await writer.add(info, () => [bytesOf(data)]);
        }
      },
    });
    return writer.finish((checksums) => {
      const metadata = new Map(carried)
        .set(VERSION_KEY, String(FORMAT_VERSION))
        .set(LAYERS_KEY, JSON.stringify(layers));
      if (config !== undefined) metadata.set(CONFIG_KEY, config);
      const all = Object.fromEntries([[METADATA_KEY, metadataChecksum(metadata)], ...checksums]);
      return metadata.set(CHECKSUMS_KEY, JSON.stringify(all));
    });
  });
}
