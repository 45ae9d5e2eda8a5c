/** What TCA-DiT does about timesteps: it groups them, and makes the same channels the large ones in every group. */
import type { Tensor } from '../../core/tensor.js';
import type { StepStatistics } from '../calibration/statistics.js';

/** Of the softmax that stands in for a channel's maximum. */
const SHARPNESS = 20;
/** A token whose weight in that softmax is below e to this counts for nothing. */
const NEGLIGIBLE = -16;

function logSoftmax(values: Float64Array): Float64Array {
  const largest = values.reduce((a, b) => Math.max(a, b));
  const logSum = Math.log(values.reduce((sum, value) => sum + Math.exp(value - largest), 0));
  return values.map((value) => value - largest - logSum);
}

export function channelMaxima({ least, greatest }: Pick<StepStatistics, 'least' | 'greatest'>): Float64Array {
  return Float64Array.from(greatest, (value, channel) => Math.max(value, -(least[channel] as number)));
}

/** A run of steps. The mean KL divergence between two runs' members follows from these means alone. */
interface Run {
  members: number[];
  shares: Float64Array;
  logs: Float64Array;
  /** The mean of sum(share * log). */
  own: number;
}

function dot(a: Float64Array, b: Float64Array): number {
  return a.reduce((sum, value, index) => sum + value * (b[index] as number), 0);
}

/** In both directions. */
function linkage(a: Run, b: Run): number {
  return (a.own + b.own - dot(a.shares, b.logs) - dot(b.shares, a.logs)) / 2;
}

function join(a: Run, b: Run): Run {
  const part = b.members.length / (a.members.length + b.members.length);
  const mix = (x: number, y: number): number => x + part * (y - x);
  const mixAll = (key: 'shares' | 'logs'): Float64Array =>
    a[key].map((value, index) => mix(value, b[key][index] as number));
  return {
    members: [...a.members, ...b.members],
    shares: mixAll('shares'),
    logs: mixAll('logs'),
    own: mix(a.own, b.own),
  };
}

/** Cuts the steps, given by their channel maxima and in order, into at most `count` runs of like ones. */
export function groupSteps(maxima: readonly Float64Array[], count: number): number[][] {
  const runs = maxima.map((values, step): Run => {
    const logs = logSoftmax(values);
    const shares = logs.map(Math.exp);
    return { members: [step], shares, logs, own: dot(shares, logs) };
  });
  const gapAfter = (index: number): number => linkage(runs[index] as Run, runs[index + 1] as Run);
  const gaps = runs.slice(1).map((_, index) => gapAfter(index));
  while (runs.length > count) {
    const at = gaps.reduce((best, gap, index) => (gap < (gaps[best] as number) ? index : best), 0);
    runs.splice(at, 2, join(runs[at] as Run, runs[at + 1] as Run));
    gaps.splice(at, 1);
    for (const index of [at - 1, at]) if (index >= 0 && index < gaps.length) gaps[index] = gapAfter(index);
  }
  return runs.map(({ members }) => members);
}

/** Each channel's mean magnitude under a sharp softmax over the tokens. */
export class SmoothMaxima {
  readonly values: Float64Array;
  readonly #totals: Float64Array;
  /** The few elements that count: where each is, and its weight. */
  readonly #places: number[] = [];
  readonly #weights: number[] = [];
  readonly #tokens: Float32Array;

  constructor(tokens: Float32Array, width: number) {
    const largest = new Float32Array(width);
    for (let start = 0; start < tokens.length; start += width) {
      for (let channel = 0; channel < width; channel++)
        largest[channel] = Math.max(largest[channel] as number, Math.abs(tokens[start + channel] as number));
    }
    const [sums, totals] = [new Float64Array(width), new Float64Array(width)];
    for (let start = 0; start < tokens.length; start += width) {
      for (let channel = 0; channel < width; channel++) {
        const size = Math.abs(tokens[start + channel] as number);
        const exponent = SHARPNESS * (size - (largest[channel] as number));
        if (exponent < NEGLIGIBLE) continue;
        const weight = Math.exp(exponent);
        this.#places.push(start + channel);
        this.#weights.push(weight);
        sums[channel] = (sums[channel] as number) + weight * size;
        totals[channel] = (totals[channel] as number) + weight;
      }
    }
    this.values = sums.map((sum, channel) => sum / (totals[channel] as number));
    this.#totals = totals;
    this.#tokens = tokens;
  }

  /** Adds the tokens' gradient, given that of the values. */
  backward(slopes: Float64Array, gradient: Float32Array): void {
    for (let index = 0; index < this.#places.length; index++) {
      const at = this.#places[index] as number;
      const [channel, value] = [at % slopes.length, this.#tokens[at] as number];
      const share = (this.#weights[index] as number) / (this.#totals[channel] as number);
      const slope = share * (1 + SHARPNESS * (Math.abs(value) - (this.values[channel] as number)));
      gradient[at] = (gradient[at] as number) + Math.sign(value) * slope * (slopes[channel] as number);
    }
  }
}

/**
 * The mean KL divergence of the groups' softmaxes over their channel maxima from the middle group's. `counts` are the
 * groups' tokens, which follow one another. Adds `weight` times its gradient.
 */
export function alignmentLoss(tokens: Tensor, counts: readonly number[], weight: number, gradient: Tensor): number {
  const width = tokens.shape[1] as number;
  let end = 0;
  const groups = counts.map((count) => {
    const range = [end, end + count * width] as const;
    end = range[1];
    const maxima = new SmoothMaxima(tokens.data.subarray(...range) as Float32Array, width);
    return { maxima, logs: logSoftmax(maxima.values), gradient: gradient.data.subarray(...range) as Float32Array };
  });
  const middle = groups[groups.length >> 1] as (typeof groups)[number];
  const [each, middleShares, middleSlopes] = [
    weight / groups.length,
    middle.logs.map(Math.exp),
    new Float64Array(width),
  ];
  let loss = 0;
  for (const group of groups.filter((other) => other !== middle)) {
    const shares = group.logs.map(Math.exp);
    const ratios = group.logs.map((log, channel) => log - (middle.logs[channel] as number));
    const divergence = dot(shares, ratios);
    group.maxima.backward(
      shares.map((share, channel) => each * share * ((ratios[channel] as number) - divergence)),
      group.gradient,
    );
    for (let channel = 0; channel < width; channel++)
      middleSlopes[channel] =
        (middleSlopes[channel] as number) + each * ((middleShares[channel] as number) - (shares[channel] as number));
    loss += divergence / groups.length;
  }
  middle.maxima.backward(middleSlopes, middle.gradient);
  return loss;
}
