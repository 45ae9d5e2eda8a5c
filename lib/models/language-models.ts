import { checkPath } from '../checkpoint/containers/files.js';
import { readJsonFile } from '../checkpoint/containers/json.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { withModel } from '../checkpoint/sources/source-model.js';
import { checkDevice, type Device, finishQueued } from '../core/devices.js';
import { DqError, show, throwIfAborted } from '../core/errors.js';
import type { JobOptions } from '../core/jobs.js';
import {
  type AbortOptions,
  checkOptionNames,
  invalid,
  isRecord,
  optionalCallback,
  optionalSignal,
  readAbortOptions,
  wholeNumber,
} from '../core/options.js';
import { sliceRows, type Tensor } from '../core/tensor.js';
import type { QLinear } from '../layers/qlinear.js';
import { emptyCalibration } from '../methods/calibration/statistics.js';
import { missingCalibration } from '../methods/index.js';
import { likeliest, logProbabilities } from '../ops/logits.js';
import { rowCount } from '../ops/matrices.js';
import type { FinishedLayers } from '../quantize/finished-layers.js';
import type { LayerReport } from '../quantize/layer-quantizer.js';
import type { TuneReport } from '../tuning/index.js';
import { checkTuneNames, type TuneOptions } from '../tuning/options.js';
import { type Loaded, loadGpt2 } from './architectures/gpt2.js';
import { checkTokenIds, logitsOf, runBlocks, Session } from './gpt2/network.js';
import { Pass } from './gpt2/pass.js';
import { copyModel, disposeModel } from './move.js';
import { type Linear, quantizedLayersOf, saveParts } from './parts.js';
import { CALIBRATION_TOKENS, chooseLayers, demandOf, type LayerSource, quantizeLayers } from './quantize.js';
import type { ModelQuantizeOptions } from './quantize-options.js';
import { HEAD_TOKENS, roundHead, withHead } from './tasks/language/head.js';
import { Tokenizer } from './tasks/language/tokenizer.js';
import { courseOf, cutIntoChunks, PRESETS } from './tasks/language/training.js';
import { calibrationWindows } from './tasks/language/windows.js';
import { type TuneExtras, tuneModel } from './tune.js';

/** A text, or its token ids. */
export type Text = string | readonly number[];

export interface Gpt2LoadOptions extends AbortOptions {
  /** The path of a tokenizer.json, in place of the model's own. */
  tokenizer?: string | URL;
}

export type Gpt2QuantizeOptions = ModelQuantizeOptions & {
  /** The text to calibrate on. Its tokens are taken in windows spread over it. */
  calibration?: Text;
};

export interface Gpt2TuneOptions extends TuneOptions {
  /** To train on. Its last tenth, up to 2,048 tokens, is held out. */
  text: Text;
  /** The length of a sequence. Default: the model's, since shorter ones leave its later positions untrained. */
  contextLength?: number;
  /** For a float model, which is quantized first. It is calibrated on the same text, unless this names another. */
  quantize?: Gpt2QuantizeOptions;
  /** For a model that is already quantized: the float one. */
  teacher?: Gpt2;
}

export interface PerplexityOptions extends JobOptions {
  /** Read only the first so many tokens. */
  maxTokens?: number;
  /** The length of a window. Default: the model's. */
  contextLength?: number;
}

export interface Perplexity {
  perplexity: number;
  tokens: number;
  /** All but the first of each window. */
  scoredTokens: number;
  contextLength: number;
  /** Without the time to tokenize. */
  tokensPerSecond: number;
}

/** Two batches of the GEMM, which bounds the memory for logits. */
const SCORED_AT_ONCE = 240;
const { MAX_SAFE_INTEGER } = Number;

/** @internal For the command, which shows downloads. */
export let openGpt2: (source: string, options: Gpt2LoadOptions & HubOptions) => Promise<Gpt2>;
/** @internal For the command, which reports each layer and can resume. */
export let quantizeGpt2: (
  model: Gpt2,
  options: Gpt2QuantizeOptions,
  finished: FinishedLayers,
) => Promise<LayerReport[]>;

/** @internal For the command, which saves the result before it drops the run's state. */
export let tuneGpt2: (model: Gpt2, options: Gpt2TuneOptions, extras: TuneExtras) => Promise<TuneReport>;

