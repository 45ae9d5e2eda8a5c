/** Channel factors and a Kronecker product, learned before the weights are coded: for LiftUQ and AEC-SVQ. */

import { Buffers } from '../../core/buffers.js';
import { type StoredTensor, vector } from '../../core/description.js';
import type { RoundingGrid } from '../../core/native-train.js';
import { Random } from '../../core/random.js';
import { narrow } from '../../core/small-floats.js';
import { floatsOf, Tensor } from '../../core/tensor.js';
import { rowCount } from '../../ops/matrices.js';
import { cayleyStep } from '../../optim/cayley.js';
import { addProduct, combine, flip, multiply, sumRows } from '../../optim/kernels.js';
import { type Factors, KroneckerProduct } from '../../optim/kronecker.js';
import { ADAM, Optimizer } from '../../optim/optimizer.js';
import type { Basis, Transform } from '../basis.js';
import type { Statistics } from '../calibration/statistics.js';
import { balancingFactors, smoothTensor } from '../channel-scales.js';
import type { FitInput } from '../method.js';
import { kroneckerRotation } from '../rotations.js';
import {
  drawTokens,
  type LearnedTransform,
  learnTransform,
  type Pulls,
  type Side,
  splitSample,
  TOKENS_PER_STEP,
} from './reconstruction.js';

export interface TransformOptions {
  /** Steps that train the transform before the weights are coded. Needs `calibration`. Default 0. */
  transformIterations?: number;
}

/** Adam's, and for factors that stay orthogonal, Cayley SGD's. */
const RATES = { logFactors: 0.004, free: 0.04, orthogonal: 2 };
const NAMES = ['left', 'right'] as const;

/** By Gauss-Jordan elimination with partial pivoting, in float64. */
export function inverseTransposed({ data, shape }: Tensor): Tensor {
  const [side = 0] = shape;
  const rows = Array.from({ length: side }, (_, row): Float64Array => {
    const both = new Float64Array(2 * side);
    for (let column = 0; column < side; column++) both[column] = data[column * side + row] as number;
    both[side + row] = 1;
    return both;
  });
  for (let column = 0; column < side; column++) {
    const size = (row: number): number => Math.abs(rows[row]?.[column] as number);
    let largest = column;
    for (let row = column + 1; row < side; row++) if (size(row) > size(largest)) largest = row;
    const [pivot, leading] = [rows[largest] as Float64Array, rows[largest]?.[column] as number];
    [rows[largest], rows[column]] = [rows[column] as Float64Array, pivot];
    for (let at = column; at < 2 * side; at++) pivot[at] = (pivot[at] as number) / leading;
    for (const row of rows) {
      const share = row[column] as number;
      for (let at = column; row !== pivot && at < 2 * side; at++)
        row[at] = (row[at] as number) - share * (pivot[at] as number);
    }
  }
  const inverse = Tensor.zeros(shape);
  for (const [index, row] of rows.entries()) inverse.data.set(row.subarray(side), index * side);
  return inverse;
}

function eachFactor<Result>(make: (name: keyof Factors) => Result): Record<keyof Factors, Result> {
  return { left: make('left'), right: make('right') };
}

function factorsOf({ tensors }: Transform): Factors {
  return eachFactor((name) => {
    const stored = tensors[`kronecker_${name}`] as StoredTensor;
    return Tensor.from(floatsOf(stored).slice(), stored.shape);
  });
}

/** Before any training. It has channel factors only if there is calibration data. */
export async function startingWhitening(input: FitInput): Promise<Transform> {
  const { attributes, tensors } = kroneckerRotation(input.inFeatures, input.seed);
  return { attributes, tensors: { ...tensors, ...(await balancingFactors(input)) } };
}

/** The transform, with the one that cancels it for weights. */
export function basisOf(tokens: Transform): Basis {
  const { left, right } = factorsOf(tokens);
  const smooth = vector(
    'f32',
    floatsOf(tokens.tensors.smooth as StoredTensor).map((factor) => 1 / factor),
  );
  const tensors = { smooth, kronecker_left: inverseTransposed(left), kronecker_right: inverseTransposed(right) };
  return { tokens, weights: { attributes: tokens.attributes, tensors } };
}

/** Of the channel factors' logarithms, and of the two Kronecker factors. */
export type WhiteningGradients = [logs: Tensor, left: Tensor, right: Tensor];

export class Whitening implements LearnedTransform {
  readonly width: number;
  readonly #start: Transform;
  readonly #factors: Factors;
  readonly #logFactors: Optimizer;
  /** None if the factors stay orthogonal. */
  readonly #optimizers: Record<keyof Factors, Optimizer> | undefined;
  readonly #memory = new Buffers('cpu');
  /** The factors for weights, as of the last time that those were transformed. */
  #inverses: Factors;

  /** `start` has channel factors, and orthogonal Kronecker factors. */
  constructor(start: Transform, staysOrthogonal: boolean) {
    this.width = start.attributes.width;
    this.#start = start;
    this.#factors = this.#inverses = factorsOf(start);
    const logs = new Float32Array(this.width);
    logs.set(floatsOf(start.tensors.smooth as StoredTensor).map(Math.log));
    this.#logFactors = new Optimizer(logs, Float32Array.of(1), ADAM);
    const adam = (factor: Tensor): Optimizer =>
      new Optimizer(factor.data as Float32Array, Float32Array.of(rowCount(factor) ** -0.5), ADAM);
    this.#optimizers = staysOrthogonal ? undefined : eachFactor((name) => adam(this.#factors[name]));
  }

