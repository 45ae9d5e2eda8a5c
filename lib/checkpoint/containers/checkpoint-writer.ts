import { type Part, type StoredTensor, vector } from '../../core/description.js';
import { bytesOf } from '../../core/memory.js';
import { byName } from '../names.js';
import { writeAtomically } from './files.js';
import {
  CHECKSUMS_KEY,
  CONFIG_KEY,
  CONTENT_KEY,
  type Content,
  LAYERS_KEY,
  type ModelTexts,
  metadataChecksum,
  TEXT_NAMES,
  TEXT_TENSORS,
  tensorName,
  VERSION_KEY,
  versionFor,
} from './format.js';
import { METADATA_KEY, type TensorInfo } from './safetensors-header.js';
import { type Chunks, SafetensorsWriter } from './safetensors-writer.js';

export interface CheckpointSink {
  addLayer(name: string, description: Part<object>): Promise<void>;
  /** A tensor that belongs to no quantized layer. */
  addTensor(tensor: TensorInfo, chunks: Chunks): Promise<void>;
  /** The same for one that is in memory. */
  addArray(name: string, tensor: StoredTensor): Promise<void>;
}

export interface CheckpointExtras {
  /** The text of the model's config.json. */
  config?: string;
  texts?: ModelTexts;
  /** Lists the layers by name, whatever order they were added in. */
  sortsLayers?: boolean;
  content?: Exclude<Content, 'layers'>;
  /** The source's own metadata, and a shard's manifest. It is read last. */
  metadata?: ReadonlyMap<string, string>;
  signal?: AbortSignal;
}

/** Writes all that `fill` adds, atomically, and returns the file's size. */
export function writeCheckpoint(
  path: string,
  { config, texts = {}, sortsLayers, content, metadata: carried, signal }: CheckpointExtras,
  fill: (sink: CheckpointSink) => Promise<void>,
): Promise<number> {
  return writeAtomically(path, async (file) => {
    const writer = new SafetensorsWriter(file, signal);
    const layers: { name: string; attributes: object; tensors: string[] }[] = [];
    const addArray = (name: string, { dtype, shape, data }: StoredTensor): Promise<void> =>
      writer.add({ name, dtype: dtype.toUpperCase(), shape, bytes: data.byteLength }, () => [bytesOf(data)]);
    await fill({
      addArray,
      addTensor: (tensor, chunks) => writer.add(tensor, chunks),
      async addLayer(name, { attributes, tensors }) {
        layers.push({ name, attributes, tensors: Object.keys(tensors) });
        for (const [role, tensor] of Object.entries(tensors)) await addArray(tensorName(name, role), tensor);
      },
    });
    for (const name of TEXT_NAMES) {
      const text = texts[name];
      if (text !== undefined) await addArray(TEXT_TENSORS[name], vector('u8', Buffer.from(text)));
    }
    if (sortsLayers) layers.sort(byName);
    return writer.finish((checksums) => {
      const metadata = new Map(carried)
        .set(VERSION_KEY, String(versionFor(layers)))
        .set(LAYERS_KEY, JSON.stringify(layers));
      if (content !== undefined) metadata.set(CONTENT_KEY, content);
      if (config !== undefined) metadata.set(CONFIG_KEY, config);
      const all = Object.fromEntries([[METADATA_KEY, metadataChecksum(metadata)], ...checksums]);
      return metadata.set(CHECKSUMS_KEY, JSON.stringify(all));
    });
  });
}
