import { existsSync, readdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import type { Workload } from '../../dist/cli/workload.js';
import type { Isa } from '../../dist/index.js';
import type { Contender } from './contender.js';

interface Product {
  supported: boolean;
  run(): void;
  read(out: Float32Array): void;
  dispose(): void;
}

export interface Llama {
  /** A new context, which the other calls use. */
  open(contextLength: number, sequences: number, threads: number, flashAttention: boolean): void;
  /** The users' prompts have one length. */
  generate(prompts: Int32Array, users: number, count: number): void;
  logits(tokens: Int32Array): Float32Array;
}

/** llama.cpp's numbers for the kinds of file. */
const FILE_TYPES = { Q4_0: 2, Q4_K_M: 15 };
export type LlamaType = keyof typeof FILE_TYPES;

/** bench/ggml */
interface Bridge {
  score(library: string): number;
  start(library: string, threads: number): void;
  rest(): void;
  quantize(type: string, weight: Float32Array, inFeatures: number): Uint8Array;
  startLlama(llama: string, backEnd: string): void;
  quantizeModel(from: string, to: string, type: number): void;
  Llama: new (path: string) => Llama;
  Product: new (
    type: string,
    weight: Uint8Array,
    x: Float32Array,
    inFeatures: number,
    outFeatures: number,
    copies: number,
    repack: boolean,
  ) => Product;
}

const LIBRARIES = join(__dirname, '../node_modules/@node-llama-cpp/linux-x64/bins/linux-x64');
/** ggml's back end for the instruction set that DQ_ISA holds us to. Otherwise it gets its best. */
const MATCHING_BACK_END: Partial<Record<Isa, string>> = { avx2: 'haswell', avxvnni: 'alderlake', portable: 'x64' };
const BLOCK_OF_TYPE = { q4_0: 32, q4_K: 256, iq4_nl: 32, mxfp4: 32 };

export class Ggml {
  readonly backEnd: string;
  readonly #bridge: Bridge = require('../build/Release/ggml_peer.node');

  /** The package holds libraries for Linux on x64 only. */
  static available(): boolean {
    return existsSync(LIBRARIES);
  }

  constructor(forcedIsa: Isa | undefined, threads: number) {
    const wanted = (forcedIsa && MATCHING_BACK_END[forcedIsa]) ?? '';
    const [library] = readdirSync(LIBRARIES)
      .filter((name) => name.startsWith(`libggml-cpu-${wanted}`))
      .map((name) => join(LIBRARIES, name))
      .sort((a, b) => this.#bridge.score(b) - this.#bridge.score(a));
    this.backEnd = basename(library as string, '.so');
    this.#bridge.start(library as string, threads);
  }

  /** As llama-quantize does. */
  quantizeModel(from: string, to: string, type: LlamaType): void {
    this.#startLlama();
    this.#bridge.quantizeModel(from, to, FILE_TYPES[type]);
  }

  llama(path: string): Llama {
    this.#startLlama();
    return new this.#bridge.Llama(path);
  }

  #startLlama(): void {
    const library = readdirSync(LIBRARIES).find((name) => name.startsWith('libllama.')) as string;
    this.#bridge.startLlama(join(LIBRARIES, library), join(LIBRARIES, `${this.backEnd}.so`));
  }

  /** Stops its threads from spinning. */
  rest(): void {
    this.#bridge.rest();
  }

  /** Each type, by default the 4-bit ones, with its weights repacked where ggml can, and as stored. */
  *contenders(workload: Workload, blocks: Readonly<Record<string, number>> = BLOCK_OF_TYPE): Generator<Contender> {
    const { tokens, inFeatures, outFeatures } = workload.shape;
    const bridge = this.#bridge;
    for (const [type, block] of Object.entries(blocks)) {
      if (inFeatures % block !== 0) continue;
      const weight = bridge.quantize(type, workload.weight.data as Float32Array, inFeatures);
      for (const repack of [true, false]) {
        const x = workload.x.data as Float32Array;
        const product = new bridge.Product(type, weight, x, inFeatures, outFeatures, workload.copies, repack);
        if (!product.supported) {
          product.dispose();
          continue;
        }
        yield {
          name: `ggml ${type.toUpperCase()}${repack ? ' repacked' : ''}`,
          role: '4-bit peer',
          bitsPerWeight: (8 * weight.length) / (inFeatures * outFeatures),
          // Q4_K's blocks have a scale for every 32 too.
          groupSize: 32,
          arithmetic: 'int',
          pass: () => product.run(),
          output() {
            const out = new Float32Array(tokens * outFeatures);
            product.read(out);
            return out;
          },
          rest: () => bridge.rest(),
          dispose: () => product.dispose(),
        };
      }
    }
  }
}
