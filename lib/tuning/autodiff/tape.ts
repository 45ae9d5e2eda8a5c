/**
 * Reverse-mode differentiation of a model's own code, which reuses its buffers and writes in place. So a gradient
 * belongs to memory and not to a value: the backward step of a write takes the gradient there and leaves zeros, for
 * whatever was there before. Each operation works on copies of what it reads.
 */
import { Buffers } from '../../core/buffers.js';
import { ACTIVATIONS } from '../../core/native.js';
import { Tensor, viewOf } from '../../core/tensor.js';
import { SHARES, type SiteCodes } from '../../ops/attention-site.js';
import { type ForwardOptions, forwardPrivately } from '../../ops/linear/forward-options.js';
import { type InputOptions, type Modulation, type Norm, prologueOf } from '../../ops/linear/input-options.js';
import type { StepOptions } from '../../ops/linear/step-ranges.js';
import { gatherPatches, patchesOf, patchPrologue, windowOf } from '../../ops/linear/window.js';
import type { KvCache } from '../../ops/logits.js';
import { rowCount } from '../../ops/matrices.js';
import {
  type Axis,
  activate,
  attendFully,
  type GroupNorm,
  groupNorm,
  groupNormCall,
  joinRows,
  rearrange,
  rearrangement,
} from '../../ops/rearrange.js';
import type { Linear, Ops } from '../../ops/table.js';
import { type Combination, combine, run, sumRows } from '../../optim/kernels.js';
import { LearnedGrids } from './learned-grids.js';

/** Adds to the input's gradient, and to those of the layer's own parameters. A convolution's input is its patches. */
export type LayerBackward = (
  layer: Linear,
  input: Tensor,
  gradient: Tensor,
  inputGradient: Tensor,
  steps: StepOptions,
) => Promise<void>;

type Activation = (typeof ACTIVATIONS)[number];

export class Tape implements Ops {
  readonly #layerBackward: LayerBackward;
  readonly #gradients = new Map<ArrayBufferLike, Float32Array>();
  readonly #memory = new Buffers('cpu');
  #steps: (() => Promise<void>)[] = [];
  #taken = 0;

  constructor(layerBackward: LayerBackward) {
    this.#layerBackward = layerBackward;
  }

  /** In f32. It starts as zeros, and views of one memory share it. */
  gradientOf({ data, shape }: Tensor): Tensor {
    const { buffer, byteOffset, length, BYTES_PER_ELEMENT: size } = data;
    const all = this.#gradients.get(buffer) ?? new Float32Array(buffer.byteLength / size);
    this.#gradients.set(buffer, all);
    return Tensor.from(all.subarray(byteOffset / size, byteOffset / size + length), shape);
  }

  /** Takes the gradients back through all that has been recorded, and forgets it. */
  async backward(): Promise<void> {
    const steps = this.#steps;
    this.#steps = [];
    for (const step of steps.reverse()) await step();
    this.#taken = 0;
  }

