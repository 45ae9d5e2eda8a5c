/** The backward pass of a layer. Rounding passes gradients straight through, except where a static range clips. */
import type { Buffers } from '../../core/buffers.js';
import type { Description } from '../../core/description.js';
import { type DType, roundUp } from '../../core/dtype.js';
import { floatsOf, Tensor } from '../../core/tensor.js';
import { FloatLayer } from '../../layers/float-layer.js';
import type { Linear } from '../../layers/linear.js';
import type { PackedLayer } from '../../layers/packed-layer.js';
import { type StepOptions, type StepRanges, tableRows, zeroAt } from '../../ops/linear/step-ranges.js';
import { rowCount } from '../../ops/matrices.js';
import { addProduct, combine, flip, multiply, padRows, run, sumRows } from '../../optim/kernels.js';
import { KroneckerProduct } from '../../optim/kronecker.js';

const frozenWeights = new WeakMap<Linear, Tensor>();

/** For a layer that is not trained. */
export async function frozenBackward(layer: Linear, gradient: Tensor, inputGradient: Tensor): Promise<void> {
  const weight = frozenWeights.get(layer) ?? (layer instanceof FloatLayer ? await layer.weight() : layer.dequantize());
  frozenWeights.set(layer, weight);
  return addProduct(gradient, weight, inputGradient);
}

/** Those that follow from the gradient of the dense weights. */
const WEIGHT_ROLES = ['scales', 'offsets', 'codebooks', 'residual_codebooks', 'outlier_codebooks', 'projection'];
const OTHER_ROLES = ['bias', 'down', 'up', 'smooth', 'kronecker_left', 'kronecker_right', 'step_scales', 'step_zeros'];

/** The tensors of a description that take gradients. FP4's scales are too coarse to follow one. */
export function continuousRoles({ attributes, tensors }: Description): string[] {
  const { weightFormat, shift, activationFormat } = attributes;
  const isFixed = (role: string): boolean =>
    (role === 'scales' && weightFormat === 'fp4') ||
    (role === 'smooth' && (shift !== undefined || activationFormat === 'static')) ||
    (role.startsWith('kronecker') && (tensors.order !== undefined || shift !== undefined));
  return [...WEIGHT_ROLES, ...OTHER_ROLES].filter((role) => tensors[role] && !isFixed(role));
}

/** Writes what the codes stand for: in their own basis, with rows padded to a multiple of 64. */
export function decodeWeights({ handle, attributes }: PackedLayer, out: Tensor): Promise<void> {
  return run(out.data.length, (addon) => addon.decodeJob(handle, out, attributes.width));
}

/** The gradients of one quantized layer, summed over its calls. */
export class LayerGradients {
  /** By role. */
  readonly #sums = new Map<string, Tensor>();
  readonly #description: Description;
  readonly #memory: Buffers;
  readonly #slot: string;
  #isOpen = false;

  /** Layers whose gradients are never needed at once may have the same slot in the memory, which they then share. */
  constructor(description: Description, memory: Buffers, slot: string) {
    this.#description = description;
    this.#memory = memory;
    this.#slot = slot;
    for (const role of continuousRoles(description)) {
      const { shape, dtype, data } = description.tensors[role] as Tensor;
      this.#sums.set(role, Tensor.zeros((dtype as string) === 'u8' ? [2 * data.length] : shape));
    }
  }

  /** What the codes stand for, and its gradient: in the basis of the codes, with padded rows. */
  get dense(): { weights: Tensor; gradient: Tensor } {
    const { outFeatures, width } = this.#description.attributes;
    const take = (key: string): Tensor => this.#memory.take(`${key} ${this.#slot}`, [outFeatures, roundUp(width, 64)]);
    return { weights: take('weights'), gradient: take('gradient') };
  }