/** GPT-2 and its relatives in the same format, in float or quantized. All calls run off the event loop. */
export class Gpt2 {
  readonly contextLength: number;
  readonly vocabularySize: number;
  readonly device: Device;
  #loaded: Loaded | undefined;
  #tokenizer: Tokenizer | undefined;

  static {
    openGpt2 = async (source, options) => {
      const own = options.tokenizer === undefined ? undefined : (await readJsonFile(checkPath(options.tokenizer))).text;
      const loaded = await withModel(source, options, (model) => loadGpt2(model, options.signal));
      return new Gpt2({ ...loaded, tokenizer: own ?? loaded.tokenizer });
    };
    quantizeGpt2 = (model, options, finished) => model.#quantize(options, finished);
    tuneGpt2 = (model, options, extras) => model.#tune(options, extras);
  }

  private constructor(loaded: Loaded) {
    if (!isRecord(loaded) || !(loaded.layers instanceof Map))
      throw new DqError('DQ_INVALID_ARGUMENT', 'models come from Gpt2.load, not from new Gpt2');
    this.contextLength = rowCount(loaded.network.positionTable);
    this.vocabularySize = rowCount(loaded.network.tokenTable);
    this.device = loaded.network.tokenTable.device;
    this.#loaded = loaded;
  }

  /** From a folder, a file or hf:owner/name: in float, as `save` or `dq-kernels quantize` wrote it, or in GPTQ or AWQ. */
  static async load(source: string | URL, options: Gpt2LoadOptions = {}): Promise<Gpt2> {
    checkOptionNames(options, ['tokenizer', 'signal'], 'Gpt2.load');
    throwIfAborted(optionalSignal(options.signal));
    return openGpt2(checkPath(source), options);
  }

