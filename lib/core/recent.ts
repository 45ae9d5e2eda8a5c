/** Remembers the last few results, since the layers of a model repeat a handful of widths. */
export class RecentResults<Value> {
  readonly #entries = new Map<string, Value>();
  readonly #capacity: number;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  get(key: readonly unknown[], compute: () => Value): Value {
    const id = key.join();
    const value = this.#entries.get(id) ?? compute();
    this.#entries.delete(id);
    this.#entries.set(id, value);
    if (this.#entries.size > this.#capacity) this.#entries.delete(this.#entries.keys().next().value as string);
    return value;
  }
}
