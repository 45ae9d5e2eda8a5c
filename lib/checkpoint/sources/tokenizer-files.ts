import { parseJsonObject, readJsonFile, readSmallText } from '../containers/json.js';
import type { SourceModel } from './source-model.js';

const END_OF_TEXT = '<|endoftext|>';

/** GPT-2's two older files, as one tokenizer.json. */
async function joinByteLevelFiles(vocabularyPath: string, mergesPath: string): Promise<string> {
  const vocab = (await readJsonFile(vocabularyPath)).value;
  const merges = (await readSmallText(mergesPath))
    .split(/\r?\n/)
    .filter((line) => line !== '' && !line.startsWith('#version'));
  const byteLevel = { type: 'ByteLevel', add_prefix_space: false, trim_offsets: true, use_regex: true };
  return JSON.stringify({
    added_tokens: END_OF_TEXT in vocab ? [{ id: vocab[END_OF_TEXT], content: END_OF_TEXT, special: true }] : [],
    normalizer: null,
    pre_tokenizer: byteLevel,
    post_processor: null,
    decoder: byteLevel,
    model: { type: 'BPE', vocab, merges },
  });
}

/** The text of the tokenizer.json beside a model that has a config. Beside any other file, it could be anyone's. */
export async function readTokenizer(model: SourceModel): Promise<string | undefined> {
  const config = await model.readConfig();
  if (config === undefined) return undefined;
  const path = await model.beside('tokenizer.json');
  if (path !== undefined) return (await readJsonFile(path)).text;
  const vocabulary = parseJsonObject(config, 'the config').model_type === 'gpt2' && (await model.beside('vocab.json'));
  const merges = vocabulary && (await model.beside('merges.txt'));
  return vocabulary && merges ? joinByteLevelFiles(vocabulary, merges) : undefined;
}
