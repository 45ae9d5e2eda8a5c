/** A model's layers and tensors by name. An architecture declares them, and each is checked against the file's header. */
import type { TensorInfo } from '../checkpoint/containers/safetensors-header.js';
import { featuresOf } from '../checkpoint/sources/weight-reader.js';
import type { Features, Window } from '../core/description.js';
import { elementCount } from '../core/dtype.js';
import { corrupt, DqError, show } from '../core/errors.js';
import type { Tensor } from '../core/tensor.js';
import { integerMarkOf, OPERANDS, type SITE_PARTS, siteTensorName } from '../ops/attention-site.js';
import type { Norm } from '../ops/linear/input-options.js';
import { checkWindow, type WindowOptions, windowOf } from '../ops/linear/window.js';
import type { Treatment } from '../quantize/layer-rules.js';
import { type KnownLayer, usesConv1d } from '../quantize/plan.js';

/** An extent that is undefined may be anything but 0. */
type Shape = readonly (number | undefined)[];

export interface LayerRef extends Features, KnownLayer {
  readonly name: string;
  /** Of its float weight in a file that we write. */
  readonly savedShape: readonly number[];
  /** Whether that is [inFeatures, outFeatures]. `transposed` says the same of the file in hand. */
  readonly savedTransposed: boolean;
  /** Names the memory of its result, which the layers at one place in every block share. */
  readonly slot: string;
  /** The layer that stands in for it while the model has none of this name. */
  readonly tiedTo?: LayerRef;
  /** Set if this is a cheaper equivalent of the file's layer, which it is made from as it loads. Such a model cannot be saved. */
  readonly rewriting?: { stored: LayerRef; rewrite(weights: Weights): Weights };
}

/** The weight is [outFeatures, inFeatures]. */
export interface Weights {
  weight: Tensor;
  bias: Tensor | undefined;
}

export interface TensorRef {
  readonly name: string;
  /** It is widened to f32, whatever it is stored in. */
  readonly isF32?: boolean;
  /** It is read in f32 and in this shape, whichever axes of 1 its file gives it. */
  readonly shape?: readonly number[];
  /** Makes a constant, which no file holds. */
  readonly make?: () => Tensor;
}

export interface NormRef extends Pick<Norm, 'kind'> {
  readonly epsilon: number;
  readonly weight?: TensorRef;
  readonly bias?: TensorRef;
}

export interface AttentionRef {
  readonly name: string;
  readonly headWidth: number;
  /** Whether it can have codes other than those of integer flash attention. */
  readonly isQuantizable: boolean;
}

/** A block, or all that is outside the blocks. */
export interface LayoutPart {
  readonly layers: LayerRef[];
  /** Those that tuning trains. */
  readonly tensors: TensorRef[];
  readonly attentions: AttentionRef[];
}

export interface Layout {
  readonly blocks: readonly LayoutPart[];
  readonly outside: LayoutPart;
  readonly layers: ReadonlyMap<string, LayerRef>;
  readonly tensors: ReadonlyMap<string, TensorRef>;
}

export interface LinearForm {
  /** Default: `quantize` inside a block. Outside, a layer stays in float unless it is included. */
  treatment?: Treatment;
  /** The float weight is [inFeatures, outFeatures]. `conv1d` is that too, unless the file's shapes show otherwise. */
  transposed?: boolean | 'conv1d';
  /** By default a layer has a bias if the file has one. */
  needsBias?: boolean;
}

function expectShape(name: string, actual: readonly number[], expected: Shape): void {
  if (
    actual.length === expected.length &&
    actual.every((extent, axis) => extent > 0 && extent === (expected[axis] ?? extent))
  )
    return;
  throw new DqError(
    'DQ_SHAPE_MISMATCH',
    `${show(name)} has shape ${show(actual)}, expected [${expected.map((extent) => extent ?? 'any').join(', ')}]`,
  );
}

function emptyPart(): LayoutPart {
  return { layers: [], tensors: [], attentions: [] };
}

