import type { Device } from '../../core/devices.js';
import {
  type AbortOptions,
  checkOptionNames,
  invalid,
  isRecord,
  optionalSignal,
  readAbortOptions,
} from '../../core/options.js';
import type { Tensor } from '../../core/tensor.js';
import type { QLinear } from '../../layers/qlinear.js';
import type { QuantizeReport } from '../../quantize/reports.js';
import type { TuneReport } from '../../tuning/index.js';
import { GPT2 } from '../architectures/gpt2.js';
import { Model } from '../model.js';
import { ofTask, type Wanted } from '../registry.js';
import { stopGenerating, streamText } from '../tasks/language/generation/index.js';
import {
  checkGenerateOptions,
  checkLimits,
  type GenerateOptions,
  type GenerationLimits,
  LIMIT_NAMES,
  type Prompt,
} from '../tasks/language/generation/options.js';
import { quantizeHead } from '../tasks/language/head.js';
import { LANGUAGE } from '../tasks/language/index.js';
import type { LanguageNetwork } from '../tasks/language/network.js';
import type {
  LanguageQuantizeOptions,
  Perplexity,
  PerplexityOptions,
  Text,
  TextTuneOptions,
} from '../tasks/language/options.js';
import { logitsOf, perplexityOf } from '../tasks/language/scoring.js';
import { checkTokenIds, idsOf, tokenizerOf } from '../tasks/language/text.js';
import { ModelFace, modelOf } from './face.js';

export interface LanguageLoadOptions extends AbortOptions, GenerationLimits {
  /** The path of a tokenizer.json, in place of the model's own. */
  tokenizer?: string | URL;
}

export type LanguageTuneOptions = TextTuneOptions<LanguageModel>;
export interface Gpt2TuneOptions extends TextTuneOptions<Gpt2> {}
export type Gpt2QuantizeOptions = LanguageQuantizeOptions;

const own = (face: TextModel): Model<LanguageNetwork> => modelOf(face);

type Limits = Required<GenerationLimits>;

const GPT2_TOKENS = 32;
/** Gpt2 refuses no call that its context has room for, unless it is given limits. */
const GPT2_LIMITS = { maxQueued: Number.MAX_SAFE_INTEGER, cacheBytes: 2 ** 32 };

async function load(
  source: string | URL,
  options: LanguageLoadOptions,
  owner: string,
  wanted: Wanted,
  usual: GenerationLimits = {},
): Promise<[Model<LanguageNetwork>, Limits]> {
  checkOptionNames(options, ['tokenizer', 'signal', ...LIMIT_NAMES], `${owner}.load`);
  const { tokenizer, maxBatch, maxQueued = usual.maxQueued, cacheBytes = usual.cacheBytes } = options;
  const limits = checkLimits({ maxBatch, maxQueued, cacheBytes });
  return [await Model.load(source, { tokenizer, signal: optionalSignal(options.signal), wanted }), limits];
}

/** The model of an option that names another one. */
function other(name: string, options: unknown, kind: string): Model<LanguageNetwork> | undefined {
  const given = isRecord(options) ? options[name] : undefined;
  if (given !== undefined && !(given instanceof TextModel)) throw invalid(name, `a ${kind}`, given);
  return given && own(given);
}

/** What LanguageModel and Gpt2 share. */
export abstract class TextModel extends ModelFace<QLinear> {
  /** The most tokens that a sequence may have. */
  readonly contextLength: number;
  readonly vocabularySize: number;
  /** @internal */
  protected readonly limits: Limits;

  /** @internal */
  protected constructor(model: Model<LanguageNetwork>, limits: Limits) {
    super(model);
    this.limits = limits;
    this.contextLength = model.state.network.contextLength;
    this.vocabularySize = model.state.network.table.outFeatures;
  }

  /** The ids that the model reads for a text. They start with its BOS token, if its tokenizer adds one. */
  async encode(text: string, options: AbortOptions = {}): Promise<number[]> {
    if (typeof text !== 'string') throw invalid('text', 'a string', text);
    return idsOf(own(this).state, 'text', text, readAbortOptions(options, 'encode'));
  }

  decode(tokens: readonly number[]): string {
    if (!Array.isArray(tokens)) throw invalid('tokens', 'an array of token ids', tokens);
    const { state } = own(this);
    return tokenizerOf(state).decode(checkTokenIds(state, tokens));
  }

