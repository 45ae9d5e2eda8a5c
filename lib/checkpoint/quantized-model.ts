/** A model that is quantized already, by us or by another tool, as layer descriptions. */
import type { Attributes, Description } from '../core/description.js';
import { show, within } from '../core/errors.js';
import type { Workspace } from '../core/memory.js';
import { CheckpointReader, isOurCheckpoint } from './containers/checkpoint-reader.js';
import { type Content, TEXT_TENSORS, type TextName } from './containers/format.js';
import { checkJsonSize } from './containers/json.js';
import type { TensorFile } from './containers/tensor-file.js';
import { importModel } from './importers/index.js';
import { type ImportOptions, keepsActivationBits } from './importers/options.js';
import { readTextBeside } from './sources/model-texts.js';
import type { SourceModel, SourceTensor } from './sources/source-model.js';

export interface QuantizedLayer {
  readonly name: string;
  /** Unchecked. Only our own files have them in their headers. */
  readonly attributes?: Attributes;
  /** Reads the layer, unchecked, and hands it to `use`, whose errors then name the layer and the model. Its codes may lie in `codesRoom`. */
  read<Result>(use: (description: Description) => Result | Promise<Result>, codesRoom?: Workspace): Promise<Result>;
}

export interface QuantizedModel {
  /** `dq-kernels`, or the tool that it is imported from. */
  readonly format: string;
  readonly formatVersion?: number;
  readonly layers: readonly QuantizedLayer[];
  /** The tensors that belong to no layer. */
  readonly otherTensors: readonly SourceTensor[];
  /** Checks one of those against its checksum, where the format has them. */
  verify(tensor: SourceTensor): Promise<void>;
  readConfig(): Promise<string | undefined>;
  readText(name: TextName): Promise<string | undefined>;
}

export function openOurs(
  model: SourceModel,
  file: TensorFile,
  signal: AbortSignal | undefined,
  content?: Content,
): QuantizedModel {
  const checkpoint = new CheckpointReader(file, content);
  const readText = async (name: TextName): Promise<string | undefined> => {
    const entry = file.tensors.get(TEXT_TENSORS[name]);
    if (entry === undefined) return readTextBeside(model, name);
    const bytes = Buffer.alloc(checkJsonSize(entry.bytes, `${entry.name} of ${show(file.path)}`));
    await checkpoint.verify(entry, signal, bytes);
    return bytes.toString();
  };
  return {
    format: 'dq-kernels',
    formatVersion: checkpoint.formatVersion,
    layers: checkpoint.layers.map((layer) => ({
      name: layer.name,
      attributes: layer.attributes,
      read: (use, codesRoom) => checkpoint.withDescription(layer, signal, use, codesRoom),
    })),
    otherTensors: checkpoint.otherTensors.map((tensor) => ({ ...tensor, file })),
    verify: (tensor) => checkpoint.verify(tensor, signal),
    readConfig: async () => checkpoint.config,
    readText,
  };
}

/** Undefined for a model in float. */
export async function openQuantized(model: SourceModel, options: ImportOptions): Promise<QuantizedModel | undefined> {
  const ours = model.files.find(isOurCheckpoint);
  if (ours && options.activationBits !== undefined) throw keepsActivationBits();
  if (ours) return openOurs(model, ours, options.signal);
  const imported = await within(show(model.label), () => importModel(model, options));
  return (
    imported && {
      ...imported,
      layers: imported.layers.map(({ name, convert }) => ({
        name,
        read: (use) => within(`${show(model.label)}, layer ${show(name)}`, async () => use(await convert())),
      })),
      verify: async () => {},
      readConfig: async () => model.files[0]?.metadata.get('config') ?? model.readConfig(),
      readText: (name) => readTextBeside(model, name),
    }
  );
}
