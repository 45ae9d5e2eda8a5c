import type { Device } from '../../core/devices.js';
import { throwIfAborted } from '../../core/errors.js';
import { type AbortOptions, checkOptionNames, invalid, optionalSignal, trueOrFalse } from '../../core/options.js';
import type { Tensor } from '../../core/tensor.js';
import type { QLinear } from '../../layers/qlinear.js';
import type { QuantizeReport } from '../../quantize/reports.js';
import { Model } from '../model.js';
import { ofTask } from '../registry.js';
import { type EmbedJob, embedTexts, encoderIds, freeSparePass } from '../tasks/encoder/embedding.js';
import { ENCODER } from '../tasks/encoder/index.js';
import type { EncoderNetwork } from '../tasks/encoder/network.js';
import { type SentenceSettings, sentenceSettingsOf } from '../tasks/encoder/pooling.js';
import type { LanguageQuantizeOptions, Text } from '../tasks/language/options.js';
import { ModelFace, modelOf } from './face.js';

export interface EmbedOptions extends AbortOptions {
  /** Whether a text beyond `contextLength` is cut, or refused. By default it is cut, with a warning. */
  truncate?: boolean;
}

const own = (face: Encoder): Model<EncoderNetwork> => modelOf(face);

/** A BERT-style embedding model, in float or quantized. */
export class Encoder extends ModelFace<QLinear> {
  /** The most tokens of a text that count, with those that mark its ends. */
  readonly contextLength: number;
  /** The length of an embedding. */
  readonly width: number;
  readonly #settings: SentenceSettings;

  private constructor(model: unknown) {
    super(model as Model<EncoderNetwork>);
    const { state } = own(this);
    this.#settings = sentenceSettingsOf(state);
    this.contextLength = this.#settings.maxTokens;
    this.width = state.network.table.inFeatures * this.#settings.pools.length;
  }

  /** From a folder, a file or hf:owner/name: in float, or as `save` or `dq-kernels quantize` wrote it. */
  static async load(source: string | URL, options: AbortOptions & { tokenizer?: string | URL } = {}): Promise<Encoder> {
    checkOptionNames(options, ['tokenizer', 'signal'], 'Encoder.load');
    const { tokenizer } = options;
    const model = await Model.load(source, {
      tokenizer,
      signal: optionalSignal(options.signal),
      wanted: ofTask(ENCODER),
    });
    try {
      return new Encoder(model);
    } catch (error) {
      model[Symbol.dispose]();
      throw error;
    }
  }

  /** f32 [texts, width] on the CPU, pooled and normalised as the model's own config says. A text may be its token ids. */
  async embed(texts: readonly Text[], options: EmbedOptions = {}): Promise<Tensor> {
    if (!Array.isArray(texts)) throw invalid('texts', 'an array of texts', texts);
    const copies = Array.from(texts, (text) => (Array.isArray(text) ? [...text] : text));
    return embedTexts(own(this).state, copies, this.#jobOf(options, 'embed'));
  }

  /** The ids that `embed` reads for a text. */
  async encode(text: string, options: EmbedOptions = {}): Promise<number[]> {
    if (typeof text !== 'string') throw invalid('text', 'a string', text);
    return encoderIds(own(this).state, 'the text', text, this.#jobOf(options, 'encode'));
  }

  /** With no method or width, each layer gets its own by measurement. The model changes only once all are done. */
  async quantize(options: LanguageQuantizeOptions = {}): Promise<QuantizeReport> {
    return own(this).quantize(options);
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<Encoder> {
    const copy = await this.copyTo(device, options);
    return copy ? new Encoder(copy) : this;
  }

  override dispose(): void {
    if (!own(this).isDisposed) freeSparePass(own(this).state);
    super.dispose();
  }

  #jobOf(options: EmbedOptions, owner: string): EmbedJob {
    checkOptionNames(options, ['truncate', 'signal'], owner);
    const signal = optionalSignal(options.signal);
    const truncate = options.truncate === undefined ? undefined : trueOrFalse('truncate', options.truncate);
    throwIfAborted(signal);
    return { settings: this.#settings, truncate, signal };
  }
}