  /** [tokens, vocabularySize] on the model's device, for up to `contextLength` tokens. */
  async logits(text: Text, options: AbortOptions = {}): Promise<Tensor> {
    return logitsOf(own(this).state, text, readAbortOptions(options, 'logits'));
  }

  /** Continues a text or answers a chat, and returns the new text. Concurrent calls share the model's steps. */
  async generate(prompt: Prompt, options: GenerateOptions = {}): Promise<string> {
    let text = '';
    for await (const piece of this.#stream(prompt, options, 'generate')) text += piece;
    return text;
  }

  /** The same text in pieces, as it comes. It starts when the first is asked for, and leaving the loop ends it. */
  stream(prompt: Prompt, options: GenerateOptions = {}): AsyncGenerator<string, void> {
    return this.#stream(prompt, options, 'stream');
  }

  /** Over consecutive windows that do not overlap. */
  async perplexity(text: Text, options: PerplexityOptions<TextModel> = {}): Promise<Perplexity> {
    const float = other('float', options, this.constructor.name)?.state;
    return perplexityOf(own(this).state, text, float ? { ...options, float } : (options as PerplexityOptions<never>));
  }

  /** With no method or width, each layer gets its own by measurement. The model changes only once all are done. */
  async quantize(options: LanguageQuantizeOptions = {}): Promise<QuantizeReport> {
    return own(this).quantize(options);
  }

  /** Rounds the output head, which in float takes most of a generated token's time. Below 8 bits it wants a text to calibrate on. */
  async quantizeHead(options: AbortOptions & { weightBits?: number; calibration?: Text } = {}): Promise<void> {
    checkOptionNames(options, ['weightBits', 'calibration', 'signal'], 'quantizeHead');
    const { weightBits = 8, calibration } = options;
    await own(this).change(options, async (state) => ({
      parts: await quantizeHead(state, weightBits, calibration, options.signal),
    }));
  }

  /** Trains the quantized model to follow the float one. It changes only once that is done. */
  async tune(options: TextTuneOptions<TextModel>): Promise<TuneReport> {
    const teacher = other('teacher', options, this.constructor.name);
    return own(this).tune(teacher ? { ...options, teacher } : (options as TextTuneOptions<never>));
  }

  override dispose(): void {
    if (!own(this).isDisposed) stopGenerating(own(this).state);
    super.dispose();
  }

  async *#stream(prompt: Prompt, options: GenerateOptions, owner: string): AsyncGenerator<string, void> {
    const isGpt2 = this instanceof Gpt2;
    const { maxTokens = isGpt2 ? GPT2_TOKENS : undefined, ...settings } = checkGenerateOptions(options, owner);
    yield* streamText(own(this).state, prompt, { ...settings, maxTokens, limits: this.limits, stopsAtEnd: !isGpt2 });
  }
}

/** A causal language model of any architecture that runs here, in float or quantized. */
export class LanguageModel extends TextModel {
  private constructor(model: unknown, limits: unknown) {
    super(model as Model<LanguageNetwork>, limits as Limits);
  }

  /** From a folder, a file or hf:owner/name: in float, as `save` or `dq-kernels quantize` wrote it, or as another tool quantized it, in GGUF too. */
  static async load(source: string | URL, options: LanguageLoadOptions = {}): Promise<LanguageModel> {
    return new LanguageModel(...(await load(source, options, 'LanguageModel', ofTask(LANGUAGE))));
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<LanguageModel> {
    const copy = await this.copyTo(device, options);
    return copy ? new LanguageModel(copy, this.limits) : this;
  }
}

/** GPT-2 alone. Unlike a LanguageModel, it generates past the end-of-text token. */
export class Gpt2 extends TextModel {
  private constructor(model: unknown, limits: unknown) {
    super(model as Model<LanguageNetwork>, limits as Limits);
  }

  static async load(source: string | URL, options: LanguageLoadOptions = {}): Promise<Gpt2> {
    const wanted: Wanted = { what: 'GPT-2', accepts: (architecture) => architecture === GPT2 };
    return new Gpt2(...(await load(source, options, 'Gpt2', wanted, GPT2_LIMITS)));
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<Gpt2> {
    const copy = await this.copyTo(device, options);
    return copy ? new Gpt2(copy, this.limits) : this;
  }
}
