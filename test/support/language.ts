/** Tiny language models with other configs and texts, and a sequence that goes through a plain cache. */
import { readFileSync } from 'node:fs';
import { sliceRows } from '../../lib/core/tensor.js';
import { modelOf } from '../../lib/models/faces/face.js';
import { KvMemory } from '../../lib/models/kv-memory.js';
import { Pass } from '../../lib/models/pass.js';
import { fixture, writeFiles } from './files.js';

/** A copy of a fixture's folder. `tokenizer` is the fixture that has one. */
export function writeModel(folder, name, { config = {}, files = {}, tokenizer = 'llama/llama' } = {}) {
  const own = JSON.parse(readFileSync(fixture(`${name}/config.json`), 'utf8'));
  return writeFiles(folder, {
    'model.safetensors': readFileSync(fixture(`${name}/model.safetensors`)),
    'config.json': JSON.stringify({ ...own, ...config }),
    'tokenizer.json': readFileSync(fixture(`${tokenizer}/tokenizer.json`)),
    ...files,
  });
}

export class Sequence {
  #network;
  #cache;
  #pass;
  #past = 0;

  constructor(model, capacity) {
    const { state } = modelOf(model);
    this.#network = state.network;
    this.#cache = new KvMemory(state, 1, capacity);
    this.#pass = new Pass(state, { cache: this.#cache });
  }

  /** The logits after the last of these tokens. */
  append(ids) {
    const input = { sequences: [ids], past: this.#past };
    this.#past += ids.length;
    return this.#pass.recordWhole(String(ids.length), input, undefined, (activations) =>
      this.#network.finish(this.#pass, { ...activations, stream: sliceRows(activations.stream, ids.length - 1, 1) }),
    );
  }

  [Symbol.dispose]() {
    this.#pass[Symbol.dispose]();
    this.#cache[Symbol.dispose]();
  }
}