/** It throws at the first thing that the file lacks, so a config that claims a billion blocks costs nothing. */
export class LayoutBuilder implements Layout {
  readonly blocks: LayoutPart[] = [];
  readonly outside = emptyPart();
  readonly layers = new Map<string, LayerRef>();
  readonly tensors = new Map<string, TensorRef>();
  readonly #stored: ReadonlyMap<string, TensorInfo>;
  readonly #quantized: ReadonlyMap<string, { attributes: Features & Partial<Window> }>;
  readonly #usesConv1d: boolean;
  #part = this.outside;

  constructor(
    stored: ReadonlyMap<string, TensorInfo>,
    quantized: ReadonlyMap<string, { attributes: Features & Partial<Window> }> = new Map(),
  ) {
    this.#stored = stored;
    this.#quantized = quantized;
    this.#usesConv1d = usesConv1d(stored);
  }

  /** Whether the file has this layer or norm. */
  has(name: string): boolean {
    return this.#quantized.has(name) || this.#stored.has(`${name}.weight`);
  }

  /** Declares `count` blocks. A block is the unit of calibration and of tuning. */
  repeat<Block>(count: number, declare: (index: number) => Block): Block[] {
    const blocks: Block[] = [];
    while (blocks.length < count) {
      this.#part = emptyPart();
      this.blocks.push(this.#part);
      blocks.push(declare(blocks.length));
    }
    this.#part = this.outside;
    return blocks;
  }

  linear(
    name: string,
    outFeatures: number | undefined,
    inFeatures: number | undefined,
    form: LinearForm = {},
  ): LayerRef {
    return this.#layer(name, [outFeatures, inFeatures], form);
  }

  /** `shape` is [filters, channels, height, width]. With frames before the height, a pixel has those frames' channels side by side. */
  convolution(name: string, shape: readonly number[], options: WindowOptions, form: LinearForm = {}): LayerRef {
    return this.#layer(name, shape, form, checkWindow(shape.slice(-2), options));
  }

  /** A layer whose weight has more than two axes, which count as its inputs in the order in which they lie. */
  flattened(name: string, shape: readonly number[], form: LinearForm = {}): LayerRef {
    return this.#layer(name, shape, form);
  }

  /** Puts a cheaper equivalent in the place of a layer in float. A quantized one stays as it is. */
  rewritten(stored: LayerRef, form: Features & { window: Window }, rewrite: (weights: Weights) => Weights): LayerRef {
    if (this.#quantized.has(stored.name)) return stored;
    const layer = { ...stored, ...form, rewriting: { stored, rewrite } };
    this.layers.set(layer.name, layer);
    this.#part.layers[this.#part.layers.indexOf(stored)] = layer;
    return layer;
  }

  /** An embedding table and the output head. Each is the file's own if it has one, and either alone serves for both. */
  tied(tableName: string, headName: string, width?: number): [table: LayerRef, head: LayerRef] {
    const own = this.linear(this.has(tableName) || !this.has(headName) ? tableName : headName, undefined, width);
    const other = (name: string): LayerRef => {
      if (name === own.name) return own;
      if (this.has(name)) return this.linear(name, own.outFeatures, own.inFeatures);
      const alias = { ...own, name, tiedTo: own };
      this.layers.set(name, alias);
      return alias;
    };
    return [other(tableName), other(headName)];
  }

  /** A tensor that tuning trains. */
  tensor(name: string, shape: Shape, isF32 = false): TensorRef {
    const tensor = this.#tensor(name, shape, isF32);
    this.#part.tensors.push(tensor);
    return tensor;
  }

  /** A tensor for the operations that take only f32. Files differ in the axes of 1 that they give these. */
  floats(name: string, shape: readonly number[]): TensorRef {
    const stored = this.#stored.get(name)?.shape;
    const withoutOnes = (extents: readonly number[]): string => extents.filter((extent) => extent !== 1).join();
    this.#expect(name, stored && withoutOnes(stored) === withoutOnes(shape) ? stored : shape);
    const tensor = { name, shape };
    this.tensors.set(name, tensor);
    return tensor;
  }

  constant(name: string, make: () => Tensor): TensorRef {
    const tensor = { name, make };
    this.tensors.set(name, tensor);
    return tensor;
  }

  layerNorm(name: string, width: number, epsilon: number, isF32 = false): NormRef {
    return {
      epsilon,
      weight: this.tensor(`${name}.weight`, [width], isF32),
      bias: this.tensor(`${name}.bias`, [width], isF32),
    };
  }

  rmsNorm(name: string, width: number, epsilon: number): NormRef {
    return { kind: 'rms', epsilon, weight: this.tensor(`${name}.weight`, [width]) };
  }

  /** Its layers' names must start with `name`. Only one that takes no mask and no cache can have the papers' codes. */
  attention(name: string, headWidth: number, isQuantizable = false): AttentionRef {
    const attention = { name, headWidth, isQuantizable };
    this.#part.attentions.push(attention);
    if (this.#stored.has(integerMarkOf(name))) this.#tensor(integerMarkOf(name), [1], true);
    if (!isQuantizable) return attention;
    const rows = this.#stored.get(siteTensorName(name, 'timesteps'))?.shape[0] ?? 1;
    const shapes = { bits: [1], factors: [undefined, OPERANDS], ranges: [rows, OPERANDS, 3], timesteps: [undefined] };
    // Each of these needs all that are before it.
    const order = ['bits', 'factors', 'ranges', 'timesteps'] as const satisfies readonly (typeof SITE_PARTS)[number][];
    const last = order.findLastIndex((part) => this.#stored.has(siteTensorName(name, part)));
    for (const part of order.slice(0, last + 1)) this.#tensor(siteTensorName(name, part), shapes[part], true);
    return attention;
  }

  #expect(name: string, shape: Shape): TensorInfo {
    const stored = this.#stored.get(name);
    if (stored === undefined) throw corrupt(`tensor ${show(name)} is missing`);
    expectShape(name, stored.shape, shape);
    return stored;
  }

  #tensor(name: string, shape: Shape, isF32: boolean): TensorRef {
    this.#expect(name, shape);
    const tensor = { name, isF32 };
    this.tensors.set(name, tensor);
    return tensor;
  }

  #layer(name: string, shape: Shape, form: LinearForm, window?: Window): LayerRef {
    if (!this.has(name)) throw corrupt(`layer ${show(name)} is missing`);
    const transposed = form.transposed === 'conv1d' ? this.#usesConv1d : (form.transposed ?? false);
    const packed = this.#quantized.get(name)?.attributes;
    const [outFeatures, inFeatures] = packed
      ? [packed.outFeatures, packed.inFeatures]
      : featuresOf({ weight: this.#expect(`${name}.weight`, transposed ? shape.toReversed() : shape), transposed });
    if (packed) {
      const columns = shape.length === 2 ? shape[1] : elementCount(shape.slice(1) as number[]);
      expectShape(name, [outFeatures, inFeatures], [shape[0], columns]);
      if (JSON.stringify(windowOf(packed)) !== JSON.stringify(windowOf(window ?? {})))
        throw new DqError(
          'DQ_SHAPE_MISMATCH',
          `layer ${show(name)} has another kernel size, stride or padding than the config gives it`,
        );
    } else if (form.needsBias || this.#stored.has(`${name}.bias`)) {
      this.#expect(`${name}.bias`, [outFeatures]);
    }

    const isInBlock = this.#part !== this.outside;
    const savedTransposed = Boolean(form.transposed);
    const matrix = savedTransposed ? [inFeatures, outFeatures] : [outFeatures, inFeatures];
    const layer = {
      name,
      outFeatures,
      inFeatures,
      window,
      transposed,
      savedTransposed,
      savedShape: shape.length === 2 ? matrix : (shape as number[]),
      treatment: form.treatment ?? (isInBlock ? 'quantize' : undefined),
      slot: isInBlock ? `layer ${this.#part.layers.length}` : name,
    };
    this.layers.set(name, layer);
    this.#part.layers.push(layer);
    return layer;
  }
}