  /** The quantized layers by name, for `loadLora` or to look at. The model owns them. */
  get layers(): Record<string, QLinear> {
    return quantizedLayersOf(this.#live());
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, options: AbortOptions = {}): Promise<Gpt2> {
    const loaded = this.#live();
    const target = checkDevice(device);
    const signal = readAbortOptions(options, 'to');
    throwIfAborted(signal);
    return target === this.device ? this : new Gpt2(await copyModel(loaded, target, signal));
  }

  async encode(text: string, options: AbortOptions = {}): Promise<number[]> {
    if (typeof text !== 'string') throw invalid('text', 'a string', text);
    return this.#idsOf('text', text, MAX_SAFE_INTEGER, readAbortOptions(options, 'encode'));
  }

  decode(tokens: readonly number[]): string {
    if (!Array.isArray(tokens)) throw invalid('tokens', 'an array of token ids', tokens);
    return this.#ownTokenizer().decode(checkTokenIds(this.#live().network, tokens));
  }

  /** [tokens, vocabularySize] on the model's device, for up to `contextLength` tokens. */
  async logits(text: Text, options: AbortOptions = {}): Promise<Tensor> {
    const signal = readAbortOptions(options, 'logits');
    const loaded = this.#live();
    const ids = this.#fitted(await this.#idsOf('text', text, MAX_SAFE_INTEGER, signal), 0);
    using session = new Session(loaded.network, ids.length);
    const logits = await logitsOf(loaded, await streamOf(loaded, ids, session, signal), { signal });
    await finishQueued(this.device, signal);
    return logits;
  }

  /** Continues a prompt with the likeliest token, `maxTokens` times (default 32), and returns the new text. */
  async generate(prompt: Text, options: AbortOptions & { maxTokens?: number } = {}): Promise<string> {
    checkOptionNames(options, ['maxTokens', 'signal'], 'generate');
    const { maxTokens = 32 } = options;
    wholeNumber('maxTokens', maxTokens, 0, this.contextLength);
    const signal = optionalSignal(options.signal);
    const loaded = this.#live();
    const tokenizer = this.#ownTokenizer();
    const ids = this.#fitted(await this.#idsOf('prompt', prompt, MAX_SAFE_INTEGER, signal), maxTokens);
    using session = new Session(loaded.network, ids.length + maxTokens, true);
    using first = new Pass(loaded, session, ids.length);
    using next = new Pass(loaded, session, 1);
    const generated: number[] = [];
    while (generated.length < maxTokens) {
      this.#live();
      const logits = await (generated.length === 0 ? first.run(ids, signal) : next.run(generated.slice(-1), signal));
      generated.push(await likeliest(logits, signal));
    }
    return tokenizer.decode(generated);
  }

  /** Over consecutive windows that do not overlap. */
  async perplexity(text: Text, options: PerplexityOptions = {}): Promise<Perplexity> {
    checkOptionNames(options, ['maxTokens', 'contextLength', 'signal', 'onProgress'], 'perplexity');
    const { maxTokens = MAX_SAFE_INTEGER, contextLength = this.contextLength } = options;
    wholeNumber('contextLength', contextLength, 2, this.contextLength);
    const [signal, onProgress] = [optionalSignal(options.signal), optionalCallback('onProgress', options.onProgress)];
    const loaded = this.#live();
    const ids = await this.#idsOf('text', text, wholeNumber('maxTokens', maxTokens, 2, MAX_SAFE_INTEGER), signal);
    if (ids.length < 2)
      throw new DqError('DQ_INVALID_ARGUMENT', `perplexity needs a text of at least 2 tokens, got ${ids.length}`);

    const started = performance.now();
    using session = new Session(loaded.network, contextLength);
    let [loss, scoredTokens] = [0, 0];
    for (let start = 0; start + 1 < ids.length; start += contextLength) {
      const window = ids.slice(start, start + contextLength);
      const stream = await streamOf(loaded, window.slice(0, -1), session, signal);
      for (let first = 0; first + 1 < window.length; first += SCORED_AT_ONCE) {
        const targets = Uint32Array.from(window.slice(first + 1, first + 1 + SCORED_AT_ONCE));
        const out = session.take('logits', [targets.length, this.vocabularySize]);
        await logitsOf(loaded, sliceRows(stream, first, targets.length), { out, signal });
        for (const logProbability of await logProbabilities(out, targets, signal)) loss -= logProbability;
        scoredTokens += targets.length;
      }
      onProgress?.(start + window.length + 1 >= ids.length ? 1 : (start + window.length) / ids.length);
    }
    const tokensPerSecond = (1000 * ids.length) / (performance.now() - started);
    return {
      perplexity: Math.exp(loss / scoredTokens),
      tokens: ids.length,
      scoredTokens,
      contextLength,
      tokensPerSecond,
    };
  }

  /** Quantizes the blocks' layers with any method. The model changes only once all of them are done. */
  async quantize(options: Gpt2QuantizeOptions = {}): Promise<void> {
    await this.#quantize(options);
  }

  /** Rounds the output head, which in float takes most of a generated token's time. Below 8 bits it wants a text to calibrate on. */
  async quantizeHead(options: AbortOptions & { weightBits?: number; calibration?: Text } = {}): Promise<void> {
    checkOptionNames(options, ['weightBits', 'calibration', 'signal'], 'quantizeHead');
    const { weightBits = 8, calibration } = options;
    const signal = optionalSignal(options.signal);
    const windows = calibration === undefined ? undefined : await this.#windowsOf(calibration, HEAD_TOKENS, signal);
    const head = await roundHead(this.#live(), weightBits, windows, signal);
    this.#loaded = withHead(this.#live(), head);
  }

  /** Trains the quantized model to follow the float one. It changes only once that is done. */
  tune(options: Gpt2TuneOptions): Promise<TuneReport> {
    return this.#tune(options, {});
  }

  /** Writes one file with the layers, the other tensors, the config and the tokenizer. */
  async save(path: string | URL, options: AbortOptions = {}): Promise<void> {
    const signal = readAbortOptions(options, 'save');
    throwIfAborted(signal);
    const loaded = this.#live();
    await saveParts(checkPath(path), loaded, () => true, { tokenizer: loaded.tokenizer, signal });
  }

  /** Frees the layers now. Calls that are still running then reject with `DQ_DISPOSED`. */
  dispose(): void {
    if (this.#loaded) disposeModel(this.#loaded);
    this.#loaded = undefined;
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  async #quantize(options: Gpt2QuantizeOptions, finished?: FinishedLayers): Promise<LayerReport[]> {
    if (!isRecord(options)) throw invalid('the options of quantize', 'an object', options);
    const {
      calibration,
      calibrationTokens = CALIBRATION_TOKENS,
      exclude,
      ...layerOptions
    } = options as Gpt2QuantizeOptions;
    const demand = demandOf(layerOptions);
    if (demand === 'required' && calibration === undefined)
      throw missingCalibration(layerOptions, 'pass a text as calibration');
    wholeNumber('calibrationTokens', calibrationTokens, 1, MAX_SAFE_INTEGER);
    const { network, layers: before } = this.#live();
    const chosen = chooseLayers(
      before,
      network.blocks.flatMap(({ layers }) => layers),
      exclude,
      this.device,
    );

    const windows =
      calibration === undefined || demand === 'unused'
        ? undefined
        : await this.#windowsOf(calibration, calibrationTokens, options.signal);
    const run =
      windows &&
      ((layerFor: LayerSource) =>
        runBlocks(network, layerFor, windows, new Session(network, windows[0]?.length ?? 0), options.signal));
    const { layers, reports } = await quantizeLayers(before, chosen, layerOptions, run && { run }, finished);
    // Another call may have quantized others meanwhile. Running calls keep the old map.
    const current = this.#live();
    this.#loaded = { ...current, layers: new Map([...current.layers, ...layers]) };
    return reports;
  }

  async #tune(options: Gpt2TuneOptions, extras: TuneExtras): Promise<TuneReport> {
    checkTuneNames(options, ['text', 'contextLength', 'quantize', 'teacher']);
    const { text, teacher, signal, contextLength = this.contextLength } = options;
    wholeNumber('contextLength', contextLength, 1, this.contextLength);
    if (teacher !== undefined && !(teacher instanceof Gpt2)) throw invalid('teacher', 'a Gpt2', teacher);
    const { model, report } = await tuneModel(
      {
        model: this.#live(),
        teacher: teacher ? teacher.#live() : undefined,
        devices: [this.device, teacher?.device ?? 'cpu'],
        presets: PRESETS,
        isDiffusion: false,
        check: ({ calibration: _text, calibrationTokens: _tokens, exclude: _exclude, ...own }: Gpt2QuantizeOptions) =>
          demandOf(own),
        prepare: async (float, { tokens }) => {
          const chunks = cutIntoChunks(await this.#idsOf('text', text, tokens, signal), contextLength);
          return {
            async quantize(given, finished) {
              const twin = new Gpt2(float);
              await twin.#quantize({ calibration: chunks.all.slice(0, -chunks.heldOut).flat(), ...given }, finished);
              return twin.#live();
            },
            courseFor: (student) => courseOf(student, float, chunks, signal),
          };
        },
      },
      options,
      extras,
    );
    this.#live();
    this.#loaded = model;
    return report;
  }

  async #windowsOf(calibration: Text, tokens: number, signal?: AbortSignal): Promise<(readonly number[])[]> {
    const ids = await this.#idsOf('calibration', calibration, MAX_SAFE_INTEGER, signal);
    if (ids.length === 0) throw emptyCalibration();
    return calibrationWindows(ids, tokens, this.contextLength);
  }

  #live(): Loaded {
    if (this.#loaded === undefined) throw new DqError('DQ_DISPOSED', 'the model was disposed');
    return this.#loaded;
  }

  #ownTokenizer(): Tokenizer {
    const { tokenizer } = this.#live();
    if (tokenizer === undefined)
      throw new DqError('DQ_NOT_FOUND', 'the model has no tokenizer.json; name one with the option "tokenizer"');
    this.#tokenizer ??= new Tokenizer(tokenizer);
    return this.#tokenizer;
  }

  async #idsOf(name: string, text: Text, limit: number, signal: AbortSignal | undefined): Promise<number[]> {
    const { network } = this.#live();
    if (typeof text !== 'string' && !Array.isArray(text))
      throw invalid(name, 'a string or an array of token ids', text);
    const ids =
      typeof text === 'string'
        ? await this.#ownTokenizer().encode(text, limit, signal)
        : Array.from(text.slice(0, limit));
    checkTokenIds(network, ids);
    return ids;
  }

  #fitted(ids: number[], more: number): number[] {
    if (ids.length > 0 && ids.length + more <= this.contextLength) return ids;
    const room = this.contextLength - more;
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `the text must have 1 to ${room} tokens to fit the model's context, got ${show(ids.length)}`,
    );
  }
}

async function streamOf(
  { network, layers }: Loaded,
  ids: readonly number[],
  session: Session,
  signal?: AbortSignal,
): Promise<Tensor> {
  const [stream] = await runBlocks(network, (name) => layers.get(name) as Linear, [ids], session, signal);
  return stream as Tensor;
}
