/** Writes GPT-2 as llama.cpp reads it, in f32 and with no tokenizer. */
import { writeFile } from 'node:fs/promises';
import { withModel } from '../../dist/checkpoint/sources/source-model.js';
import { readFloatTensor, transpose } from '../../dist/checkpoint/sources/weight-reader.js';
import { roundUp } from '../../dist/core/dtype.js';
import { bytesOf } from '../../dist/core/memory.js';

const ALIGNMENT = 32;
const TYPES = { u32: 4, f32: 6, text: 8 };
const NAMES: Record<string, string> = {
  wte: 'token_embd',
  wpe: 'position_embd',
  ln_f: 'output_norm',
  ln_1: 'attn_norm',
  ln_2: 'ffn_norm',
  'attn.c_attn': 'attn_qkv',
  'attn.c_proj': 'attn_output',
  'mlp.c_fc': 'ffn_up',
  'mlp.c_proj': 'ffn_down',
};

const u32 = (value: number): Uint8Array => bytesOf(Uint32Array.of(value));
const u64 = (value: number): Uint8Array => bytesOf(BigUint64Array.of(BigInt(value)));
const text = (value: string): Uint8Array => Buffer.concat([u64(value.length), Buffer.from(value)]);
const padded = (bytes: Uint8Array): Uint8Array => Buffer.concat([bytes], roundUp(bytes.length, ALIGNMENT));

function entry([key, value]: [string, string | number]): Uint8Array {
  if (typeof value === 'string') return Buffer.concat([text(key), u32(TYPES.text), text(value)]);
  const isWhole = Number.isInteger(value);
  return Buffer.concat([
    text(key),
    u32(isWhole ? TYPES.u32 : TYPES.f32),
    isWhole ? u32(value) : bytesOf(Float32Array.of(value)),
  ]);
}

export function writeGguf(source: string, path: string): Promise<void> {
  return withModel(source, {}, async (model) => {
    const config = JSON.parse((await model.readConfig()) ?? '');
    const metadata = Object.entries<string | number>({
      'general.architecture': 'gpt2',
      'tokenizer.ggml.model': 'none',
      'gpt2.vocab_size': config.vocab_size,
      'gpt2.context_length': config.n_positions,
      'gpt2.embedding_length': config.n_embd,
      'gpt2.feed_forward_length': 4 * config.n_embd,
      'gpt2.block_count': config.n_layer,
      'gpt2.attention.head_count': config.n_head,
      'gpt2.attention.layer_norm_epsilon': config.layer_norm_epsilon,
    });
    const [infos, contents]: [Uint8Array[], Uint8Array[]] = [[], []];
    let offset = 0;
    for (const stored of model.tensors.values()) {
      const [, block, part = '', role] =
        /^(?:transformer\.)?(?:h\.(\d+)\.)?(.*)\.(weight|bias)$/.exec(stored.name) ?? [];
      if (NAMES[part] === undefined) continue;
      const values = (await readFloatTensor(stored)).toFloat32Array();
      const [rows = 0, columns = 0] = stored.shape;
      const isConv1d = block !== undefined && columns > 0;
      if (isConv1d) transpose(values.slice(), rows, columns, values);
      // The axis that varies fastest comes first.
      const extents = isConv1d ? stored.shape : stored.shape.toReversed();
      const name = `${block === undefined ? '' : `blk.${block}.`}${NAMES[part]}.${role}`;
      infos.push(Buffer.concat([text(name), u32(extents.length), ...extents.map(u64), u32(0), u64(offset)]));
      contents.push(padded(bytesOf(values)));
      offset += roundUp(values.byteLength, ALIGNMENT);
    }
    const head = [
      Buffer.from('GGUF'),
      u32(3),
      u64(infos.length),
      u64(metadata.length),
      ...metadata.map(entry),
      ...infos,
    ];
    await writeFile(path, [padded(Buffer.concat(head)), ...contents]);
  });
}
