/** Chat messages as a model's token ids, by its own template. */
import type { ModelTexts } from '../../../../checkpoint/containers/format.js';
import { parseJsonObject } from '../../../../checkpoint/containers/json.js';
import { DqError } from '../../../../core/errors.js';
import { checkOptionNames, invalid, isRecord, oneOf } from '../../../../core/options.js';
import type { ChatMessage, Prompt } from '../generation/options.js';
import { checkTokenIds, type LanguageState, tokenizerOf } from '../text.js';
import { Markers } from './markers.js';
import { ChatTemplate } from './template.js';

/** Templates write a role as it is, so it cannot be any text. */
const ROLES = ['system', 'developer', 'user', 'assistant', 'tool'];
/** Some templates put in today's date, which would make no two days' calibrations alike. */
const CALIBRATION_DATE = '1 Jan 2025';

type WithTexts = Pick<LanguageState, 'texts'>;

// By the texts, which all the states of one model share.
const namedTokens = new WeakMap<ModelTexts, Record<string, string>>();
const chats = new WeakMap<ModelTexts, { template: ChatTemplate; markers: Markers }>();

/** Such as `bos_token`, from the tokenizer's config. */
export function namedTokensOf({ texts }: WithTexts): Record<string, string | undefined> {
  const tokens =
    namedTokens.get(texts) ??
    Object.fromEntries(
      Object.entries(parseJsonObject(texts.tokenizerConfig ?? '{}', 'tokenizer_config.json'))
        .map(([key, token]) => [key, isRecord(token) ? token.content : token])
        .filter(([key, token]) => (key as string).endsWith('_token') && typeof token === 'string'),
    );
  namedTokens.set(texts, tokens);
  return tokens;
}

function variablesFor(model: WithTexts, messages: ChatMessage[]): Record<string, unknown> {
  return { ...namedTokensOf(model), messages, add_generation_prompt: true };
}

export function isChat(prompt: Prompt): prompt is readonly ChatMessage[] {
  return Array.isArray(prompt) && isRecord(prompt[0]);
}

function checkMessage(message: ChatMessage, index: number): ChatMessage {
  const name = `messages[${index}]`;
  checkOptionNames(message, ['role', 'content'], name);
  const { role, content } = message;
  if (typeof content !== 'string') throw invalid(`${name}.content`, 'a string', content);
  return { role: oneOf(`${name}.role`, role, ROLES), content };
}

/** They end where the assistant's answer starts. The messages are read before this returns. `variables` are the template's. */
export async function templatedIds(
  model: WithTexts,
  given: readonly ChatMessage[],
  signal?: AbortSignal,
  variables: object = {},
): Promise<number[]> {
  const messages = Array.from(given, checkMessage);
  const { texts } = model;
  const source = texts.chatTemplate;
  if (source === undefined)
    throw new DqError('DQ_NOT_FOUND', 'the model has no chat template, so it can only continue a text');
  const chat = chats.get(texts) ?? {
    template: new ChatTemplate(source),
    markers: new Markers(tokenizerOf(model), source),
  };
  chats.set(texts, chat);
  return chat.markers.encode(
    messages,
    (hidden) => chat.template.render({ ...variablesFor(model, hidden), ...variables }),
    signal,
  );
}

/** The same, checked against the model. */
export async function chatIds(
  model: LanguageState,
  messages: readonly ChatMessage[],
  signal?: AbortSignal,
): Promise<number[]> {
  const ids = await templatedIds(model, messages, signal);
  checkTokenIds(model, ids);
  return ids;
}

/** The text that asks the model one of our own questions, or undefined if it has no template that can. */
export function chatPrompt(model: LanguageState, question: string): string | undefined {
  const { chatTemplate } = model.texts;
  if (chatTemplate === undefined) return undefined;
  try {
    const variables = variablesFor(model, [{ role: 'user', content: question }]);
    return new ChatTemplate(chatTemplate).render({ ...variables, strftime_now: () => CALIBRATION_DATE });
  } catch {
    return undefined;
  }
}