  /** `layer` is the description as it is now, packed. */
  async add(
    layer: PackedLayer,
    input: Tensor,
    gradient: Tensor,
    inputGradient: Tensor,
    steps: StepOptions = {},
  ): Promise<void> {
    const { handle, ranges } = layer;
    const { weights, gradient: weightGradient } = this.dense;
    const [coded, slopes] = ['coded', 'coded slopes'].map((key) =>
      this.#memory.take(key, [rowCount(input), weights.shape[1] as number]),
    ) as [Tensor, Tensor];
    if (!this.#isOpen) {
      for (const sum of this.#sums.values()) sum.data.fill(0);
      await decodeWeights(layer, weights);
    }
    await multiply(gradient, weights, slopes);
    await run(4 * coded.data.length, (addon) => addon.codeTokensJob(handle, input, coded, ranges === undefined));
    if (ranges)
      await this.#throughRanges(ranges, tableRows(ranges.timesteps, steps, input.shape[0] as number), coded, slopes);
    await (this.#isOpen ? addProduct : multiply)(flip(gradient), coded, weightGradient);
    this.#isOpen = true;
    if (this.#sums.has('kronecker_left')) await this.#addKronecker(input, slopes);
    const through = this.#memory.take('through', input.shape);
    await run(4 * coded.data.length, (addon) => addon.transformBackwardJob(handle, slopes, through));
    await sumRows(through, undefined, inputGradient);
    const [smooth, bias] = [this.#sums.get('smooth'), this.#sums.get('bias')];
    if (smooth) await sumRows(through, input, smooth);
    if (bias) await sumRows(gradient, undefined, bias);
    if (this.#sums.has('down')) await this.#addBranch(input, gradient, inputGradient);
  }

  /** The gradients by role. The next call of the layer starts new sums. */
  async finish(): Promise<Record<string, Float32Array>> {
    const { weights, gradient } = this.dense;
    const sums = Object.fromEntries(Array.from(this.#sums, ([role, { data }]) => [role, data as Float32Array]));
    await run(4 * weights.data.length, (addon) => addon.chainJob(this.#description, weights, gradient, sums));
    if (sums.smooth) {
      const smooth = floatsOf(this.#tensor('smooth'));
      sums.smooth.set(sums.smooth.map((sum, channel) => -sum / (smooth[channel] as number)));
    }
    this.#isOpen = false;
    return sums;
  }

  #tensor(role: string): Tensor {
    const { data, shape, dtype } = this.#description.tensors[role] as Tensor;
    return Tensor.from(data, shape, dtype as DType);
  }

  #sum(role: string): Tensor {
    return this.#sums.get(role) as Tensor;
  }

  /** Rounds the tokens, stops the gradient of those that are clipped, and adds to those of the samples' steps and zero points. */
  async #throughRanges(ranges: StepRanges, rows: readonly number[], tokens: Tensor, gradient: Tensor): Promise<void> {
    const grids = Float32Array.from(
      rows.flatMap((row) => [1, -zeroAt(ranges, row)].map((factor) => factor * (ranges.scales[row] as number))),
    );
    const slopes = new Float32Array(grids.length);
    await run(2 * tokens.data.length, (addon) =>
      addon.throughGridsJob({ grids, top: ranges.greatest }, tokens, gradient, slopes),
    );
    const [ofScales, ofZeros] = [this.#sum('step_scales').data, this.#sums.get('step_zeros')?.data];
    for (const [sample, row] of rows.entries()) {
      const [ofScale = 0, ofOffset = 0] = slopes.subarray(2 * sample);
      ofScales[row] = (ofScales[row] as number) + ofScale - zeroAt(ranges, row) * ofOffset;
      if (ofZeros) ofZeros[row] = (ofZeros[row] as number) - (ranges.scales[row] as number) * ofOffset;
    }
  }

  async #addBranch(input: Tensor, gradient: Tensor, inputGradient: Tensor): Promise<void> {
    const [down, up] = [this.#tensor('down'), this.#tensor('up')];
    const hidden = this.#memory.take('hidden', [rowCount(input), rowCount(down)]);
    await addProduct(flip(gradient), await multiply(input, flip(down), hidden), this.#sum('up'));
    await addProduct(flip(await multiply(gradient, up, hidden)), input, this.#sum('down'));
    await addProduct(hidden, down, inputGradient);
  }

  async #addKronecker(input: Tensor, codedGradient: Tensor): Promise<void> {
    const smoothed = this.#memory.take('through', input.shape);
    const smooth = this.#description.tensors.smooth && floatsOf(this.#tensor('smooth'));
    await combine(input, { factor: smooth && Tensor.from(smooth.map((value) => 1 / value)) }, smoothed);
    const factors = { left: this.#tensor('kronecker_left'), right: this.#tensor('kronecker_right') };
    const sums = { left: this.#sum('kronecker_left'), right: this.#sum('kronecker_right') };
    await new KroneckerProduct(factors, this.#memory).backward(
      padRows(smoothed, this.#description.attributes.width),
      codedGradient,
      sums,
    );
  }
}
