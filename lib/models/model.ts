import { checkPath } from '../checkpoint/containers/files.js';
import { readJsonFile } from '../checkpoint/containers/json.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { withModel } from '../checkpoint/sources/source-model.js';
import type { Device } from '../core/devices.js';
import { DqError, throwIfAborted } from '../core/errors.js';
import { settledOrAborted } from '../core/jobs.js';
import { type AbortOptions, optionalSignal } from '../core/options.js';
import type { QuantizeReport } from '../quantize/reports.js';
import type { TuneReport } from '../tuning/index.js';
import type { TuneOptions } from '../tuning/options.js';
import type { Network } from './architecture.js';
import { loadState } from './load.js';
import { type QuantizeExtras, quantizeState } from './quantize.js';
import type { Wanted } from './registry.js';
import { withGgufLayersInFloat } from './requantize.js';
import { saveState } from './save.js';
import { copyState, disposeState, type ModelState, type NewParts, withParts } from './state.js';
import { type TuneExtras, tuneState } from './tune.js';

export interface LoadOptions extends HubOptions {
  /** Default: any architecture. */
  wanted?: Wanted;
  /** The path of a tokenizer.json, in place of the model's own. */
  tokenizer?: string | URL;
}

/** Loads, quantizes, tunes, saves, moves and disposes of a model of any architecture. The public classes are faces on it. */
export class Model<Built extends Network = Network> {
  #state: ModelState<Built> | undefined;
  #changing: Promise<unknown> | undefined;

  constructor(state: ModelState<Built>) {
    this.#state = state;
  }

  /** `wanted` must admit only architectures that build a `Built`. */
  static async load<Built extends Network = Network>(
    source: string | URL,
    options: LoadOptions,
  ): Promise<Model<Built>> {
    throwIfAborted(options.signal);
    const tokenizer =
      options.tokenizer === undefined ? undefined : (await readJsonFile(checkPath(options.tokenizer))).text;
    const state = await withModel(checkPath(source), options, (files) =>
      loadState(files, options.wanted, options.signal, tokenizer),
    );
    return new Model(state as ModelState<Built>);
  }

  get state(): ModelState<Built> {
    if (this.#state === undefined) throw new DqError('DQ_DISPOSED', 'the model was disposed');
    return this.#state;
  }

  get isDisposed(): boolean {
    return this.#state === undefined;
  }

  /** Another model on the same layers, which stays as it is when this one is quantized. Disposing of either ends both. */
  fork(): Model<Built> {
    return new Model(this.state);
  }

  /** Adds what `make` makes of the model. Overlapping calls take turns, so each starts from the result of the last. */
  async change<Made extends { parts: NewParts }>(
    options: unknown,
    make: (state: ModelState<Built>) => Promise<Made>,
  ): Promise<Made> {
    const signal = optionalSignal((options as AbortOptions | null | undefined)?.signal);
    while (this.#changing) await settledOrAborted(this.#changing, signal);
    const changing = make(this.state).then((made) => {
      this.#state = withParts(this.state, made.parts);
      return made;
    });
    this.#changing = changing;
    try {
      return await changing;
    } finally {
      this.#changing = undefined;
    }
  }

  async quantize(options: object, extras?: QuantizeExtras): Promise<QuantizeReport> {
    const { report } = await this.change(options, (state) =>
      withGgufLayersInFloat(state, (options as AbortOptions | null)?.signal, (float) =>
        quantizeState(float, options, extras),
      ),
    );
    return report;
  }

  async tune(
    options: TuneOptions & { quantize?: object; teacher?: Model },
    extras: TuneExtras = {},
  ): Promise<TuneReport> {
    const { report } = await this.change(options, async (state) => {
      const tuned = await tuneState(state, options.teacher?.state, options, extras);
      return { parts: tuned.model, report: tuned.report };
    });
    return report;
  }

  async save(path: string | URL, signal?: AbortSignal): Promise<void> {
    throwIfAborted(signal);
    await saveState(checkPath(path), this.state, signal);
  }

  /** A copy on `device`, or this model if it is already there. */
  async to(device: Device, signal?: AbortSignal): Promise<Model<Built>> {
    const { state } = this;
    throwIfAborted(signal);
    return device === state.device ? this : new Model(await copyState(state, device, signal));
  }

  [Symbol.dispose](): void {
    if (this.#state) disposeState(this.#state);
    this.#state = undefined;
  }
}
