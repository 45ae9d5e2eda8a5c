import { DqError, show, unsupported } from '../../core/errors.js';

/** Reads the numbers of a config.json. `usual` stands in for one that is absent or null. */
export function configNumbers(
  config: Record<string, unknown>,
): Record<'count' | 'epsilon', (name: string, usual: number) => number> {
  const reader =
    (valid: (value: number) => boolean) =>
    (name: string, usual: number): number => {
      const value = config[name] ?? usual;
      if (typeof value === 'number' && valid(value)) return value;
      throw new DqError('DQ_CORRUPT_FILE', `config.json has the invalid ${name} ${show(value)}`);
    };
  return {
    count: reader((value) => Number.isInteger(value) && value > 0),
    epsilon: reader((value) => value >= 0 && value <= 1),
  };
}

/** Refuses a key that is neither `free` nor null nor one of its `choices`. Those that start with _ are diffusers' own notes. */
export function checkConfigKeys(
  config: Record<string, unknown>,
  free: readonly string[],
  choices: Readonly<Record<string, readonly unknown[]>>,
): void {
  for (const [key, value] of Object.entries(config)) {
    if (key.startsWith('_') || free.includes(key)) continue;
    if (!Object.hasOwn(choices, key)) throw unsupported(`the model option ${show(key)}`);
    if (value !== null && !choices[key]?.includes(value)) throw unsupported(`the model option ${key} = ${show(value)}`);
  }
}

export function checkSide(side: number): number {
  const MAX_SIDE = 4096;
  if (side > MAX_SIDE) throw new DqError('DQ_LIMIT_EXCEEDED', `sample_size is ${side}; the limit is ${MAX_SIDE}`);
  return side;
}
