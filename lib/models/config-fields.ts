import { parseJsonObject } from '../checkpoint/containers/json.js';
import { DqError, show, unsupported } from '../core/errors.js';
import { isRecord } from '../core/options.js';

/** Reads a config.json. `usual` stands in for a key that is absent or null, and without one the key is needed. */
export class ConfigFields {
  readonly values: Readonly<Record<string, unknown>>;
  readonly #prefix: string;

  constructor(values: Record<string, unknown>, prefix = '') {
    this.values = values;
    this.#prefix = prefix;
  }

  has(key: string): boolean {
    return (this.values[key] ?? undefined) !== undefined;
  }

  invalid(key: string): DqError {
    const problem = this.has(key)
      ? `has the invalid ${this.#prefix}${key} ${show(this.values[key])}`
      : `lacks ${this.#prefix}${key}`;
    return new DqError('DQ_CORRUPT_FILE', `config.json ${problem}`);
  }

  /** A whole number, by default above 0. */
  count(key: string, usual?: number, least = 1): number {
    return this.#number(key, usual, (value) => Number.isSafeInteger(value) && value >= least);
  }

  /** A list of whole numbers above 0. */
  counts(key: string, usual: readonly number[], length?: number): number[] {
    return this.#list(key, usual, length, (value) => Number.isSafeInteger(value) && (value as number) > 0);
  }

  numbers(key: string, usual: readonly number[] | undefined, length: number): number[] {
    return this.#list(key, usual, length, Number.isFinite);
  }

  flags(key: string, usual: readonly boolean[]): boolean[] {
    return this.#list(key, usual, undefined, (value) => typeof value === 'boolean');
  }

  finite(key: string, usual?: number): number {
    return this.#number(key, usual, Number.isFinite);
  }

  positive(key: string, usual?: number): number {
    return this.#number(key, usual, (value) => value > 0 && value < Infinity);
  }

  epsilon(key: string, usual: number): number {
    return this.#number(key, usual, (value) => value >= 0 && value <= 1);
  }

  flag(key: string, usual: boolean): boolean {
    const value = this.values[key] ?? usual;
    if (typeof value !== 'boolean') throw this.invalid(key);
    return value;
  }

  /** What `meanings` holds for the key's text. Any other is refused. */
  choice<Meaning>(key: string, usual: string, meanings: Readonly<Record<string, Meaning>>): Meaning {
    const value = this.values[key] ?? usual;
    if (typeof value !== 'string' || !Object.hasOwn(meanings, value)) throw this.#unsupported(key);
    return meanings[value] as Meaning;
  }

  /** The object under a key, which is empty if there is none. */
  section(key: string): ConfigFields {
    const value = this.values[key] ?? {};
    if (!isRecord(value)) throw this.invalid(key);
    return new ConfigFields(value, `${this.#prefix}${key}.`);
  }

  /** For the keys that change the maths: each must be absent, null or one of the values that are implemented. */
  allowOnly(implemented: Readonly<Record<string, readonly unknown[]>>): void {
    for (const [key, values] of Object.entries(implemented))
      if (this.has(key) && !values.includes(this.values[key])) throw this.#unsupported(key);
  }

  #unsupported(key: string): DqError {
    return unsupported(`the model option ${this.#prefix}${key} = ${show(this.values[key])}`);
  }

  #list<Item>(
    key: string,
    usual: readonly Item[] | undefined,
    length: number | undefined,
    isValid: (value: unknown) => boolean,
  ): Item[] {
    const list = this.values[key] ?? usual;
    if (!Array.isArray(list) || list.length !== (length ?? list.length) || !list.every(isValid))
      throw this.invalid(key);
    return list;
  }

  #number(key: string, usual: number | undefined, isValid: (value: number) => boolean): number {
    const value = this.values[key] ?? usual;
    if (typeof value !== 'number' || !isValid(value)) throw this.invalid(key);
    return value;
  }
}

export function fieldsOf(config: string): ConfigFields {
  return new ConfigFields(parseJsonObject(config, 'config.json'));
}
