/** The options that limit a model's size. */
import { DqError } from '../core/errors.js';
import { invalid, numberBetween } from '../core/options.js';

/** Of the whole file: in bytes, or in bits for each of the model's parameters. */
export type Budget = { bytes: number } | { bits: number };

const PREFIXES = ['', 'k', 'm', 'g', 't'];

function parseSize(size: unknown): number {
  const [, count, prefix = '', binary] =
    (typeof size === 'string' && /^(\d+\.?\d*|\.\d+) ?(?:([kmgt])(i)?)?b?$/i.exec(size)) || [];
  const unit = (binary ? 1024 : 1000) ** PREFIXES.indexOf(prefix.toLowerCase());
  // 90.9 times a million must not fall short of a whole number.
  const bytes = typeof size === 'number' ? size : Number((Number(count) * unit).toPrecision(15));
  if (bytes >= 1 && bytes <= Number.MAX_SAFE_INTEGER) return Math.floor(bytes);
  throw invalid('maxSize', 'a number of bytes, or a size such as 90MB or 4GiB', size);
}

export function checkBudget({ bits, maxSize }: { bits?: unknown; maxSize?: unknown }): Budget | undefined {
  if (bits !== undefined && maxSize !== undefined)
    throw new DqError('DQ_INVALID_ARGUMENT', 'give either the option bits or maxSize, and not both');
  if (maxSize !== undefined) return { bytes: parseSize(maxSize) };
  return bits === undefined ? undefined : { bits: numberBetween('bits', bits, 2 ** -10, 1024) };
}

export function bytesOf(budget: Budget, parameters: number): number {
  return 'bytes' in budget ? budget.bytes : Math.floor((budget.bits * parameters) / 8);
}

export function tooSmall(least: number, parameters: number, what = 'the smallest file possible'): DqError {
  const bits = Math.ceil((800 * least) / parameters) / 100;
  return new DqError(
    'DQ_INVALID_ARGUMENT',
    `the budget cannot be met: ${what} has ${least} bytes, or ${bits} bits for each parameter`,
  );
}
