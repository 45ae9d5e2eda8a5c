import { corrupt, show } from '../../../core/errors.js';

interface Kinds {
  number: number;
  string: string;
  boolean: boolean;
}

/** A GGUF file's keys, read with their types checked. */
export class GgufValues {
  readonly #values: ReadonlyMap<string, unknown>;

  constructor(values: ReadonlyMap<string, unknown>) {
    this.#values = values;
  }

  /** For a value that whoever reads the config checks. */
  any(key: string): unknown {
    return this.#values.get(key);
  }

  get<Kind extends keyof Kinds>(key: string, kind: Kind): Kinds[Kind] | undefined {
    const value = this.#values.get(key);
    if (value !== undefined && typeof value !== kind) throw corrupt(`${key} must be a ${kind}, got ${show(value)}`);
    return value as Kinds[Kind] | undefined;
  }

  list<Kind extends keyof Kinds>(key: string, kind: Kind): Kinds[Kind][] | undefined {
    const value = this.#values.get(key);
    if (value !== undefined && !(Array.isArray(value) && value.every((item) => typeof item === kind)))
      throw corrupt(`${key} must be a list of ${kind}s, got ${show(value)}`);
    return value as Kinds[Kind][] | undefined;
  }

  /** Throws if the key is absent. */
  need<Value>(key: string, value: Value | undefined): Value {
    if (value === undefined) throw corrupt(`the key ${key} is missing`);
    return value;
  }
}
