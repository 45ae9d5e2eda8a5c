/** What things will take in a checkpoint, with their part of its header. No figure is too low. */
import { type Description, type Features, storedBytes, type Window } from '../core/description.js';
import { sumOf } from '../core/sum.js';
import { Tensor } from '../core/tensor.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';

/** The length's own bytes, the padding, and the keys of our metadata. */
const FIXED_BYTES = 256;
/** A tensor's dtype, two offsets below a terabyte and its checksum, with their keys and punctuation. */
const ENTRY_BYTES = 96;

/** As a string inside the header's JSON. */
function quotedBytes(text: string): number {
  return Buffer.byteLength(JSON.stringify(text));
}

/** The same for a value that is stored as the text of its JSON. */
export function jsonBytes(value: unknown): number {
  return quotedBytes(JSON.stringify(value));
}

export function tensorBytes({ name, shape, bytes }: { name: string; shape: readonly number[]; bytes: number }): number {
  return bytes + ENTRY_BYTES + quotedBytes(name) + jsonBytes(name) + shape.join().length;
}

/** All of a file but its layers and tensors. */
export function frameBytes(
  config: string | undefined,
  texts: Readonly<Record<string, string | undefined>>,
  metadata: ReadonlyMap<string, string>,
): number {
  const given = Object.entries(texts).filter((entry): entry is [string, string] => entry[1] !== undefined);
  const ofTexts = sumOf(given, ([name, text]) =>
    tensorBytes({ name: `dq._${name}`, shape: [2 ** 26], bytes: Buffer.byteLength(text) }),
  );
  return FIXED_BYTES + ofTexts + sumOf([...metadata, ['', config ?? '']].flat(), (text) => quotedBytes(text) + 1);
}

/** Finds a layer's size by quantizing one and two rows of zeros, so it holds for any method whose size is linear in the rows. */
export class LayerSizes {
  readonly #known = new Map<string, Promise<[one: Description, two: Description]>>();

  /** Without its bias, which takes the same in float. */
  async of(
    { name, outFeatures, inFeatures, window }: Features & { name: string; window?: Window },
    options: QuantizeOptions,
  ): Promise<number> {
    const own = { ...options, errorFeedback: false, onProgress: undefined } as QuantizeOptions;
    const key = JSON.stringify([inFeatures, window, own]);
    const zeros = (rows: number): Promise<Description> =>
      configureQuantizer(own, window).quantize(Tensor.zeros([rows, inFeatures]));
    const fits = this.#known.get(key) ?? Promise.all([zeros(1), zeros(2)]);
    this.#known.set(key, fits);
    const [one, two] = await fits;
    const roles = Object.keys(one.tensors);
    const header =
      jsonBytes({ name, attributes: { ...one.attributes, outFeatures }, tensors: [...roles, 'bias'] }) +
      sumOf(roles, (role) => tensorBytes({ name: `${name}.${role}`, shape: [outFeatures, 2 * inFeatures], bytes: 0 }));
    return header + storedBytes(one) + (outFeatures - 1) * (storedBytes(two) - storedBytes(one));
  }
}
