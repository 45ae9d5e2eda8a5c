/** A model of Llama-3.2-1B's shape, with random weights. */
import { closeSync, mkdirSync, openSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { encodeHeader } from '../../dist/checkpoint/containers/safetensors-header.js';
import { Random } from '../../dist/core/random.js';
import { Tensor } from '../../dist/index.js';

const WIDTH = 2048;
const HIDDEN = 8192;
const KV_WIDTH = 512;
const VOCABULARY = 128256;

function shapesOf(blocks: number): [name: string, shape: number[]][] {
  const block = {
    'self_attn.q_proj': [WIDTH, WIDTH],
    'self_attn.k_proj': [KV_WIDTH, WIDTH],
    'self_attn.v_proj': [KV_WIDTH, WIDTH],
    'self_attn.o_proj': [WIDTH, WIDTH],
    'mlp.gate_proj': [HIDDEN, WIDTH],
    'mlp.up_proj': [HIDDEN, WIDTH],
    'mlp.down_proj': [WIDTH, HIDDEN],
    input_layernorm: [WIDTH],
    post_attention_layernorm: [WIDTH],
  };
  const inBlocks = Array.from({ length: blocks }, (_, index) =>
    Object.entries(block).map(([name, shape]): [string, number[]] => [`layers.${index}.${name}`, shape]),
  );
  return [['embed_tokens', [VOCABULARY, WIDTH]], ['norm', [WIDTH]], ...inBlocks.flat()];
}

/** Returns the size of its weights. Each row is a run of one pool of random values. */
export function writeRandomLlama(folder: string, blocks: number, tokenizer: string): number {
  let offset = 0;
  const entries = shapesOf(blocks).map(([name, shape]) => {
    const bytes = shape.reduce((a, b) => a * b, 2);
    offset += bytes;
    return { name: `model.${name}.weight`, dtype: 'BF16', shape, bytes, offset: offset - bytes };
  });
  const pool = Tensor.from(new Random(1).normals(2 ** 22, 0.02), undefined, 'bf16').data;
  const ones = Tensor.from(Array(WIDTH).fill(1), undefined, 'bf16').data;
  mkdirSync(folder);
  const file = openSync(join(folder, 'model.safetensors'), 'w');
  writeSync(file, encodeHeader(entries, new Map()));
  let start = 0;
  for (const { shape } of entries) {
    const [rows = 0, columns] = shape;
    if (columns === undefined) writeSync(file, ones);
    for (let row = 0; columns && row < rows; row++) {
      start = (start + 104729) % (pool.length - HIDDEN);
      writeSync(file, pool.subarray(start, start + columns));
    }
  }
  closeSync(file);
  const config = {
    model_type: 'llama',
    num_hidden_layers: blocks,
    num_attention_heads: 32,
    num_key_value_heads: 8,
    hidden_size: WIDTH,
    intermediate_size: HIDDEN,
    vocab_size: VOCABULARY,
    max_position_embeddings: 8192,
    rms_norm_eps: 1e-5,
    rope_theta: 5e5,
  };
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  writeFileSync(join(folder, 'tokenizer.json'), tokenizer);
  return offset;
}
