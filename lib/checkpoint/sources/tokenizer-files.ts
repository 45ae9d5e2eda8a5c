/** Makes one tokenizer.json of the files in which transformers has kept a tokenizer over the years. */
import { corrupt, show } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { readJsonFile, readSmallText } from '../containers/json.js';
import type { SideFile } from './locate-model.js';
import { firstFound, ifDownloaded } from './model-folder.js';
import type { SideFiles } from './source-model.js';

type Json = Record<string, unknown>;

interface AddedToken extends Json {
  id: number;
  content: string;
}

/** The text is that of a file which already holds the value. */
interface Definition {
  text?: string;
  value: Json;
}

const END_OF_TEXT = '<|endoftext|>';
const PLAIN_MATCHING = { single_word: false, lstrip: false, rstrip: false, normalized: false };

const START_OF_TEXT = '<|startoftext|>';
const BYTE_LEVEL = { type: 'ByteLevel', add_prefix_space: false, trim_offsets: true, use_regex: true };
const CLIP_WORDS = "<\\|startoftext\\|>|<\\|endoftext\\|>|'s|'t|'re|'ve|'m|'ll|'d|\\p{L}+|\\p{N}|[^\\s\\p{L}\\p{N}]+";

/** By model type: what the two older files leave to the tokenizer's class. */
const RULES: Readonly<Record<string, (vocab: Json) => Json & { model?: Json }>> = {
  gpt2: () => ({ normalizer: null, pre_tokenizer: BYTE_LEVEL, post_processor: null }),
  clip_text_model: (vocab) => ({
    normalizer: {
      type: 'Sequence',
      normalizers: [
        { type: 'NFC' },
        { type: 'Replace', pattern: { Regex: '\\s+' }, content: ' ' },
        { type: 'Lowercase' },
      ],
    },
    pre_tokenizer: {
      type: 'Sequence',
      pretokenizers: [{ type: 'Split', pattern: { Regex: CLIP_WORDS }, behavior: 'Removed', invert: true }, BYTE_LEVEL],
    },
    post_processor: {
      type: 'RobertaProcessing',
      cls: [START_OF_TEXT, vocab[START_OF_TEXT]],
      sep: [END_OF_TEXT, vocab[END_OF_TEXT]],
    },
    model: { end_of_word_suffix: '</w>', unk_token: END_OF_TEXT },
  }),
};

async function joinByteLevelFiles(model: SideFiles, type: unknown): Promise<Definition | undefined> {
  const rulesFor = Object.hasOwn(RULES, String(type)) ? RULES[String(type)] : undefined;
  const vocabularyPath = rulesFor && (await model.beside('vocab.json'));
  const mergesPath = vocabularyPath && (await model.beside('merges.txt'));
  if (!vocabularyPath || !mergesPath) return undefined;
  const vocab = (await readJsonFile(vocabularyPath)).value;
  const merges = (await readSmallText(mergesPath))
    .split(/\r\n?|\n/)
    .filter((line) => line.trim() !== '' && !line.startsWith('#version'));
  const { model: own, ...rules } = rulesFor(vocab);
  const special = (own ? [START_OF_TEXT, END_OF_TEXT] : [END_OF_TEXT]).filter((content) => content in vocab);
  return {
    value: {
      added_tokens: special.map((content) => ({ id: vocab[content], content, special: true })),
      ...rules,
      decoder: BYTE_LEVEL,
      model: { type: 'BPE', vocab, merges, ...own },
    },
  };
}

function checkToken(id: unknown, token: unknown, file: SideFile): AddedToken {
  if (
    Number.isSafeInteger(id) &&
    (id as number) >= 0 &&
    isRecord(token) &&
    typeof token.content === 'string' &&
    token.content !== ''
  )
    return { ...PLAIN_MATCHING, special: false, ...token, id: id as number, content: token.content };
  throw corrupt(`${file} has an added token with the id ${show(id)}; each needs a whole number and a text`);
}

/** Such as `pad_token` and `additional_special_tokens`, each a text or an object with one. */
function specialTokensIn(settings: Json): Json[] {
  return Object.entries(settings)
    .filter(([key]) => /_token$|^(additional|extra)_special_tokens$/.test(key))
    .flatMap(([key, value]) => (key.endsWith('s') && isRecord(value) ? Object.values(value) : value))
    .map((token) => (typeof token === 'string' ? { content: token } : token))
    .filter(isRecord);
}

/** As in transformers, a list in the tokenizer's config replaces the two files that are older than it. */
async function readAddedTokens(read: (file: SideFile) => Promise<Json>, vocab: Json): Promise<AddedToken[]> {
  const settings = await read('tokenizer_config.json');
  const listed = settings.added_tokens_decoder;
  const tokens = isRecord(listed)
    ? Object.entries(listed).map(([id, token]) =>
        checkToken(/^\d+$/.test(id) ? Number(id) : id, token, 'tokenizer_config.json'),
      )
    : Object.entries(await read('added_tokens.json')).map(([content, id]) =>
        checkToken(id, { content }, 'added_tokens.json'),
      );
  for (const special of specialTokensIn({
    ...settings,
    ...(!isRecord(listed) && (await read('special_tokens_map.json'))),
  })) {
    const { __type, ...fields } = special;
    const known = tokens.find(({ content }) => content === special.content);
    if (known) Object.assign(known, isRecord(listed) ? {} : fields, { special: true });
    else if (special.content && Object.hasOwn(vocab, special.content as string))
      tokens.push(checkToken(vocab[special.content as string], { ...fields, special: true }, 'tokenizer_config.json'));
  }
  return tokens;
}

export async function readTokenizer(model: SideFiles, config: Json): Promise<string | undefined> {
  const definition = await firstFound<Definition>(
    () => model.beside('tokenizer.json').then((path) => (path === undefined ? undefined : readJsonFile(path))),
    () => joinByteLevelFiles(model, config.model_type),
  );
  if (definition === undefined) return undefined;
  const { text, value } = definition;
  const read = async (file: SideFile): Promise<Json> => {
    // A tokenizer.json nearly always lists all tokens itself, so a cache that has only that will do.
    const path = await (text === undefined ? model.beside(file) : ifDownloaded(model.beside(file)));
    return path === undefined ? {} : (await readJsonFile(path)).value;
  };
  const vocab = isRecord(value.model) && isRecord(value.model.vocab) ? value.model.vocab : {};
  const own = Array.isArray(value.added_tokens) ? value.added_tokens.filter(isRecord) : [];
  const contents = new Set(own.map(({ content }) => content));
  const more = (await readAddedTokens(read, vocab)).filter(({ content }) => !contents.has(content));
  if (text !== undefined && more.length === 0) return text;
  const renamed = new Set<unknown>(more.map(({ id }) => id));
  return JSON.stringify({ ...value, added_tokens: [...own.filter(({ id }) => !renamed.has(id)), ...more] });
}
