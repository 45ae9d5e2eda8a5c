/**
 * Reverse-mode differentiation of a model's own code, which reuses its buffers and writes in place. So a gradient
 * belongs to memory and not to a value: the backward step of a write takes the gradient there and leaves zeros, for
 * whatever was there before. Each operation works on copies of what it reads.
 */
import { Buffers } from '../../core/buffers.js';
import { unsupported } from '../../core/errors.js';
import { Tensor, viewOf } from '../../core/tensor.js';
import type { Linear } from '../../layers/linear.js';
import { attention } from '../../ops/attention.js';
import { PROBABILITIES } from '../../ops/attention-site.js';
import { type Columns, columnsOf } from '../../ops/columns.js';
import { ALL_ACTIVATIONS, type AnyActivation } from '../../ops/elementwise.js';
import { forwardPrivately } from '../../ops/linear/forward-options.js';
import { type InputOptions, type Modulation, type Norm, prologueOf } from '../../ops/linear/input-options.js';
import type { StepOptions } from '../../ops/linear/step-ranges.js';
import type { Target } from '../../ops/linear/targets.js';
import { gatherPatches, patchesOf, patchPrologue, windowOf } from '../../ops/linear/window.js';
import { rowCount } from '../../ops/matrices.js';
import { groupNorm } from '../../ops/norms.js';
import { copyView, rearrange } from '../../ops/rearrange.js';
import { type ArgumentsOf, eagerOps, type Ops } from '../../ops/table.js';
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

