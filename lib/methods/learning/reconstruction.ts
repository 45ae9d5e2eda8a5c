/** Learns a layer's transform by gradient descent on its output error, with quantizers in place. */
import { setImmediate } from 'node:timers/promises';
import { Buffers } from '../../core/buffers.js';
import { throwIfAborted } from '../../core/errors.js';
import type { RoundingGrid } from '../../core/native-train.js';
import { wholeNumber } from '../../core/options.js';
import type { Random } from '../../core/random.js';
import { floatsOf, Tensor } from '../../core/tensor.js';
import { rowCount } from '../../ops/matrices.js';
import { flip, measureLoss, multiply, padRows, run } from '../../optim/kernels.js';
import { ADAM, Optimizer } from '../../optim/optimizer.js';
import { type SampledToken, type Statistics, stackSample } from '../calibration/statistics.js';
import type { FitInput } from '../method.js';

/** With fewer, a learned transform fits its sample and little else. */
export const LEARNING_SAMPLE_TOKENS = 8192;
export const TOKENS_PER_STEP = 512;
const HELD_OUT_SHARE = 1 / 8;
const CHECKS = 10;
/** Of the learned steps, as a share of their size. */
const STEP_RATE = 0.005;

export function checkTransformIterations(iterations: unknown): number {
  return wholeNumber('transformIterations', iterations, 0, 2 ** 31);
}

export type Side = 'tokens' | 'weights';

/** Rows before a transform and the gradient of what they became. */
export type Pulls = Record<Side, { rows: Tensor; gradient: Tensor }>;

/** Rows are f32, and padded to the transform's width. */
export interface LearnedTransform {
  readonly width: number;
  /** All that training changes of it. */
  readonly parameters: readonly Float32Array[];
  apply(side: Side, rows: Tensor, out: Tensor): Promise<void>;
  /** `count` is from 1, and `rateShare` falls from 1 to 0. */
  step(pulls: Pulls, rateShare: number, count: number): Promise<void>;
}

export interface Lesson {
  iterations: number;
  /** None for tokens that stay in float. Shares are learned. */
  grids: { tokens?: RoundingGrid; weights: RoundingGrid };
  heldOut: Tensor;
  /** The tokens of the next step. */
  draw(): readonly SampledToken[];
  /** Adds the gradient of a further loss on the step's transformed tokens. */
  regularise?(tokens: Tensor, gradient: Tensor): void;
}

/** The grid of so many bits that spans each group. */
export function gridOf(bits: number, groupSize: number, zeroPoints = false): RoundingGrid {
  return { levels: Math.max(Math.round(2 ** bits) - (zeroPoints ? 0 : 1), 3), groupSize, zeroPoints };
}

/** The sample is in random order. With very few tokens the two parts overlap. */
export function splitSample({ sample, inFeatures }: Statistics): { training: SampledToken[]; heldOut: Tensor } {
  const count = Math.ceil(HELD_OUT_SHARE * sample.length);
  return {
    training: sample.slice(sample.length > 1 ? count : 0),
    heldOut: stackSample({ sample: sample.slice(0, count), inFeatures }),
  };
}

export function drawTokens(from: readonly SampledToken[], count: number, random: Random): SampledToken[] {
  if (from.length <= count) return [...from];
  return Array.from({ length: count }, () => from[random.uint32() % from.length] as SampledToken);
}

/** A layer with both operands transformed and rounded. */
class Reconstruction {
  readonly #transform: LearnedTransform;
  readonly #grids: Lesson['grids'];
  readonly #weight: Tensor;
  readonly #memory = new Buffers('cpu');

  constructor(transform: LearnedTransform, weight: Tensor, grids: Lesson['grids']) {
    this.#transform = transform;
    this.#grids = grids;
    this.#weight = padRows(Tensor.from(floatsOf(weight), weight.shape), transform.width);
  }

  async meanSquareOutput(tokens: Tensor): Promise<number> {
    const expected = await this.#expected(padRows(tokens, this.#transform.width));
    return measureLoss('squares', expected, Tensor.zeros(expected.shape), 1);
  }

