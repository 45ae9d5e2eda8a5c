/** Calibrates the codes of attention's two products. */

import { invalid, oneOf } from '../core/options.js';
import { emptyTensor, Tensor, viewOf } from '../core/tensor.js';
import { UNQUANTIZED } from '../methods/method.js';
import { type AttentionSite, OPERANDS, PROBABILITIES } from '../ops/attention-site.js';
import { LEAST_SCALE } from '../ops/linear/step-ranges.js';
import { copyView } from '../ops/rearrange.js';
import { flip, multiply } from '../optim/kernels.js';
import { ATTENTION_RANGES, type AttentionOptions } from './attention-options.js';

type Kind = (typeof ATTENTION_RANGES)[number];

export type Qkv = readonly [Tensor, Tensor, Tensor];

export interface AttentionCoding {
  bits: number;
  kind: Kind;
}

/** Of each timestep. A range follows from a mean and a deviation, which need few. */
const MOST_SCORES = 2 ** 16;
const MOST_QUERIES = 64;
const VARIANCE_FLOOR = 1e-5;

export function isCalibrated(coding: AttentionCoding | undefined): boolean {
  return coding !== undefined && coding.kind !== 'dynamic' && coding.kind !== 'tiles';
}

export function checkAttention({
  attentionBits = UNQUANTIZED,
  attentionRanges,
}: Partial<Record<keyof AttentionOptions, unknown>>): AttentionCoding | undefined {
  const bits = oneOf('attentionBits', attentionBits, [2, 3, 4, 5, 6, 7, 8, UNQUANTIZED]);
  if (attentionRanges === 'tiles' && bits !== 8) throw invalid('attentionBits, with tiles,', '8', attentionBits);
  if (bits !== UNQUANTIZED)
    return { bits, kind: oneOf('attentionRanges', attentionRanges ?? 'dynamic', ATTENTION_RANGES) };
  if (attentionRanges === undefined) return undefined;
  throw invalid('attentionBits, with attentionRanges,', 'from 2 to 8', attentionBits);
}

class Moments {
  count = 0;
  sum = 0;
  squares = 0;
  least = 0;
  greatest = 0;

  add(values: Float32Array): void {
    this.count += values.length;
    for (const value of values) {
      this.sum += value;
      this.squares += value * value;
      this.least = Math.min(this.least, value);
      this.greatest = Math.max(this.greatest, value);
    }
  }

  /** A scale, a zero point and the value that this stands for. */
  rangeFor(bits: number, isStandardised: boolean, areProbabilities: boolean): number[] {
    const [top, mean] = [2 ** bits - 1, this.sum / this.count];
    const deviation = Math.sqrt(Math.max(this.squares / this.count - mean * mean, 0) + VARIANCE_FLOOR);
    // Near the least squared error for heavy tails. A large probability matters more than its rarity says.
    const reach = areProbabilities ? Math.min(deviation * 2 ** (1 + bits / 2), 1 - mean) : deviation * bits * 0.75;
    if (isStandardised && !areProbabilities) return [(2 * reach) / top, (top + 1) / 2, mean];
    const [least, greatest] = [
      Math.min(Math.max(this.least, mean - reach), 0),
      Math.max(Math.min(this.greatest, mean + reach), 0),
    ];
    const scale = Math.max((isStandardised ? mean + reach : greatest - least) / top, LEAST_SCALE);
    return [scale, Math.round(-least / scale), 0];
  }
}

async function addHead(
  moments: readonly Moments[],
  qkv: Qkv,
  heads: number,
  sample: number,
  head: number,
): Promise<void> {
  const [, tokens = 0, width = 0] = qkv[0].shape;
  const [size, start] = [width / heads, sample * tokens * width + (head * width) / heads];
  const own: Tensor[] = [];
  for (const [operand, all] of qkv.entries()) {
    own.push(
      await copyView(
        viewOf(all, start, [all.data.length - start]),
        [
          [tokens, width],
          [size, 1],
        ],
        emptyTensor([tokens, size], 'f32'),
      ),
    );
    moments[operand]?.add(own[operand]?.data as Float32Array);
  }
  const [queries, keys] = own as [Tensor, Tensor];
  const count = Math.min(tokens, MOST_QUERIES);
  const spread = await copyView(
    queries,
    [
      [count, Math.floor(tokens / count) * size],
      [size, 1],
    ],
    emptyTensor([count, size], 'f32'),
  );
  const { data } = await multiply(spread, flip(keys), emptyTensor([count, tokens], 'f32'));
  for (let first = 0; first < data.length; first += tokens) {
    const scores = data.subarray(first, first + tokens) as Float32Array;
    const largest = scores.reduce((a, b) => Math.max(a, b));
    const weights = scores.map((score) => Math.exp((score - largest) / Math.sqrt(size)));
    const total = weights.reduce((a, b) => a + b);
    moments[PROBABILITIES]?.add(weights.map((weight) => weight / total));
  }
}

/** For ranges that are not dynamic. `timesteps` are the samples'. */
export async function measureRanges(
  qkv: Qkv,
  heads: number,
  timesteps: readonly number[],
  bits: number,
  kind: Kind,
): Promise<Omit<AttentionSite, 'bits'>> {
  const stepOf = (timestep: number): number => Math.fround(timestep);
  const steps = [...new Set(timesteps.map(stepOf))].sort((a, b) => a - b);
  const rows = Array.from({ length: kind === 'static' ? 1 : steps.length }, () =>
    Array.from({ length: OPERANDS }, () => new Moments()),
  );
  const tokens = qkv[0].shape[1] as number;
  for (const [row, step] of steps.entries()) {
    const samples = [...timesteps.keys()].filter((sample) => stepOf(timesteps[sample] as number) === step);
    const count = Math.min(
      samples.length * heads,
      Math.max(Math.ceil(MOST_SCORES / (tokens * Math.min(tokens, MOST_QUERIES))), heads),
    );
    for (let index = 0; index < count; index++)
      await addHead(
        rows[row % rows.length] as Moments[],
        qkv,
        heads,
        samples[(index + Math.floor(index / heads)) % samples.length] as number,
        index % heads,
      );
  }
  const ranges = rows.flatMap((operands) =>
    operands.flatMap((moments, operand) => moments.rangeFor(bits, kind === 'standardised', operand === PROBABILITIES)),
  );
  const factorRows = kind === 'per-step' ? rows.length : 1;
  return {
    ranges: Tensor.from(ranges, [rows.length, OPERANDS, 3]),
    timesteps: kind === 'static' ? undefined : Tensor.from(steps),
    factors: Tensor.from(new Float32Array(factorRows * OPERANDS).fill(1), [factorRows, OPERANDS]),
  };
}