const EAGER = eagerOps();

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

  async linear({ targets, input, options = {} }: ArgumentsOf<'linear'>): Promise<void> {
    for (const target of targets) await this.#layer(target as Target<Linear>, input, options);
  }

  async attention(args: ArgumentsOf<'attention'>): Promise<void> {
    const { codes, cache, spans, out } = args;
    if (cache || spans || !(out instanceof Tensor))
      throw unsupported('a backward pass through a cache, spans or columns');
    // The three may be columns of one tensor.
    const kept = new Map<Tensor, Tensor>();
    const operands: Columns[] = [];
    for (const { of, ...columns } of [args.queries, args.keys, args.values].map(columnsOf)) {
      if (!kept.has(of)) kept.set(of, await this.#keep(of));
      operands.push({ ...columns, of: kept.get(of) as Tensor });
    }
    await EAGER.attention(args);
    // Dynamic ranges clip nothing, so their gradient is that of attention in float.
    const learned = codes?.site.factors && new LearnedGrids(codes, this.gradientOf(codes.site.factors));
    if (learned)
      for (const [index, operand] of operands.entries()) operand.of = await this.#rounded(learned, index, operand.of);

    const [queries, keys, values] = operands as [Columns, Columns, Columns];
    const [sequences = 0, , width = 0] = out.shape;
    this.#record(out, async (gradient) => {
      const { call } = attention({ ...args, queries, keys, values, codes: undefined, out: gradient });
      const gradients = operands.map(({ of }) => this.gradientOf(of).data as Float32Array);
      const slopes = learned && new Float32Array((2 * sequences * width) / args.headWidth);
      await run((out.data.length * (keys.of.shape[1] as number)) / 4, (addon) =>
        addon.attentionBackwardJob(...call, gradients, learned?.gridsFor(PROBABILITIES), slopes),
      );
      if (slopes) learned.addSlopes(PROBABILITIES, slopes);
    });
  }

  /** Shows `visit` the gradient of what `values` holds now, when the backward pass has it. */
  watch(values: Tensor, visit: (gradient: Tensor) => void): void {
    this.#steps.push(async () => visit(this.gradientOf(values)));
  }

  async rope(args: ArgumentsOf<'rope'>): Promise<void> {
    await EAGER.rope(args);
    this.#steps.push(() => EAGER.rope({ ...args, values: this.gradientOf(args.values), inverse: !args.inverse }));
  }

  async rowNorm({ input, norm, out }: ArgumentsOf<'rowNorm'>): Promise<void> {
    await this.#combine(await this.#prologue(await this.#keep(input), { norm }), {}, out);
  }

  async groupNorm(args: ArgumentsOf<'groupNorm'>): Promise<void> {
    const { input, groups, epsilon, activation = 'none', added, weight, bias, scale, shift, out } = args;
    const x = await this.#combine(input, { base: added && (await this.#keep(added)) }, this.#fresh(input.shape));
    const plain = this.#fresh(x.shape);
    await EAGER.groupNorm({ input: x, groups, epsilon, out: plain });
    this.#record(plain, ({ data }) => {
      const { call } = groupNorm({ input: x, groups, epsilon, out: this.gradientOf(x) });
      return run(data.length, (addon) => addon.groupNormBackwardJob(...call, data as Float32Array));
    });
    const scaled = await this.#scaled(plain, { weight, bias }, { scale, shift });
    await (activation === 'none' ? this.#combine(scaled, {}, out) : this.#activated(scaled, activation, out));
  }

  async elementwise({ input, activation = 'none', factor, addend, out }: ArgumentsOf<'elementwise'>): Promise<void> {
    if (!(input instanceof Tensor && out instanceof Tensor && (factor === undefined || factor instanceof Tensor)))
      throw unsupported('a backward pass through columns of a tensor');
    await this.#epilogue(await this.#keep(input), { activation, gate: factor, residual: addend, out });
  }

  joinRows({ parts, out }: ArgumentsOf<'joinRows'>): Promise<void> {
    this.#record(out, async (gradient) => {
      let first = 0;
      for (const part of parts) {
        const width = part.shape.at(-1) as number;
        const rest = viewOf(gradient, first, [gradient.data.length - first]);
        const axes = [
          [rowCount(part), out.shape.at(-1) as number],
          [width, 1],
        ] as const;
        await sumRows(
          await copyView(rest, axes, this.#memory.take('part', part.shape)),
          undefined,
          this.gradientOf(part),
        );
        first += width;
      }
    });
    return EAGER.joinRows({ parts, out });
  }

  rearrange(args: ArgumentsOf<'rearrange'>): Promise<void> {
    this.#record(args.out, (gradient) => {
      const { call } = rearrange({ ...args, source: this.gradientOf(args.source), out: gradient });
      return run(gradient.data.length, (addon) => addon.rearrangementBackwardJob(...call));
    });
    return EAGER.rearrange(args);
  }

  /** Tables are not trained, so the gradient of their rows ends here. */
  lookup(args: ArgumentsOf<'lookup'>): Promise<void> {
    if (!args.adds) this.#record(args.out, async () => {});
    return EAGER.lookup(args);
  }

  async tokenDraw(): Promise<void> {
    throw unsupported('a backward pass through a draw of tokens');
  }

  async #layer({ layer, ...output }: Target<Linear>, input: Tensor, options: InputOptions): Promise<void> {
    const { activation = 'none', gate, residual, out } = output;
    const steps = { timestep: options.timestep, nearestTimestep: options.nearestTimestep };
    const x = await this.#prologue(await this.#keep(input), options);
    const isPlain = activation === 'none' && !gate && !residual;
    const product = await forwardPrivately(layer, x, { ...steps, out: isPlain ? out : this.#fresh(out.shape) });
    this.#record(product, (gradient) => this.#backThroughLayer(layer, x, gradient, steps));
    if (!isPlain) await this.#epilogue(product, output);
  }

  /** out = residual + gate * activation(x), for an x that stays as it is. */
  async #epilogue(
    x: Tensor,
    { activation = 'none', gate, residual, out }: Omit<Target, 'layer' | 'activation'> & { activation?: AnyActivation },
  ): Promise<Tensor> {
    if (activation !== 'none' && !gate && !residual) return this.#activated(x, activation, out);
    const activated = activation === 'none' ? x : await this.#activated(x, activation, this.#fresh(out.shape));
    return this.#combine(activated, { factor: gate && (await this.#keep(gate)), base: residual }, out);
  }

  async #rounded(learned: LearnedGrids, operand: number, input: Tensor): Promise<Tensor> {
    const rounded = await learned.round(operand, input, this.#fresh(input.shape));
    this.#record(rounded, async (gradient) => {
      await learned.backward(operand, input, gradient);
      await sumRows(gradient, undefined, this.gradientOf(input));
    });
    return rounded;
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

  async #activated(input: Tensor, activation: AnyActivation, out: Tensor): Promise<Tensor> {
    await EAGER.elementwise({ input, activation, out });
    this.#record(out, async (gradient) => {
      await run(input.data.length, (addon) =>
        addon.activationBackwardJob(ALL_ACTIVATIONS.indexOf(activation), input, gradient),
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
}
