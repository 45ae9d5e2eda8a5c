/** A prompt as one text encoder's token ids. What looks like a special token in it stays text. */
import type { ModelTexts } from '../checkpoint/containers/format.js';
import { parseJsonObject } from '../checkpoint/containers/json.js';
import { readTextBeside } from '../checkpoint/sources/model-texts.js';
import type { SideFiles } from '../checkpoint/sources/source-model.js';
import { corrupt, show, unsupported, within } from '../core/errors.js';
import { namedTokensOf, templatedIds } from '../models/tasks/language/chat/index.js';
import { Markers } from '../models/tasks/language/chat/markers.js';
import { tokenizerOf } from '../models/tasks/language/text.js';
import type { PipelineFolder } from './folder.js';

/** The defaults of T5's class, and of CLIP's and Qwen's. */
const USUAL_PADDING = ['<pad>', '<|endoftext|>'];

export interface Tokenized {
  ids: number[];
  /** How many tokens of the prompt did not fit. */
  cut: number;
}

export class PromptTokenizer {
  readonly texts: ModelTexts;
  readonly #settings: Record<string, unknown>;
  #markers: Markers | undefined;

  private constructor(texts: ModelTexts) {
    this.texts = texts;
    this.#settings = parseJsonObject(texts.tokenizerConfig ?? '{}', 'tokenizer_config.json');
  }

  /** `config` is the text encoder's. */
  static async read(folder: PipelineFolder, part: string, config: string): Promise<PromptTokenizer> {
    const files: SideFiles = {
      label: part,
      readConfig: async () => config,
      beside: (name) => folder.find(`${part}/${name}`),
    };
    const texts: ModelTexts = {};
    for (const name of ['tokenizer', 'tokenizerConfig', 'chatTemplate'] as const)
      texts[name] = await within(show(part), () => readTextBeside(files, name));
    if (texts.tokenizer === undefined) throw folder.missing(part, `${part}/tokenizer.json`);
    return new PromptTokenizer(texts);
  }

  /** As its config has it. */
  get mostTokens(): number {
    const { model_max_length: most } = this.#settings;
    return Number.isInteger(most) && (most as number) > 1 ? (most as number) : Infinity;
  }

  /** Between the tokens that mark a text's ends. */
  async plain(prompt: string, most: number, signal?: AbortSignal): Promise<Tokenized> {
    this.#markers ??= new Markers(tokenizerOf(this), '');
    // transformers splits T5's text at white space, though the model's tokenizer.json would keep a space at its end.
    const content = prompt.trim().replace(/\s+/g, ' ');
    const ids = await this.#markers.encode([{ role: 'user', content }], ([own]) => own?.content ?? '', signal);
    return this.#fit(ids, most);
  }

  /** As a user's message, with the start of the answer. */
  async chat(prompt: string, thinks: boolean, most: number, signal?: AbortSignal): Promise<Tokenized> {
    return this.#fit(
      await templatedIds(this, [{ role: 'user', content: prompt }], signal, { enable_thinking: thinks }),
      most,
    );
  }

  padded(ids: readonly number[], length: number): number[] {
    if (this.#settings.padding_side === 'left') throw unsupported('a tokenizer that pads on the left');
    const tokenizer = tokenizerOf(this);
    const own = namedTokensOf(this).pad_token;
    const padding = (own === undefined ? USUAL_PADDING : [own])
      .map((token) => tokenizer.idOf(token))
      .find((id) => id !== undefined);
    if (padding === undefined) throw corrupt('the tokenizer has no token to pad with');
    return [...ids, ...Array<number>(length - ids.length).fill(padding)];
  }

  #fit(ids: readonly number[], most: number): Tokenized {
    const { start, end } = tokenizerOf(this);
    const room = Math.max(most - start.length - end.length, 0);
    return { ids: [...start, ...ids.slice(0, room), ...end], cut: Math.max(ids.length - room, 0) };
  }
}
