/** The files that come with a model's weights: its tokenizer, chat template, generation config, pooling and scheduler. */
import { corrupt, DqError, show } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { type ModelTexts, TEXT_NAMES, type TextName } from '../containers/format.js';
import { parseJson, parseJsonObject, readJsonFile, readSmallText } from '../containers/json.js';
import { firstFound } from './model-folder.js';
import type { SideFiles } from './source-model.js';
import { readTokenizer } from './tokenizer-files.js';

async function readJsonText(path: string | undefined): Promise<string | undefined> {
  return path === undefined ? undefined : (await readJsonFile(path)).text;
}

/** It lies beside a diffusers model, or in the pipeline that the model is a part of. */
async function readScheduler(model: SideFiles, config: Record<string, unknown>): Promise<string | undefined> {
  if (config._class_name === undefined) return undefined;
  const inPipeline = async (): Promise<string | undefined> =>
    (await model.beside('../model_index.json')) && model.beside('../scheduler/scheduler_config.json');
  return readJsonText(await firstFound(() => model.beside('scheduler_config.json'), inPipeline));
}

/** transformers writes a file of its own today. Before, it was a key of the tokenizer's config, perhaps with several by name. */
function readChatTemplate(model: SideFiles): Promise<string | undefined> {
  const ownFile = async (): Promise<string | undefined> => {
    const path = await model.beside('chat_template.jinja');
    return path && readSmallText(path);
  };
  return firstFound(ownFile, async () => {
    const path = await model.beside('tokenizer_config.json');
    const given = path === undefined ? undefined : (await readJsonFile(path)).value.chat_template;
    const template = Array.isArray(given)
      ? given.filter(isRecord).find(({ name }) => name === 'default')?.template
      : given;
    return typeof template === 'string' ? template : undefined;
  });
}

/** sentence-transformers' four files, as one. */
async function readSentenceConfig(model: SideFiles, config: Record<string, unknown>): Promise<string | undefined> {
  const path = /bert|t5/.test(String(config.model_type)) ? await model.beside('modules.json') : undefined;
  if (path === undefined) return undefined;
  const modules = parseJson(await readSmallText(path), show(path));
  const pooling = await model.beside('1_Pooling/config.json');
  if (!Array.isArray(modules) || !modules.every(isRecord)) throw corrupt(`${show(path)} is not a list of modules`);
  if (pooling === undefined) throw new DqError('DQ_NOT_FOUND', `${show(model.label)} has no 1_Pooling/config.json`);
  const read = async (own: string | undefined): Promise<unknown> => own && (await readJsonFile(own)).value;
  return JSON.stringify({
    modules: modules.map(({ type }) => type),
    pooling: await read(pooling),
    transformer: await read(await model.beside('sentence_bert_config.json')),
    model: await read(await model.beside('config_sentence_transformers.json')),
  });
}

type TextReader = (model: SideFiles, config: Record<string, unknown>) => Promise<string | undefined>;

function ofTransformers(read: (model: SideFiles) => Promise<string | undefined>): TextReader {
  return async (model, config) => (config.model_type === undefined ? undefined : read(model));
}

const READERS: Record<TextName, [what: string, read: TextReader]> = {
  tokenizer: ['tokenizer', readTokenizer],
  scheduler: ['scheduler', readScheduler],
  sentenceConfig: ['pooling', readSentenceConfig],
  tokenizerConfig: [
    "tokenizer's config",
    ofTransformers((model) => model.beside('tokenizer_config.json').then(readJsonText)),
  ],
  chatTemplate: ['chat template', ofTransformers(readChatTemplate)],
  generationConfig: [
    'generation config',
    ofTransformers((model) => model.beside('generation_config.json').then(readJsonText)),
  ],
};

/** Beside a model with no config, such a file could be anyone's, so it is not read. */
export async function readTextBeside(model: SideFiles, name: TextName): Promise<string | undefined> {
  if (model.gguf) return model.gguf.readText(name);
  const config = await model.readConfig();
  return config === undefined ? undefined : READERS[name][1](model, parseJsonObject(config, 'the config'));
}

/** One that cannot be read is left out with a warning, unless it is `needed`. */
export async function readTexts(
  read: (name: TextName) => Promise<string | undefined>,
  warn: (warning: string) => void,
  needed: readonly TextName[] = [],
): Promise<ModelTexts> {
  const texts: ModelTexts = {};
  for (const name of TEXT_NAMES) {
    try {
      texts[name] = await read(name);
    } catch (error) {
      if (!(error instanceof DqError) || error.code === 'DQ_ABORTED' || needed.includes(name)) throw error;
      warn(`the ${READERS[name][0]} is left out: ${error.message}`);
    }
  }
  return texts;
}
