import { weightCount } from '../core/description.js';
import { checkDevice, type Device } from '../core/devices.js';
import { DqError, show, throwIfAborted } from '../core/errors.js';
import { type AbortOptions, invalid, isRecord, readAbortOptions, wholeNumber } from '../core/options.js';
import { onBackEnd } from './back-end.js';
import { PackedLayer } from './packed-layer.js';

/** For the rest of the library, which needs what users cannot reach. `name` is for the error if it is no live layer. */
export let packedOf: (name: string, layer: unknown) => PackedLayer;

/** What QLinear and QConv2d share. */
export abstract class QuantizedLayer {
  readonly method: string;
  /** 1.58 for ternary weights. */
  readonly weightBits: number;
  /** 16 means that activations stay in float. */
  readonly activationBits: number;
  /** Those that it has static ranges for, ascending, if it has one for each. */
  readonly timesteps: readonly number[] | undefined;
  readonly device: Device;
  readonly #packed: PackedLayer;

  static {
    packedOf = (name, layer) => {
      if (!(layer instanceof QuantizedLayer)) throw invalid(name, 'a QLinear or a QConv2d', layer);
      if (layer.#packed.disposed) throw new DqError('DQ_DISPOSED', `${name} was disposed`);
      return layer.#packed;
    };
  }

  protected constructor(packed: PackedLayer, kind: string) {
    if (!(packed instanceof PackedLayer))
      throw new DqError('DQ_INVALID_ARGUMENT', `layers come from ${kind}.quantize or loadLayers, not from new ${kind}`);
    const { attributes, ranges } = packed;
    this.method = attributes.method;
    this.weightBits = attributes.weightBits;
    this.activationBits = attributes.activationBits;
    this.timesteps = ranges?.timesteps && Object.freeze(Array.from(ranges.timesteps));
    this.device = packed.device;
    this.#packed = packed;
  }

  /** Everything stored (codes, padding, scales, codebooks, transform, low-rank factors and bias) over the number of weights. */
  get bitsPerWeight(): number {
    return (8 * this.#packed.storedBytes) / weightCount(this.#packed.attributes);
  }

  /** Of the low-rank branch, adapters included; 0 if there is none. */
  get rank(): number {
    return this.#packed.attributes.rank ?? 0;
  }

  /** The kernel that runs this many tokens, or output pixels, in words meant for people. */
  describeKernel(tokens: number): string {
    const { handle, device } = packedOf('the layer', this);
    wholeNumber('tokens', tokens, 0, Number.MAX_SAFE_INTEGER);
    return onBackEnd(device, (backEnd) => backEnd.describeKernel(handle, tokens));
  }

  /** Frees the weights now. Calls already made still finish; later ones throw `DQ_DISPOSED`. */
  dispose(): void {
    this.#packed.dispose();
  }

  [Symbol.dispose](): void {
    this.dispose();
  }
}

/** Undefined if the layer is already there. */
export async function copyLayer(
  layer: QuantizedLayer,
  device: Device,
  options: AbortOptions,
): Promise<PackedLayer | undefined> {
  const packed = packedOf('the layer', layer);
  const target = checkDevice(device);
  const signal = readAbortOptions(options, 'to');
  throwIfAborted(signal);
  return target === layer.device ? undefined : packed.to(target, signal);
}

/** Layers by name, as saveLayers and loadLora take them. */
export function unwrapNamed(
  layers: Readonly<Record<string, QuantizedLayer>>,
  unwrap = packedOf,
): [name: string, layer: PackedLayer][] {
  if (!isRecord(layers)) throw invalid('layers', 'an object that maps names to layers', layers);
  return Object.entries(layers).map(([name, layer]) => [name, unwrap(`layer ${show(name)}`, layer)]);
}
