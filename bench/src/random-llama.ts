/** A model of Llama-3.2-1B's shape, with random weights. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { writeRandomWeights } from '../../dist/gpu/random-weights.js';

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

/** Returns the size of its weights. */
export function writeRandomLlama(folder: string, blocks: number, tokenizer: string): number {
  mkdirSync(folder);
  const shapes = shapesOf(blocks).map(([name, shape]) => [`model.${name}.weight`, shape] as const);
  const bytes = writeRandomWeights(join(folder, 'model.safetensors'), shapes);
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
  return bytes;
}
