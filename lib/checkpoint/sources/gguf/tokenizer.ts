/** A GGUF file's vocabulary as a tokenizer.json that gives llama.cpp's ids, and the texts that go with it. */
import { corrupt, DqError, show, unsupported } from '../../../core/errors.js';
import type { TextName } from '../../containers/format.js';
import type { GgufValues } from './values.js';

type Json = Record<string, unknown>;

const PREFIX = 'tokenizer.ggml.';
const TOKEN_TYPES = { unknown: 2, control: 3, userDefined: 4 };
const SPACE = '▁';
/** SentencePiece's merges are found by trying every cut of every piece. */
const LONGEST_PIECE = 256;

const CONTRACTIONS = "'[sS]|'[tT]|'[rR][eE]|'[vV][eE]|'[mM]|'[lL][lL]|'[dD]";
const SPACES = String.raw`\s*[\r\n]+|\s+(?!\S)|\s+`;
const GPT2_WORDS = String.raw`'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+`;
const UPPER = String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`;
const LOWER = String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`;
const LEAD = String.raw`[^\r\n\p{L}\p{N}]?`;

function wordsWith(digits: string): string {
  return String.raw`${CONTRACTIONS}|${LEAD}\p{L}+|${digits}| ?[^\s\p{L}\p{N}]+[\r\n]*|${SPACES}`;
}

interface PreTokenizer {
  names: readonly string[];
  /** Each cuts what the one before has left. */
  patterns: readonly string[];
  /** A word of the vocabulary is taken whole, and a text starts with the BOS token. */
  isLikeLlama3?: boolean;
}

const PRE_TOKENIZERS: readonly PreTokenizer[] = [
  { names: ['gpt-2', 'mpt', 'olmo', 'phi-2'], patterns: [GPT2_WORDS] },
  { names: ['smollm', 'starcoder', 'refact', 'command-r'], patterns: [String.raw`\p{N}`, GPT2_WORDS] },
  { names: ['default'], patterns: [String.raw`[\p{P}$+<=>^~|]+`, GPT2_WORDS, String.raw`\p{N}+`, '[0-9][0-9][0-9]'] },
  {
    names: ['llama-bpe', 'llama3', 'llama-v3', 'falcon3'],
    patterns: [wordsWith(String.raw`\p{N}{1,3}`)],
    isLikeLlama3: true,
  },
  { names: ['smaug-bpe', 'dbrx'], patterns: [wordsWith(String.raw`\p{N}{1,3}`)] },
  { names: ['qwen2', 'deepseek-r1-qwen', 'stablelm2'], patterns: [wordsWith(String.raw`\p{N}`)] },
  {
    names: ['tekken'],
    patterns: [
      String.raw`${LEAD}${UPPER}*${LOWER}+|${LEAD}${UPPER}+${LOWER}*|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|${SPACES}`,
    ],
    isLikeLlama3: true,
  },
];

/** llama.cpp ends a text at these too, since many files name only one end. */
const END_TOKENS = ['<|eot_id|>', '<|eom_id|>', '<|im_end|>', '<|end|>', '<|endoftext|>', '<|end_of_text|>', '</s>'];

interface Parts {
  definition: Json;
  addsStart: boolean;
}

function byteLevel(values: GgufValues, vocab: Json): Parts {
  const name = values.get(`${PREFIX}pre`, 'string') ?? 'default';
  const { patterns, isLikeLlama3 = false } = PRE_TOKENIZERS.find(({ names }) => names.includes(name)) ?? {};
  if (patterns === undefined)
    throw new DqError(
      'DQ_UNSUPPORTED',
      `the pre-tokenizer ${show(name)} is not supported; name the model's tokenizer.json with the option "tokenizer"`,
    );
  const bytes = { type: 'ByteLevel', add_prefix_space: false, trim_offsets: false, use_regex: false };
  const splits = patterns.map((Regex) => ({ type: 'Split', pattern: { Regex }, behavior: 'Isolated', invert: false }));
  const merges = values.need(`${PREFIX}merges`, values.list(`${PREFIX}merges`, 'string'));
  return {
    addsStart: isLikeLlama3,
    definition: {
      normalizer: null,
      pre_tokenizer: { type: 'Sequence', pretokenizers: [...splits, bytes] },
      decoder: bytes,
      model: { type: 'BPE', vocab, merges, ignore_merges: isLikeLlama3 },
    },
  };
}

/** SentencePiece joins the two neighbours that make the piece with the best score, so its pieces imply its merges. */
function mergesOf(tokens: readonly string[], scores: readonly number[]): string[][] {
  const known = new Set(tokens);
  const order = [...tokens.keys()].sort((a, b) => (scores[b] ?? 0) - (scores[a] ?? 0) || a - b);
  return order.flatMap((id) => {
    const token = tokens[id] as string;
    const cuts = Array.from({ length: token.length > LONGEST_PIECE ? 0 : token.length - 1 }, (_, index) => index + 1);
    return cuts
      .map((cut) => [token.slice(0, cut), token.slice(cut)])
      .filter((pair) => pair.every((part) => known.has(part)));
  });
}

