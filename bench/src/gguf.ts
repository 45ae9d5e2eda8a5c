/** Writes a float Llama as llama.cpp reads it, with no tokenizer. */
import { open } from 'node:fs/promises';
import { ggufArchitecture } from '../../dist/checkpoint/sources/gguf/architectures.js';
import { type SourceTensor, withModel } from '../../dist/checkpoint/sources/source-model.js';
import { readFloatTensor } from '../../dist/checkpoint/sources/weight-reader.js';
import { roundUp } from '../../dist/core/dtype.js';
import { bytesOf } from '../../dist/core/memory.js';

const ALIGNMENT = 32;
const VALUE_TYPES = { u32: 4, f32: 6, text: 8 };
const TENSOR_TYPES = { f32: 0, bf16: 30 };

const u32 = (value: number): Uint8Array => bytesOf(Uint32Array.of(value));
const u64 = (value: number): Uint8Array => bytesOf(BigUint64Array.of(BigInt(value)));
const text = (value: string): Uint8Array => Buffer.concat([u64(value.length), Buffer.from(value)]);
const padded = (bytes: Uint8Array): Uint8Array => Buffer.concat([bytes], roundUp(bytes.length, ALIGNMENT));

function entry([key, value]: [string, string | number]): Uint8Array {
  if (typeof value === 'string') return Buffer.concat([text(key), u32(VALUE_TYPES.text), text(value)]);
  const isFloat = /epsilon|freq_base/.test(key);
  const own = isFloat ? bytesOf(Float32Array.of(value)) : u32(value);
  return Buffer.concat([text(key), u32(isFloat ? VALUE_TYPES.f32 : VALUE_TYPES.u32), own]);
}

function nameOf({ name }: SourceTensor): string {
  const block = /\d+/.exec(name)?.[0] ?? '';
  const names = Object.entries(ggufArchitecture('llama')?.names ?? {});
  const [theirs = ''] = names.find(([, ours]) => `${ours.replace('N', block)}.weight` === name) ?? [];
  return `${theirs.replace('N', block)}.weight`;
}

/** Norms are in f32. A matrix stays in bf16, with each head's RoPE pairs side by side. */
async function contentOf(stored: SourceTensor, headWidth: number): Promise<Uint8Array> {
  const tensor = await readFloatTensor(stored);
  const [rows = 0, columns] = tensor.shape;
  if (columns === undefined) return bytesOf(tensor.toFloat32Array());
  if (!/[qk]_proj/.test(stored.name)) return bytesOf(tensor.data);
  const paired = new Uint16Array(tensor.data.length);
  for (let row = 0; row < rows; row++) {
    const inHead = row % headWidth;
    const from = row - inHead + ((inHead % 2) * headWidth) / 2 + (inHead >> 1);
    paired.set(tensor.data.subarray(from * columns, (from + 1) * columns), row * columns);
  }
  return bytesOf(paired);
}

export function writeGguf(source: string, path: string): Promise<void> {
  return withModel(source, {}, async (model) => {
    const config = JSON.parse((await model.readConfig()) ?? '');
    const metadata = Object.entries<string | number>({
      'general.architecture': 'llama',
      'tokenizer.ggml.model': 'none',
      'llama.vocab_size': config.vocab_size,
      'llama.context_length': config.max_position_embeddings,
      'llama.embedding_length': config.hidden_size,
      'llama.feed_forward_length': config.intermediate_size,
      'llama.block_count': config.num_hidden_layers,
      'llama.attention.head_count': config.num_attention_heads,
      'llama.attention.head_count_kv': config.num_key_value_heads,
      'llama.attention.layer_norm_rms_epsilon': config.rms_norm_eps,
      'llama.rope.freq_base': config.rope_theta,
    });
    const tensors = [...model.tensors.values()];
    let offset = 0;
    const infos = tensors.map((stored) => {
      const { shape, bytes } = stored;
      const type = shape.length === 1 ? TENSOR_TYPES.f32 : TENSOR_TYPES.bf16;
      // The axis that varies fastest comes first.
      const info = [text(nameOf(stored)), u32(shape.length), ...shape.toReversed().map(u64), u32(type), u64(offset)];
      offset += roundUp(shape.length === 1 ? 2 * bytes : bytes, ALIGNMENT);
      return Buffer.concat(info);
    });
    const head = [Buffer.from('GGUF'), u32(3), u64(infos.length), u64(metadata.length), ...metadata.map(entry)];
    await using file = await open(path, 'w');
    await file.writeFile(padded(Buffer.concat([...head, ...infos])));
    for (const stored of tensors)
      await file.writeFile(padded(await contentOf(stored, config.hidden_size / config.num_attention_heads)));
  });
}