  /** Zeroes every gradient, and forgets what has been recorded. */
  clear(): void {
    for (const gradient of this.#gradients.values()) gradient.fill(0);
    this.#steps = [];
    this.#taken = 0;
  }

  async forward(layer: Linear, input: Tensor, options: ForwardOptions & { out: Tensor }): Promise<Tensor> {
    const { activation = 'none', gate, residual, out, signal, timestep, nearestTimestep } = options;
    const steps = { timestep, nearestTimestep };
    const x = await this.#prologue(await this.#keep(input), options);
    const isPlain = activation === 'none' && !gate && !residual;
    const product = await forwardPrivately(layer, x, { ...steps, out: isPlain ? out : this.#fresh(out.shape), signal });
    this.#record(product, (gradient) => this.#backThroughLayer(layer, x, gradient, steps));
    if (isPlain) return out;
    if (!gate && !residual) return this.#activated(product, activation, out);
    const activated =
      activation === 'none' ? product : await this.#activated(product, activation, this.#fresh(out.shape));
    return this.#combine(activated, { factor: gate && (await this.#keep(gate)), base: residual }, out);
  }

  /** A whole sequence at once, so `past` is 0. */
  async attend(
    cache: KvCache,
    qkv: Tensor,
    past: number,
    scale: number,
    out: Tensor,
    signal?: AbortSignal,
  ): Promise<void> {
    const inputs = [await this.#keep(qkv)];
    await cache.attend(qkv, past, scale, out, signal);
    this.#recordAttention(inputs, out, 1, cache.shape.heads, scale, true);
  }

  async attendFully(
    qkv: readonly [Tensor, Tensor, Tensor],
    heads: number,
    out: Tensor,
    signal?: AbortSignal,
    codes?: SiteCodes,
  ): Promise<void> {
    const inputs = [await this.#keep(qkv[0]), await this.#keep(qkv[1]), await this.#keep(qkv[2])];
    const [sequences = 0, , width = 0] = out.shape;
    await attendFully(qkv, heads, out, signal, codes);
    // Dynamic ranges clip nothing, so their gradient is that of attention in float.
    if (!codes?.site.factors)
      return this.#recordAttention(inputs, out, sequences, heads, (width / heads) ** -0.5, false);
    const learned = new LearnedGrids(codes, this.gradientOf(codes.site.factors));
    const rounded: Tensor[] = [];
    for (const [operand, input] of inputs.entries()) {
      const own = await learned.round(operand, input, this.#fresh(input.shape));
      rounded.push(own);
      this.#record(own, async (gradient) => {
        await learned.backward(operand, input, gradient);
        await sumRows(gradient, undefined, this.gradientOf(input));
      });
    }
    this.#recordAttention(rounded, out, sequences, heads, (width / heads) ** -0.5, false, learned);
  }

  async groupNorm(input: Tensor, norm: GroupNorm, out: Tensor): Promise<Tensor> {
    const { groups, epsilon, activation = 'none', added, weight, bias, scale, shift } = norm;
    const x = await this.#combine(input, { base: added && (await this.#keep(added)) }, this.#fresh(input.shape));
    const plain = await groupNorm(x, { groups, epsilon }, this.#fresh(x.shape));
    this.#record(plain, ({ data }) =>
      run(data.length, (addon) =>
        addon.groupNormBackwardJob(...groupNormCall(x, { groups, epsilon }, this.gradientOf(x)), data as Float32Array),
      ),
    );
    const scaled = await this.#scaled(plain, { weight, bias }, { scale, shift });
    return activation === 'none' ? this.#combine(scaled, {}, out) : this.#activated(scaled, activation, out);
  }

  joinRows(parts: readonly Tensor[], out: Tensor, signal?: AbortSignal): Promise<Tensor> {
    this.#record(out, async (gradient) => {
      let first = 0;
      for (const part of parts) {
        const [width, rest] = [part.shape.at(-1) as number, viewOf(gradient, first, [gradient.data.length - first])];
        const own = await rearrange(
          rest,
          [
            [rowCount(part), out.shape.at(-1) as number],
            [width, 1],
          ],
          this.#memory.take('part', part.shape),
        );
        await sumRows(own, undefined, this.gradientOf(part));
        first += width;
      }
    });
    return joinRows(parts, out, signal);
  }

  async activate(values: Tensor, activation: Activation): Promise<void> {
    await this.#activated(await this.#keep(values), activation, values);
  }

  async rearrange(source: Tensor, axes: readonly Axis[], out: Tensor, signal?: AbortSignal): Promise<Tensor> {
    this.#record(out, (gradient) =>
      run(gradient.data.length, (addon) =>
        addon.rearrangementBackwardJob(...rearrangement(this.gradientOf(source), axes, gradient)),
      ),
    );
    return rearrange(source, axes, out, signal);
  }

  /** Valid until the backward pass ends. */
  #fresh(shape: readonly number[]): Tensor {
    return this.#memory.take(String(this.#taken++), shape);
  }