  /** The mean squared error of the output. */
  async loss(tokens: Tensor): Promise<number> {
    return (await this.#forward(tokens, 1)).loss;
  }

  /** The gradients of `weight` times the loss. They are valid until the next call, as are the transformed tokens. */
  async differentiate(
    tokens: Tensor,
    weight: number,
    shareGradient?: Float32Array,
  ): Promise<{ pulls: Pulls; transformed: Tensor }> {
    const { x, w, slope } = await this.#forward(tokens, weight);
    const pulls = {
      tokens: {
        rows: x.rows,
        gradient: await multiply(slope, w.rounded, this.#memory.take('token slope', x.rows.shape)),
      },
      weights: { rows: w.rows, gradient: await multiply(flip(slope), x.rounded, w.rounded) },
    };
    for (const [side, { values }, shares] of [
      ['tokens', x, undefined],
      ['weights', w, shareGradient],
    ] as const) {
      const grid = this.#grids[side];
      if (grid)
        await run(2 * values.data.length, (addon) =>
          addon.roundBackwardJob(grid, values, pulls[side].gradient, shares),
        );
    }
    return { pulls, transformed: x.values };
  }

  #expected(tokens: Tensor): Promise<Tensor> {
    return multiply(
      tokens,
      flip(this.#weight),
      this.#memory.take('expected', [rowCount(tokens), rowCount(this.#weight)]),
    );
  }

  async #operand(side: Side, rows: Tensor): Promise<Operand> {
    const [values, grid] = [this.#memory.take(side, rows.shape), this.#grids[side]];
    await this.#transform.apply(side, rows, values);
    if (!grid) return { rows, values, rounded: values };
    const rounded = this.#memory.take(`rounded ${side}`, rows.shape);
    await run(2 * values.data.length, (addon) => addon.roundJob(grid, values, rounded));
    return { rows, values, rounded };
  }

  async #forward(tokens: Tensor, weight: number): Promise<{ x: Operand; w: Operand; slope: Tensor; loss: number }> {
    const x = await this.#operand('tokens', padRows(tokens, this.#transform.width));
    const w = await this.#operand('weights', this.#weight);
    const expected = await this.#expected(x.rows);
    const output = await multiply(x.rounded, flip(w.rounded), this.#memory.take('output', expected.shape));
    const slope = this.#memory.take('slope', expected.shape);
    return { x, w, slope, loss: await measureLoss('squares', output, expected, weight, slope) };
  }
}

interface Operand {
  rows: Tensor;
  values: Tensor;
  rounded: Tensor;
}

/** Leaves the transform as it was when the held-out tokens had their least error. */
export async function learnTransform(input: FitInput, transform: LearnedTransform, lesson: Lesson): Promise<void> {
  const { iterations, heldOut, grids } = lesson;
  if (iterations === 0) return;
  const layer = new Reconstruction(transform, input.weight, grids);
  // The loss is in percent of the output, so that one rate suits every layer.
  const weight = 100 / (await layer.meanSquareOutput(heldOut));
  if (!(weight > 0 && weight < Infinity)) return;
  const { shares } = grids.weights;
  const steps = shares && { optimizer: new Optimizer(shares, shares.slice(), ADAM), gradient: shares.slice() };

  let best = { loss: await layer.loss(heldOut), parameters: transform.parameters.map((values) => values.slice()) };
  for (let count = 1; count <= iterations; count++) {
    await setImmediate();
    throwIfAborted(input.signal);
    const rateShare = 1 - (count - 1) / iterations;
    const tokens = stackSample({ sample: lesson.draw(), inFeatures: input.inFeatures });
    const { pulls, transformed } = await layer.differentiate(tokens, weight, steps?.gradient);
    lesson.regularise?.(transformed, pulls.tokens.gradient);
    await transform.step(pulls, rateShare, count);
    await steps?.optimizer.step(steps.gradient, STEP_RATE * rateShare, count);
    input.onProgress?.(count / iterations);
    if (Math.floor((CHECKS * count) / iterations) === Math.floor((CHECKS * (count - 1)) / iterations)) continue;
    const loss = await layer.loss(heldOut);
    if (!Number.isFinite(loss)) break;
    if (loss < best.loss) best = { loss, parameters: transform.parameters.map((values) => values.slice()) };
  }
  for (const [index, values] of best.parameters.entries()) transform.parameters[index]?.set(values);
}
