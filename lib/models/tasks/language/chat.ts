/** A model's own chat template. */
import { parseJsonObject } from '../../../checkpoint/containers/json.js';
import { isRecord } from '../../../core/options.js';
import type { LanguageState } from './text.js';

/** Some templates put in today's date, which would make no two days' results alike. */
const DATE = '1 Jan 2025';

/** The text that asks the model a question, or undefined if it has no template that can. */
export function chatPrompt({ texts }: LanguageState, question: string): string | undefined {
  if (texts.chatTemplate === undefined) return undefined;
  // On first use, since most programs never chat.
  const { Template }: typeof import('@huggingface/jinja') = require('@huggingface/jinja');
  try {
    const settings = Object.entries(parseJsonObject(texts.tokenizerConfig ?? '{}', 'tokenizer_config.json'));
    const tokens = settings
      .filter(([key]) => key.endsWith('_token'))
      .map(([key, token]) => [key, isRecord(token) ? token.content : token]);
    return new Template(texts.chatTemplate.replaceAll('strftime_now', 'fixed_date')).render({
      ...Object.fromEntries(tokens),
      messages: [{ role: 'user', content: question }],
      add_generation_prompt: true,
      fixed_date: () => DATE,
    });
  } catch {
    return undefined;
  }
}