function sentencePiece(values: GgufValues, vocab: Json, tokens: readonly string[]): Parts {
  const marksStart = values.get(`${PREFIX}add_space_prefix`, 'boolean') ?? true;
  const replace = (from: string, content: string): Json => ({ type: 'Replace', pattern: { String: from }, content });
  const normalizers = [...(marksStart ? [{ type: 'Prepend', prepend: SPACE }] : []), replace(' ', SPACE)];
  const decoders = [
    ...[replace(SPACE, ' '), { type: 'ByteFallback' }, { type: 'Fuse' }],
    ...(marksStart ? [{ type: 'Strip', content: ' ', start: 1, stop: 0 }] : []),
  ];
  const merges = mergesOf(tokens, values.list(`${PREFIX}scores`, 'number') ?? []);
  const unknown = tokens[values.get(`${PREFIX}unknown_token_id`, 'number') ?? 0];
  return {
    addsStart: true,
    definition: {
      normalizer: { type: 'Sequence', normalizers },
      pre_tokenizer: null,
      decoder: { type: 'Sequence', decoders },
      model: { type: 'BPE', vocab, merges, byte_fallback: true, fuse_unk: true, unk_token: unknown },
    },
  };
}

function startingWith(token: string, id: number): Json {
  const start = { SpecialToken: { id: token, type_id: 0 } };
  const text = (name: string): Json => ({ Sequence: { id: name, type_id: 0 } });
  return {
    type: 'TemplateProcessing',
    single: [start, text('A')],
    pair: [start, text('A'), start, text('B')],
    special_tokens: { [token]: { id: token, ids: [id], tokens: [token] } },
  };
}

class Vocabulary {
  readonly #values: GgufValues;
  readonly #kind: string;
  readonly #tokens: readonly string[];
  readonly #types: readonly number[];

  constructor(values: GgufValues, kind: string) {
    this.#values = values;
    this.#kind = kind;
    this.#tokens = values.need(`${PREFIX}tokens`, values.list(`${PREFIX}tokens`, 'string'));
    this.#types = values.list(`${PREFIX}token_type`, 'number') ?? [];
  }

  tokenizer(): Json {
    const [values, tokens] = [this.#values, this.#tokens];
    if (this.#kind !== 'gpt2' && this.#kind !== 'llama') throw unsupported(`the tokenizer ${show(this.#kind)}`);
    const vocab = Object.fromEntries(tokens.map((token, id) => [token, id]));
    const { definition, addsStart } = (this.#kind === 'gpt2' ? byteLevel : sentencePiece)(values, vocab, tokens);
    const start = (values.get(`${PREFIX}add_bos_token`, 'boolean') ?? addsStart) ? this.#idOf('bos') : undefined;
    const added = tokens.flatMap((content, id) => {
      const type = this.#types[id] as number;
      const isAdded = content !== '' && (Object.values(TOKEN_TYPES).includes(type) || END_TOKENS.includes(content));
      return isAdded ? { id, content, special: type !== TOKEN_TYPES.userDefined, normalized: false } : [];
    });
    return {
      added_tokens: added,
      post_processor: start === undefined ? null : startingWith(tokens[start] as string, start),
      ...definition,
    };
  }

  tokenizerConfig(): Json {
    const named = Object.entries({ bos: 'bos', eos: 'eos', unk: 'unknown', pad: 'padding' });
    return Object.fromEntries(named.map(([ours, theirs]) => [`${ours}_token`, this.#tokens[this.#idOf(theirs) ?? -1]]));
  }

  generationConfig(): Json {
    const ids = [
      ...['eos', 'eot', 'eom'].map((name) => this.#idOf(name)),
      ...END_TOKENS.map((token) => this.#tokens.indexOf(token)),
    ];
    const isEnd = (id: number | undefined, index: number): boolean =>
      id !== undefined && (index < 3 || this.#types[id] === TOKEN_TYPES.control);
    return { eos_token_id: [...new Set(ids.filter(isEnd))] };
  }

  #idOf(name: string): number | undefined {
    const usual = this.#kind === 'llama' ? { unknown: 0, bos: 1, eos: 2 }[name] : undefined;
    const id = this.#values.get(`${PREFIX}${name}_token_id`, 'number') ?? usual;
    // Some converters write -1 for none.
    if (id === undefined || id === -1 || id === 2 ** 32 - 1) return undefined;
    if (this.#tokens[id] === undefined) throw corrupt(`${PREFIX}${name}_token_id is ${id}, which is no token`);
    return id;
  }
}

export function readGgufText(values: GgufValues, name: TextName): string | undefined {
  if (name === 'chatTemplate') return values.get('tokenizer.chat_template', 'string');
  const kind = values.get(`${PREFIX}model`, 'string');
  if (kind === undefined || kind === 'none' || kind === 'no_vocab') return undefined;
  if (name !== 'tokenizer' && name !== 'tokenizerConfig' && name !== 'generationConfig') return undefined;
  return JSON.stringify(new Vocabulary(values, kind)[name]());
}
