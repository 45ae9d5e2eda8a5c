/**
 * Keeps the text of messages from becoming markers, such as the tokens that start a turn. While the template runs, each
 * character of a message that could start a marker has a stand-in. So however the template trims and joins the messages,
 * the markers that show afterwards are its own.
 */
import { DqError } from '../../../../core/errors.js';
import type { ChatMessage } from '../generation/options.js';
import type { Tokenizer } from '../tokenizer.js';

/** The first and the last of the characters for private use. */
const STAND_INS = [0xe000, 0xf8ff] as const;

function escaped(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|-]/g, '\\$&');
}

/** Of those that start at one place, it takes the longest. */
function anyOf(texts: readonly string[]): string {
  return texts.length === 0
    ? '(?!)'
    : texts
        .toSorted((a, b) => b.length - a.length)
        .map(escaped)
        .join('|');
}

export class Markers {
  readonly #tokenizer: Tokenizer;
  readonly #template: string;
  readonly #ids: ReadonlySet<number>;
  readonly #any: RegExp;
  readonly #firsts: readonly string[];
  /** The characters that get stand-ins, in the model's own words and in anyone else's. */
  readonly #hidden: { own: RegExp; other: RegExp };

  /** Besides the special tokens, any added token counts that the template writes, since some mark turns with those. */
  constructor(tokenizer: Tokenizer, template: string) {
    const markers = tokenizer.addedTokens.filter(
      ({ content, special }) => content.trim() !== '' && (special || template.includes(content)),
    );
    this.#tokenizer = tokenizer;
    this.#template = template;
    this.#ids = new Set(markers.map(({ id }) => id).filter((id) => id !== tokenizer.unknownId));
    this.#any = new RegExp(anyOf(markers.map(({ content }) => content)), 'g');
    this.#firsts = [...new Set(markers.map(({ content }) => content[0] as string))];
    // Templates look for a model's own tags, such as </think>, in what it has said.
    const tags = markers.filter(({ content, special }) => !special && /^<\/?\w+>$/.test(content));
    this.#hidden = {
      own: new RegExp(`(?!${anyOf(tags.map(({ content }) => content))})(?:${anyOf(this.#firsts)})`, 'g'),
      other: new RegExp(anyOf(this.#firsts), 'g'),
    };
  }

  /** The ids of what `render` makes of the messages. */
  async encode(
    messages: readonly ChatMessage[],
    render: (messages: ChatMessage[]) => string,
    signal: AbortSignal | undefined,
  ): Promise<number[]> {
    const standIns = this.#standInsFor(messages);
    const originals = new Map(Array.from(standIns, ([first, standIn]) => [standIn, first]));
    const hidden = render(
      messages.map(({ role, content }) => ({
        role,
        content: content.replace(
          this.#hidden[role === 'assistant' ? 'own' : 'other'],
          (first) => standIns.get(first) ?? '',
        ),
      })),
    );
    const text = hidden.replace(
      new RegExp(anyOf([...originals.keys()]), 'g'),
      (standIn) => originals.get(standIn) ?? '',
    );

    // A marker that starts in a message is cut after its first character, and no token crosses a cut.
    const cuts: number[] = [];
    let own = 0;
    const pattern = new RegExp(this.#any);
    for (let match = pattern.exec(text); match; match = pattern.exec(text)) {
      if (hidden.startsWith(match[0], match.index)) {
        own++;
        continue;
      }
      pattern.lastIndex = match.index + ([...match[0]][0] as string).length;
      cuts.push(pattern.lastIndex);
    }
    const ids = await this.#tokenizer.encodeApart(text, cuts, signal);
    // A tokenizer that folds case or width could still find one.
    if (ids.filter((id) => this.#ids.has(id)).length > own)
      throw new DqError(
        'DQ_INVALID_ARGUMENT',
        'a message holds text that this tokenizer can only read as a special token',
      );
    return ids;
  }

  #standInsFor(messages: readonly ChatMessage[]): Map<string, string> {
    const texts = [this.#template, ...messages.map(({ content }) => content)];
    const used = new Set(texts.flatMap((text) => text.match(/[\ue000-\uf8ff]/g) ?? []));
    const standIns = new Map<string, string>();
    let code: number = STAND_INS[0];
    for (const first of this.#firsts) {
      while (used.has(String.fromCharCode(code))) code++;
      if (code > STAND_INS[1])
        throw new DqError('DQ_INVALID_ARGUMENT', 'the messages hold nearly all characters for private use');
      standIns.set(first, String.fromCharCode(code++));
    }
    return standIns;
  }
}
