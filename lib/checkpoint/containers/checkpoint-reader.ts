import { crc32 } from 'node:zlib';
import type { Attributes, Description, StoredTensor } from '../../core/description.js';
import { ARRAY_OF, type ElementType, elementCount } from '../../core/dtype.js';
import { DqError, show, within } from '../../core/errors.js';
import { allocate, bytesOf, viewAs, type Workspace } from '../../core/memory.js';
import { isRecord } from '../../core/options.js';
import {
  CHECKSUMS_KEY,
  CONFIG_KEY,
  CONTENT_KEY,
  type Content,
  FORMAT_VERSION,
  LAYERS_KEY,
  metadataChecksum,
  tensorName,
  VERSION_KEY,
} from './format.js';
import { parseJson, parseJsonObject } from './json.js';
import { METADATA_KEY, type TensorEntry } from './safetensors-header.js';
import type { TensorFile } from './tensor-file.js';

export interface StoredLayer {
  readonly name: string;
  /** Not checked until the description goes to the addon. */
  readonly attributes: Attributes;
  readonly tensors: readonly (readonly [role: string, entry: TensorEntry])[];
}

export function isOurCheckpoint(file: TensorFile): boolean {
  return file.metadata.has(VERSION_KEY);
}

export function contentOf(file: TensorFile): string | undefined {
  return isOurCheckpoint(file) ? (file.metadata.get(CONTENT_KEY) ?? 'layers') : undefined;
}

/** One of our checkpoints, over an open file. */
export class CheckpointReader {
  readonly formatVersion: number;
  readonly layers: readonly StoredLayer[];
  /** The tensors that belong to no layer. */
  readonly otherTensors: readonly TensorEntry[];
  readonly config: string | undefined;
  readonly #file: TensorFile;
  readonly #checksums: Record<string, unknown>;

  constructor(file: TensorFile, content: Content = 'layers') {
    this.#file = file;
    if (contentOf(file) !== content) {
      const held = isOurCheckpoint(file) ? `: its content is ${show(contentOf(file))}` : '';
      const advice = contentOf(file) === 'shard' ? '. Join the shards with "dq-kernels merge"' : '';
      throw new DqError('DQ_WRONG_FORMAT', `${show(file.path)} holds no dq-kernels ${content}${held}${advice}`);
    }
    this.formatVersion = this.#readVersion();
    this.#checksums = parseJsonObject(this.#text(CHECKSUMS_KEY), `${CHECKSUMS_KEY} of ${show(file.path)}`);
    if (this.#checksums[METADATA_KEY] !== metadataChecksum(file.metadata)) {
      throw this.#corrupt('its layer list or config does not match its checksum');
    }
    const list = parseJson(this.#text(LAYERS_KEY), `${LAYERS_KEY} of ${show(file.path)}`);
    if (!Array.isArray(list)) throw this.#corrupt(`${LAYERS_KEY} is not a list`);
    const unclaimed = new Map(file.tensors);
    this.layers = list.map((layer) => this.#readLayer(layer, unclaimed));
    this.otherTensors = [...unclaimed.values()];
    this.config = file.metadata.get(CONFIG_KEY);
  }

  /** Reads a layer and hands it to `use`, whose errors then name the layer and the file. */
  async withDescription<Result>(
    layer: StoredLayer,
    signal: AbortSignal | undefined,
    use: (description: Description) => Result | Promise<Result>,
    codesRoom?: Workspace,
  ): Promise<Result> {
    const tensors: [string, StoredTensor][] = [];
    for (const [role, entry] of layer.tensors) {
      const dtype = entry.dtype.toLowerCase() as ElementType;
      if (!Object.hasOwn(ARRAY_OF, dtype))
        throw this.#corrupt(`tensor ${show(entry.name)} cannot have dtype ${entry.dtype}`);
      const length = elementCount(entry.shape);
      const data =
        codesRoom && role === 'codes' ? viewAs(dtype, codesRoom.take(entry.bytes), 0, length) : allocate(dtype, length);
      await this.verify(entry, signal, bytesOf(data));
      tensors.push([role, { dtype, shape: entry.shape, data }]);
    }
    const description = { attributes: layer.attributes, tensors: Object.fromEntries(tensors) };
    return within(`${show(this.#file.path)}, layer ${show(layer.name)}`, () => use(description));
  }

  /** Reads a tensor, into `into` if given, and checks it against its checksum. */
  async verify(entry: TensorEntry, signal?: AbortSignal, into?: Uint8Array): Promise<void> {
    for await (const _ of this.checkedChunks(entry, signal, into));
  }

  /** A tensor's bytes in order. It throws after the last if they do not match their checksum. */
  async *checkedChunks(entry: TensorEntry, signal?: AbortSignal, into?: Uint8Array): AsyncGenerator<Uint8Array> {
    let checksum = 0;
    for await (const chunk of this.#file.chunks(entry, signal, into)) {
      checksum = crc32(chunk, checksum);
      yield chunk;
    }
    if (checksum !== this.#checksums[entry.name])
      throw this.#corrupt(`tensor ${show(entry.name)} does not match its checksum`);
  }

  #corrupt(reason: string): DqError {
    return new DqError('DQ_CORRUPT_FILE', `${show(this.#file.path)} is corrupt: ${reason}`);
  }

  #text(key: string): string {
    const text = this.#file.metadata.get(key);
    if (text === undefined) throw this.#corrupt(`its metadata lacks ${key}`);
    return text;
  }

  #readVersion(): number {
    const path = show(this.#file.path);
    const text = this.#text(VERSION_KEY);
    if (!/^[1-9]\d*$/.test(text)) throw this.#corrupt(`its format version is ${show(text)}`);
    if (Number(text) > FORMAT_VERSION) {
      throw new DqError(
        'DQ_NEWER_FORMAT',
        `${path} has format version ${Number(text)}, and this release reads up to ${FORMAT_VERSION}; upgrade dq-kernels`,
      );
    }
    return Number(text);
  }

  // Each tensor is claimed once, so a small file cannot ask for its data many times over.
  #readLayer(layer: unknown, unclaimed: Map<string, TensorEntry>): StoredLayer {
    const { name, attributes, tensors: roles } = isRecord(layer) ? layer : ({} as Record<string, unknown>);
    const named = Array.isArray(roles) && roles.every((role) => typeof role === 'string');
    if (typeof name !== 'string' || !isRecord(attributes) || !named) {
      throw this.#corrupt(`an entry of ${LAYERS_KEY} lacks its name, attributes or tensors`);
    }
    const tensors = roles.map((role) => {
      const entry = unclaimed.get(tensorName(name, role));
      if (entry === undefined) throw this.#corrupt(`tensor ${show(tensorName(name, role))} is missing or listed twice`);
      unclaimed.delete(entry.name);
      return [role, entry] as const;
    });
    return { name, attributes: attributes as unknown as Attributes, tensors };
  }
}
