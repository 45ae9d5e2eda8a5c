import type { Device } from '../../core/devices.js';
import {
  type AbortOptions,
  checkOptionNames,
  invalid,
  isRecord,
  optionalSignal,
  readAbortOptions,
  wholeNumber,
} from '../../core/options.js';
import type { Tensor } from '../../core/tensor.js';
import type { QLinear } from '../../layers/qlinear.js';
import type { QuantizeReport } from '../../quantize/reports.js';
import type { TuneReport } from '../../tuning/index.js';
import { GPT2 } from '../architectures/gpt2.js';
import { Model } from '../model.js';
import { ofTask, type Wanted } from '../registry.js';
import { generateGreedily } from '../tasks/language/generation.js';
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

export interface LanguageLoadOptions extends AbortOptions {
  /** The path of a tokenizer.json, in place of the model's own. */
  tokenizer?: string | URL;
}

export interface GenerateOptions extends AbortOptions {
  /** Default 32. */
  maxTokens?: number;
}

export type LanguageTuneOptions = TextTuneOptions<LanguageModel>;
export interface Gpt2TuneOptions extends TextTuneOptions<Gpt2> {}
export type Gpt2QuantizeOptions = LanguageQuantizeOptions;

const own = (face: TextModel): Model<LanguageNetwork> => modelOf(face);

async function load(
  source: string | URL,
  options: LanguageLoadOptions,
  owner: string,
  wanted: Wanted,
): Promise<Model<LanguageNetwork>> {
  checkOptionNames(options, ['tokenizer', 'signal'], `${owner}.load`);
  return Model.load(source, { tokenizer: options.tokenizer, signal: optionalSignal(options.signal), wanted });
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
  protected constructor(model: Model<LanguageNetwork>) {
    super(model);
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

  /** Continues a prompt with the likeliest token, up to `maxTokens` times, and returns the new text. */
  async generate(prompt: Text, options: GenerateOptions = {}): Promise<string> {
    checkOptionNames(options, ['maxTokens', 'signal'], 'generate');
    const { maxTokens = 32 } = options;
    return generateGreedily(own(this).state, prompt, {
      maxTokens: wholeNumber('maxTokens', maxTokens, 0, this.contextLength),
      stopsAtEnd: this instanceof LanguageModel,
      signal: optionalSignal(options.signal),
    });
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
}

/** A causal language model of any architecture that runs here, in float or quantized. */
export class LanguageModel extends TextModel {
  private constructor(model: unknown) {
    super(model as Model<LanguageNetwork>);
  }

  /** From a folder, a file or hf:owner/name: in float, as `save` or `dq-kernels quantize` wrote it, or as another tool quantized it. */
  static async load(source: string | URL, options: LanguageLoadOptions = {}): Promise<LanguageModel> {
    return new LanguageModel(await load(source, options, 'LanguageModel', ofTask(LANGUAGE)));
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<LanguageModel> {
    const copy = await this.copyTo(device, options);
    return copy ? new LanguageModel(copy) : this;
  }
}

/** GPT-2 alone. Unlike a LanguageModel, it generates past the end-of-text token. */
export class Gpt2 extends TextModel {
  private constructor(model: unknown) {
    super(model as Model<LanguageNetwork>);
  }

  static async load(source: string | URL, options: LanguageLoadOptions = {}): Promise<Gpt2> {
    return new Gpt2(
      await load(source, options, 'Gpt2', { what: 'GPT-2', accepts: (architecture) => architecture === GPT2 }),
    );
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<Gpt2> {
    const copy = await this.copyTo(device, options);
    return copy ? new Gpt2(copy) : this;
  }
}
