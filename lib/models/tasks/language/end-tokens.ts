import { parseJsonObject } from '../../../checkpoint/containers/json.js';
import { namedTokensOf } from './chat/index.js';
import { type LanguageState, tokenizerOf } from './text.js';

/** The generation config's, or else the config's. Either may name one or several. A chat ends at the tokenizer's too. */
export function endTokensOf(model: LanguageState, isChat = false): unknown[] {
  const { texts, config } = model;
  const own = parseJsonObject(texts.generationConfig ?? '{}', 'generation_config.json').eos_token_id;
  const ofChat = isChat ? namedTokensOf(model).eos_token : undefined;
  return [own ?? parseJsonObject(config, 'config.json').eos_token_id, ofChat && tokenizerOf(model).idOf(ofChat)].flat();
}
