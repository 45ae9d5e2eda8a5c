import { checkDevice, type Device } from '../../core/devices.js';
import { DqError } from '../../core/errors.js';
import { type AbortOptions, readAbortOptions } from '../../core/options.js';
import { type QConv2d, wrapEither } from '../../layers/qconv2d.js';
import type { QLinear } from '../../layers/qlinear.js';
import type { Network } from '../architecture.js';
import { Model } from '../model.js';
import { packedLayersOf } from '../state.js';

/** @internal For the rest of the library, which needs what users cannot reach. */
export let modelOf: <Built extends Network>(face: ModelFace<QLinear | QConv2d>) => Model<Built>;

/** What the public model classes share. All calls run off the event loop. */
export abstract class ModelFace<Layer extends QLinear | QConv2d> {
  readonly device: Device;
  readonly #model: Model;

  static {
    modelOf = (face) => face.#model as never;
  }

  /** @internal */
  protected constructor(model: Model) {
    if (!(model instanceof Model))
      throw new DqError(
        'DQ_INVALID_ARGUMENT',
        `models come from ${new.target.name}.load, not from new ${new.target.name}`,
      );
    this.device = model.state.device;
    this.#model = model;
  }

  /** The quantized layers by name, for `loadLora` or to look at. The model owns them. */
  get layers(): Record<string, Layer> {
    return Object.fromEntries(
      packedLayersOf(this.#model.state).map(([name, layer]) => [name, wrapEither(layer) as Layer]),
    );
  }

  /** Writes one file with the layers, the other tensors, the config, and the tokenizer's or the scheduler's files. */
  async save(path: string | URL, options: AbortOptions = {}): Promise<void> {
    await this.#model.save(path, readAbortOptions(options, 'save'));
  }

  /** Frees the layers now. Calls that are still running then reject with `DQ_DISPOSED`. */
  dispose(): void {
    this.#model[Symbol.dispose]();
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  /** @internal Undefined if it is already there. */
  protected async copyTo<Built extends Network>(
    device: Device,
    options: AbortOptions,
  ): Promise<Model<Built> | undefined> {
    const copy = await this.#model.to(checkDevice(device), readAbortOptions(options, 'to'));
    return copy === this.#model ? undefined : (copy as never);
  }
}
