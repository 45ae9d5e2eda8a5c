/** Models of published shapes, with random weights, for timing. */
import { closeSync, mkdirSync, openSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { encodeHeader } from '../checkpoint/containers/safetensors-header.js';
import { Random } from '../core/random.js';
import { Tensor } from '../core/tensor.js';

const POOL = 2 ** 22;
const LONGEST_ROW = 2 ** 15;

/** Writes a safetensors file in BF16, and returns the size of its weights. Norms are 1, and each other row is a run of one pool of random values. */
function writeRandomWeights(path: string, shapes: readonly (readonly [name: string, shape: number[]])[]): number {
  let offset = 0;
  const entries = shapes.map(([name, shape]) => {
    const bytes = shape.reduce((a, b) => a * b, 2);
    offset += bytes;
    return { name, dtype: 'BF16', shape, bytes, offset: offset - bytes };
  });
  const pool = Tensor.from(new Random(1).normals(POOL, 0.02), undefined, 'bf16').data;
  const ones = Tensor.from(Array(LONGEST_ROW).fill(1), undefined, 'bf16').data;
  const file = openSync(path, 'w');
  writeSync(file, encodeHeader(entries, new Map()));
  let start = 0;
  for (const { name, shape, bytes } of entries) {
    const isNorm = /(gamma|running_var)$/.test(name) || (shape.length === 1 && name.endsWith('weight'));
    const rows = isNorm || shape.length < 2 ? 1 : (shape[0] as number);
    const columns = bytes / 2 / rows;
    for (let row = 0; row < rows; row++) {
      start = (start + 104729) % (POOL - LONGEST_ROW);
      writeSync(file, isNorm ? ones.subarray(0, columns) : pool.subarray(start, start + columns));
    }
  }
  closeSync(file);
  return offset;
}

/** A # and a count in a name stand for each number below that count. */
export interface ModelShapes {
  config: object;
  shapes: Readonly<Record<string, number[]>>;
}

/** Writes a folder with a config and weights, and returns their size. */
export function writeRandomModel(folder: string, { config, shapes }: ModelShapes): number {
  mkdirSync(folder);
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  const all = Object.entries(shapes).flatMap(([pattern, shape]) =>
    Array.from(
      { length: Number(/#(\d+)/.exec(pattern)?.[1] ?? 1) },
      (_, index) => [pattern.replace(/#\d+/, `${index}`), shape] as const,
    ),
  );
  return writeRandomWeights(join(folder, 'model.safetensors'), all);
}

export interface LlamaSizes {
  blocks: number;
  width: number;
  hidden: number;
  heads: number;
  vocabulary: number;
}

/** As in Llama 3, four heads share their keys. The head is tied to the table. */
export function llamaShapes({ blocks, width, hidden, heads, vocabulary }: LlamaSizes): ModelShapes {
  const block = {
    'self_attn.q_proj': [width, width],
    'self_attn.k_proj': [width / 4, width],
    'self_attn.v_proj': [width / 4, width],
    'self_attn.o_proj': [width, width],
    'mlp.gate_proj': [hidden, width],
    'mlp.up_proj': [hidden, width],
    'mlp.down_proj': [width, hidden],
    input_layernorm: [width],
    post_attention_layernorm: [width],
  };
  const inBlocks = Object.entries(block).map(([name, shape]) => [`model.layers.#${blocks}.${name}.weight`, shape]);
  return {
    config: {
      model_type: 'llama',
      num_hidden_layers: blocks,
      num_attention_heads: heads,
      num_key_value_heads: heads / 4,
      hidden_size: width,
      intermediate_size: hidden,
      vocab_size: vocabulary,
      max_position_embeddings: 8192,
      rms_norm_eps: 1e-5,
      rope_theta: 5e5,
    },
    shapes: {
      'model.embed_tokens.weight': [vocabulary, width],
      'model.norm.weight': [width],
      ...Object.fromEntries(inBlocks),
    },
  };
}
