/** Makes a model of GGUF files: its tensors, and the config and the texts that their keys stand for. */
import { elementCount } from '../../../core/dtype.js';
import { corrupt, DqError, show, unsupported, within } from '../../../core/errors.js';
import { sumOf } from '../../../core/sum.js';
import type { TextName } from '../../containers/format.js';
import { ggmlTypeNamed } from '../../containers/ggml-types.js';
import type { GgufReader } from '../../containers/gguf-reader.js';
import type { TensorEntry } from '../../containers/safetensors-header.js';
import { readFloatTensor } from '../weight-reader.js';
import { configOf, ggufArchitecture, ROPE_FACTORS, usualName } from './architectures.js';
import { readGgufText } from './tokenizer.js';
import { GgufValues } from './values.js';
import { GgufView, type ViewedTensor } from './view.js';

export interface GgufModel {
  /** With `inFloat`, its layers read as f16, to be quantized anew. */
  filesOf(inFloat: boolean): GgufView[];
  readConfig(): Promise<string | undefined>;
  readText(name: TextName): Promise<string | undefined>;
}

function checkParts(files: readonly GgufReader[], values: GgufValues): void {
  const count = values.get('split.count', 'number') || 1;
  if (count !== files.length)
    throw new DqError(
      'DQ_NOT_FOUND',
      `the model is in ${count} files, and ${files.length} was found; their names must end as in -00001-of-0000${Math.min(count, 9)}.gguf`,
    );
  const stray = files.find((file, index) => (file.values.get('split.no') ?? 0) !== index);
  if (stray) throw corrupt(`${show(stray.path)} is not the part that its name says`);
  const listed = sumOf(files, ({ tensors }) => tensors.size);
  const promised = values.get('split.tensors.count', 'number') || listed;
  if (promised !== listed) throw corrupt(`its parts hold ${listed} tensors of ${promised}`);
}

/** ComfyUI's converter reshapes what would not fit the blocks, and notes the true shape. */
function shapeOf({ name, shape }: TensorEntry, values: GgufValues): readonly number[] {
  const own = values.list(`comfy.gguf.orig_shape.${name}`, 'number') ?? shape;
  if (own.every((extent) => Number.isInteger(extent) && extent >= 0) && elementCount(own) === elementCount(shape))
    return own;
  throw corrupt(`tensor ${show(name)} of shape ${show(shape)} cannot have had the shape ${show(own)}`);
}

function headRowsOf({ name, shape }: TensorEntry, values: GgufValues): number | undefined {
  const operand = /\.attn_([qk])\./.exec(name)?.[1];
  if (operand === undefined) return undefined;
  const key = 'llama.attention.head_count';
  const heads = (operand === 'k' ? values.get(`${key}_kv`, 'number') : undefined) ?? values.get(key, 'number');
  const rows = (shape[0] ?? 0) / values.need(key, heads);
  if (rows > 0 && rows % 2 === 0 && Number.isInteger(heads) && shape.length <= 2) return rows;
  throw corrupt(`tensor ${show(name)} has shape ${show(shape)}, which is not ${heads} heads of an even width`);
}

/** A quantized tensor that cannot be a layer, such as a convolution's, always reads as float. */
function floatTypeOf({ stored, name, shape }: ViewedTensor, inFloat: boolean): ViewedTensor['floatType'] {
  const { coding, elements } = ggmlTypeNamed(stored.dtype) ?? {};
  if (!coding || !elements) return undefined;
  const isLayer = name.endsWith('.weight') && shape.length === 2 && (shape[1] as number) % elements === 0;
  return !isLayer ? 'f32' : inFloat ? 'f16' : undefined;
}

/** Whether GPT-2's float matrices are transposed is told from these two, and a square one alone would be misread. */
function checkGpt2Layers(tensors: readonly TensorEntry[]): void {
  const floats = tensors.filter(
    ({ name, shape, dtype }) => /^blk\./.test(name) && shape.length === 2 && !ggmlTypeNamed(dtype)?.coding,
  );
  if (floats[0] && !floats.some(({ name }) => /attn_qkv|ffn_up/.test(name)))
    throw unsupported(`a GPT-2 that has ${show(floats[0].name)} in float, and every attn_qkv and ffn_up quantized,`);
}

/** The files are all the parts, in order. */
export function openGguf(files: readonly GgufReader[], label: string): GgufModel {
  const values = new GgufValues((files[0] as GgufReader).values);
  checkParts(files, values);
  const name = values.get('general.architecture', 'string');
  const known = ggufArchitecture(name);
  // A model with a tensor that its architecture lacks here, as a mixture of experts has, keeps its own names.
  const all = files.flatMap(({ tensors }) => [...tensors.values()]);
  const stranger = known && all.find((own) => own.name !== ROPE_FACTORS && !usualName(known, own.name))?.name;
  if (name === 'gpt2') checkGpt2Layers(all);
  const architecture = stranger === undefined ? known : undefined;

  const viewOf = (stored: TensorEntry, inFloat: boolean): ViewedTensor => {
    const viewed = architecture
      ? {
          stored,
          name: usualName(architecture, stored.name) as string,
          shape: stored.shape,
          headRows: architecture.interleavesPairs ? headRowsOf(stored, values) : undefined,
        }
      : { stored, name: stored.name, shape: shapeOf(stored, values) };
    return { ...viewed, floatType: floatTypeOf(viewed, inFloat) };
  };
  const readConfig = async (): Promise<string | undefined> => {
    if (name === undefined) return undefined;
    if (!architecture) return JSON.stringify({ model_type: `${name} in GGUF${stranger ? `, with ${stranger}` : ''}` });
    const file = files.find(({ tensors }) => tensors.has(ROPE_FACTORS));
    const factors = file && (await readFloatTensor({ ...(file.tensors.get(ROPE_FACTORS) as TensorEntry), file }));
    return JSON.stringify({ ...configOf(name, values), rope_freq_factors: factors && [...factors.toFloat32Array()] });
  };
  return {
    filesOf: (inFloat) =>
      files.map((file) => {
        const own = [...file.tensors.values()].filter((stored) => !architecture || stored.name !== ROPE_FACTORS);
        return new GgufView(
          file,
          own.map((stored) => viewOf(stored, inFloat)),
        );
      }),
    readConfig: () => within(show(label), readConfig),
    readText: (text) => within(show(label), () => readGgufText(values, text)),
  };
}