  #record(out: Tensor, step: (gradient: Tensor) => Promise<void>): void {
    this.#steps.push(async () => {
      const gradient = this.gradientOf(out);
      await step(gradient);
      gradient.data.fill(0);
    });
  }

  async #backThroughLayer(layer: Linear, x: Tensor, gradient: Tensor, steps: StepOptions): Promise<void> {
    const window = x.shape.length === 4 ? windowOf(layer.attributes) : undefined;
    const words = window && patchesOf(window, x.shape).words;
    if (!words) return this.#layerBackward(layer, x, gradient, this.gradientOf(x), steps);
    const patches = await gatherPatches(window, x, (shape) => this.#memory.take('patches', shape));
    const slopes = this.#memory.take('slopes', patches.shape);
    slopes.data.fill(0);
    await this.#layerBackward(layer, patches, gradient, slopes, steps);
    await run(slopes.data.length, (addon) => addon.scatterPatchesJob(this.gradientOf(x), patchPrologue(words), slopes));
  }

  #keep(tensor: Tensor): Promise<Tensor> {
    return this.#combine(tensor, {}, this.#fresh(tensor.shape));
  }

  /** The values and the factor must stay as they are. The base need not, and may be `out`. */
  async #combine(values: Tensor, { factor, offset, base }: Combination, out: Tensor): Promise<Tensor> {
    await combine(values, { factor, offset, base }, out);
    const isInPlace = base?.data.buffer === out.data.buffer && base.data.byteOffset === out.data.byteOffset;
    const step = async (gradient: Tensor): Promise<void> => {
      const sum = this.gradientOf(values);
      await combine(gradient, { factor, offset, base: sum }, sum);
      if (factor) await sumRows(gradient, values, this.gradientOf(factor));
      if (base && !isInPlace) await sumRows(gradient, undefined, this.gradientOf(base));
    };
    if (isInPlace) this.#steps.push(() => step(this.gradientOf(out)));
    else this.#record(out, step);
    return out;
  }

  async #activated(input: Tensor, activation: Activation, out: Tensor): Promise<Tensor> {
    await combine(input, {}, out);
    await activate(out, activation);
    this.#record(out, async (gradient) => {
      await run(input.data.length, (addon) =>
        addon.activationBackwardJob(ACTIVATIONS.indexOf(activation), input, gradient),
      );
      await sumRows(gradient, undefined, this.gradientOf(input));
    });
    return out;
  }

  async #normalised(input: Tensor, { kind, epsilon }: Norm): Promise<Tensor> {
    const out = this.#fresh(input.shape);
    const prologue = prologueOf({ norm: { kind, epsilon } }, input.shape);
    const [norm, ownEpsilon] = prologue as [number, number];
    await run(out.data.length, (addon) => addon.prologueJob(input, prologue, out.data));
    this.#record(out, (gradient) =>
      run(out.data.length, (addon) => addon.normBackwardJob(norm, ownEpsilon, input, gradient, this.gradientOf(input))),
    );
    return out;
  }

  async #prologue(input: Tensor, { norm, modulation }: InputOptions): Promise<Tensor> {
    return this.#scaled(norm ? await this.#normalised(input, norm) : input, norm, modulation);
  }

  async #scaled(input: Tensor, norm: Norm | undefined, modulation: Modulation | undefined): Promise<Tensor> {
    let x = input;
    for (const [factor, base, offset] of [
      [norm?.weight, norm?.bias, undefined],
      [modulation?.scale, modulation?.shift, 1],
    ] as const) {
      if (!factor && !base) continue;
      const parts = { factor: factor && (await this.#keep(factor)), base: base && (await this.#keep(base)), offset };
      x = await this.#combine(x, parts, this.#fresh(x.shape));
    }
    return x;
  }

  #recordAttention(
    inputs: Tensor[],
    out: Tensor,
    sequences: number,
    heads: number,
    scale: number,
    causal: boolean,
    learned?: LearnedGrids,
  ): void {
    this.#record(out, async (gradient) => {
      const gradients = inputs.map((input) => this.gradientOf(input));
      const slopes = learned && new Float32Array(2 * sequences * heads);
      await run((out.data.length * rowCount(out)) / sequences / 4, (addon) =>
        addon.attendBackwardJob(
          inputs,
          gradients,
          gradient,
          sequences,
          heads,
          scale,
          causal,
          learned?.gridsFor(SHARES),
          slopes,
        ),
      );
      if (slopes) learned.addSlopes(SHARES, slopes);
    });
  }
}
