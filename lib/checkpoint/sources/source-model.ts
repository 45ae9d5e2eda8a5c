import { DqError, show, within } from '../../core/errors.js';
import { GgufReader } from '../containers/gguf-reader.js';
import type { TensorEntry } from '../containers/safetensors-header.js';
import { SafetensorsReader } from '../containers/safetensors-reader.js';
import type { TensorFile } from '../containers/tensor-file.js';
import { type GgufModel, openGguf } from './gguf/index.js';
import type { HubOptions } from './hub/hub-folder.js';
import { locateModel, type ModelFiles } from './locate-model.js';

export interface SourceTensor extends TensorEntry {
  readonly file: TensorFile;
}

/** A model's tensors, over however many files hold them. */
export interface SourceModel extends Pick<ModelFiles, 'readConfig' | 'beside'> {
  /** As the user named it. */
  readonly label: string;
  readonly files: readonly TensorFile[];
  readonly tensors: ReadonlyMap<string, SourceTensor>;
  /** Present if its files are GGUF. */
  readonly gguf?: GgufModel;
}

/** All of a model but its weights. */
export type SideFiles = Omit<SourceModel, 'files' | 'tensors'>;

/** torchao stores an FP8 weight as two parts with names of their own. Here they get the usual ones. */
function renameTorchaoParts(tensors: Map<string, SourceTensor>): void {
  for (const [name, codes] of [...tensors]) {
    const layer = /^(.*\.)_weight_qdata$/s.exec(name)?.[1];
    const scale = tensors.get(`${layer}_weight_scale`);
    if (!scale || !/^F8_E(4M3|5M2)$/.test(codes.dtype) || tensors.has(`${layer}weight`)) continue;
    // Its MX tensors have FP8 codes too, with scales in another layout.
    if (!/^B?F(16|32)$/.test(scale.dtype)) continue;
    for (const [part, role] of [
      [codes, 'weight'],
      [scale, 'weight_scale'],
    ] as const) {
      tensors.delete(part.name);
      tensors.set(layer + role, { ...part, name: layer + role });
    }
  }
}

function tensorsIn(files: readonly TensorFile[]): Map<string, SourceTensor> {
  const tensors = new Map<string, SourceTensor>();
  for (const file of files) {
    for (const [name, entry] of file.tensors) {
      const earlier = tensors.get(name)?.file.path;
      if (earlier)
        throw new DqError('DQ_CORRUPT_FILE', `tensor ${show(name)} is in both ${show(earlier)} and ${show(file.path)}`);
      tensors.set(name, { ...entry, file });
    }
  }
  return tensors;
}

function modelOfGguf(label: string, gguf: GgufModel, inFloat: boolean): SourceModel {
  const files = gguf.filesOf(inFloat);
  return { label, files, tensors: tensorsIn(files), gguf, readConfig: gguf.readConfig, beside: async () => undefined };
}

/** A GGUF model with its layers in float, to be quantized anew. Any other stays as it is. */
export function withGgufInFloat(model: SourceModel): SourceModel {
  return model.gguf ? modelOfGguf(model.label, model.gguf, true) : model;
}

/** Opens a file, an index, a folder or hf:owner/name for as long as `use` runs. */
export async function withModel<Result>(
  input: string,
  options: HubOptions,
  use: (model: SourceModel) => Promise<Result>,
): Promise<Result> {
  const { weights, indexed, readConfig, beside } = await locateModel(input, options);
  const files: TensorFile[] = [];
  try {
    for (const path of weights) files.push((await GgufReader.open(path)) ?? (await SafetensorsReader.open(path)));
    const parts = files.filter((file) => file instanceof GgufReader);
    if (parts.length > 0) {
      if (parts.length < files.length)
        throw new DqError('DQ_WRONG_FORMAT', `only some files of ${show(input)} are GGUF`);
      return await use(await within(show(input), () => modelOfGguf(input, openGguf(parts, input), false)));
    }
    const tensors = tensorsIn(files);
    const missing = indexed.find((name) => !tensors.has(name));
    if (missing !== undefined) {
      throw new DqError(
        'DQ_CORRUPT_FILE',
        `the index of ${show(input)} lists tensor ${show(missing)}, which no shard holds`,
      );
    }
    renameTorchaoParts(tensors);
    return await use({ label: input, files, tensors, readConfig, beside });
  } finally {
    await Promise.all(files.map((file) => file.close()));
  }
}