  get parameters(): Float32Array[] {
    return [this.#logFactors.values, ...NAMES.map((name) => this.#factors[name].data as Float32Array)];
  }

  /** All that a resumed run needs, if the factors stay orthogonal. */
  get state(): Float32Array[] {
    return [...this.#logFactors.state, ...this.parameters.slice(1)];
  }

  /** As a layer stores it. */
  get transform(): Transform {
    const { attributes, tensors } = this.#start;
    const { left, right } = eachFactor((name): StoredTensor => {
      const { data, shape } = this.#factors[name];
      return { dtype: 'f16', shape, data: narrow('f16', data as Float32Array, new Uint16Array(data.length)) };
    });
    const smooth = smoothTensor(this.#logFactors.values.subarray(0, tensors.smooth?.data.length).map(Math.exp));
    return { attributes, tensors: { smooth, kronecker_left: left, kronecker_right: right } };
  }

  async apply(side: Side, rows: Tensor, out: Tensor): Promise<void> {
    if (side === 'weights') this.#inverses = eachFactor((name) => inverseTransposed(this.#factors[name]));
    await this.#product(side).apply(await this.#scaled(side, rows), out);
  }

  /** It overwrites the pulls' gradients. */
  async gradients({ tokens, weights }: Pulls): Promise<WhiteningGradients> {
    const logs = Tensor.zeros([this.width]);
    const { left, right } = await this.#backward('tokens', tokens, logs);
    await combine(logs, { offset: -1 }, logs);
    return this.withWeights([logs, left, right], weights);
  }

  /** Adds the weights' part to the gradients that came through the tokens. */
  async withWeights([logs, left, right]: WhiteningGradients, pull: Pulls['weights']): Promise<WhiteningGradients> {
    const own = { left, right };
    this.#inverses = eachFactor((name) => inverseTransposed(this.#factors[name]));
    const ofInverses = await this.#backward('weights', pull, logs);
    // M = P^-T moves by -M dP^T M.
    for (const name of NAMES) {
      const inverse = this.#inverses[name];
      const product = await multiply(inverse, flip(ofInverses[name]), this.#memory.take('half', inverse.shape));
      await combine(product, { offset: -1 }, product);
      await addProduct(product, inverse, own[name]);
    }
    return [logs, left, right];
  }

  async step(pulls: Pulls, rateShare: number, count: number): Promise<void> {
    await this.descend(await this.gradients(pulls), rateShare, count);
  }

  async descend([logs, left, right]: WhiteningGradients, rateShare: number, count: number): Promise<void> {
    await this.#logFactors.step(logs.data as Float32Array, rateShare * RATES.logFactors, count);
    for (const [name, gradient] of [
      ['left', left],
      ['right', right],
    ] as const) {
      if (this.#optimizers)
        await this.#optimizers[name].step(gradient.data as Float32Array, rateShare * RATES.free, count);
      else await cayleyStep(this.#factors[name], gradient, rateShare * RATES.orthogonal, this.#memory);
    }
  }

  /** Returns the gradients of that side's Kronecker factors, and adds to `logs` that of its scaling. */
  async #backward(side: Side, { rows, gradient }: Pulls[Side], logs: Tensor): Promise<Factors> {
    const scaled = await this.#scaled(side, rows);
    const sums = eachFactor((name) => Tensor.zeros(this.#factors[name].shape));
    await this.#product(side).backward(scaled, gradient, sums, gradient);
    await sumRows(gradient, scaled, logs);
    return sums;
  }

  #product(side: Side): KroneckerProduct {
    return new KroneckerProduct(side === 'tokens' ? this.#factors : this.#inverses, this.#memory);
  }

  async #scaled(side: Side, rows: Tensor): Promise<Tensor> {
    const factor = Tensor.from(this.#logFactors.values.map((log) => Math.exp(side === 'tokens' ? -log : log)));
    const scaled = this.#memory.take('scaled', rows.shape);
    await combine(rows, { factor }, scaled);
    return scaled;
  }
}

export interface WhiteningSettings {
  iterations: number;
  staysOrthogonal: boolean;
  /** A uniform grid of about so many bits, with a learned step for each row, stands in for the vector codes. */
  weightBits: number;
  tokenGrid?: RoundingGrid;
}

export async function learnWhitening(
  input: FitInput,
  start: Transform,
  settings: WhiteningSettings,
): Promise<Transform> {
  const whitening = new Whitening(start, settings.staysOrthogonal);
  const { training, heldOut } = splitSample(input.statistics as Statistics);
  const random = new Random(input.seed);
  const levels = Math.max(Math.round(2 ** settings.weightBits), 2);
  // Within 5% of the best step for a normal variable, from 2 levels to 16.
  const shares = new Float32Array(input.outFeatures).fill(2.75 * levels ** -0.75);
  await learnTransform(input, whitening, {
    iterations: settings.iterations,
    grids: { tokens: settings.tokenGrid, weights: { levels, groupSize: whitening.width, shares } },
    heldOut,
    draw: () => drawTokens(training, TOKENS_PER_STEP, random),
  });
  return whitening.transform;
}
