import { DqError, show } from '../core/errors.js';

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
