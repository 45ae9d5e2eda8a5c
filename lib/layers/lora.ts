/** LoRA adapters ride on a layer's low-rank branch, so nothing is requantized. */
import { type Branch, branchOf, type Features, type StoredTensor, vector } from '../core/description.js';
import { DqError, show } from '../core/errors.js';
import { finiteNumber } from '../core/options.js';
import { sumOf } from '../core/sum.js';
import { checkFinite, checkTensor, emptyTensor, floatsOf, snapshot, type Tensor } from '../core/tensor.js';
import type { Linear } from './linear.js';

/** The layer gains `scale * alpha / rank * up * down`. */
export interface LoraFactors {
  /** [rank, inFeatures]: PEFT's lora_A. */
  down: Tensor;
  /** [outFeatures, rank]: PEFT's lora_B. */
  up: Tensor;
  /** Default: the rank. */
  alpha?: number;
}

/** One adapter, on one layer or many. Changes apply to the calls that follow them. */
export interface Lora {
  readonly scale: number;
  setScale(scale: number): void;
  /** The layers are then as they were without it, bit for bit. */
  remove(): void;
}

/** Checked factors that no user code can reach. */
export interface Update {
  readonly layer: Linear;
  /** The rank may be 0. */
  readonly down: Tensor;
  readonly up: Tensor;
  /** alpha / rank */
  readonly strength: number;
  /** What it adds to the bias at a scale of 1. */
  readonly bias?: Float32Array;
}

/** In the order of attachment, each with its adapter's scale. */
const attached = new WeakMap<Linear, Map<Update, number>>();

export function checkFactors(
  { down, up, alpha }: LoraFactors,
  { inFeatures, outFeatures }: Features,
): Omit<Update, 'layer'> {
  const [rank = 0] = checkTensor('down', down).shape;
  const expected = [rank, inFeatures, outFeatures, rank];
  if (
    rank === 0 ||
    down.shape.length !== 2 ||
    [...down.shape, ...checkTensor('up', up).shape].join() !== expected.join()
  ) {
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `a LoRA's down and up must have shapes [rank, ${inFeatures}] and [${outFeatures}, rank], got ${show(down.shape)} and ${show(up.shape)}`,
    );
  }
  checkFinite('down', down.toFloat32Array());
  checkFinite('up', up.toFloat32Array());
  return {
    down: snapshot(down),
    up: snapshot(up),
    strength: alpha === undefined ? 1 : finiteNumber('alpha', alpha) / rank,
  };
}

/** The layer's own factors and its adapters', side by side, with the scales folded into `down`. */
function joinFactors(layer: Linear): Branch {
  const { down: ownDown, up: ownUp } = layer.ownBranch.tensors;
  const added = [...(attached.get(layer) ?? [])]
    .map(([{ down, up, strength }, scale]) => ({ down, up, factor: strength * scale }))
    .filter(({ down, factor }) => factor !== 0 && down.data.length > 0);
  if (added.length === 0) return layer.ownBranch;

  const parts = [...(ownDown && ownUp ? [{ down: ownDown, up: ownUp, factor: 1 }] : []), ...added];
  const { inFeatures, outFeatures } = layer.attributes;
  const rank = parts.reduce((total, part) => total + (part.down.shape[0] as number), 0);
  const down = emptyTensor([rank, inFeatures], 'f32');
  const up = emptyTensor([outFeatures, rank], 'f32');
  let first = 0;
  for (const part of parts) {
    const count = part.down.shape[0] as number;
    const scaled = floatsOf(part.down).map((value) => value * part.factor);
    down.data.set(checkFinite('scale * down', scaled), first * inFeatures);
    const rows = floatsOf(part.up);
    for (let row = 0; row < outFeatures; row++)
      up.data.set(rows.subarray(row * count, (row + 1) * count), row * rank + first);
    first += count;
  }
  return branchOf(down, up);
}

/** Undefined if no adapter changes the layer's own. */
function joinBiases(layer: Linear): StoredTensor | undefined {
  const added = [...(attached.get(layer) ?? [])].filter(([{ bias }, scale]) => bias && scale !== 0);
  if (added.length === 0) return undefined;
  const own = layer.ownBias && floatsOf(layer.ownBias as Tensor);
  const sumAt = (row: number): number => sumOf(added, ([{ bias }, scale]) => scale * (bias?.[row] as number));
  const sums = Float32Array.from({ length: layer.attributes.outFeatures }, (_, row) => (own?.[row] ?? 0) + sumAt(row));
  return vector('f32', checkFinite('scale * bias', sums));
}

/** An undefined scale takes the updates off. */
function applyScale(updates: readonly Update[], scale: number | undefined): void {
  for (const update of updates) {
    const scales = attached.get(update.layer) ?? new Map<Update, number>();
    attached.set(update.layer, scales);
    if (scale === undefined) scales.delete(update);
    else scales.set(update, scale);
  }
  for (const layer of new Set(updates.map((update) => update.layer))) {
    if (!layer.disposed) layer.useBranch(joinFactors(layer), joinBiases(layer));
  }
}

/** If any layer refuses, none is changed. */
export function attachUpdates(given: readonly Update[], firstScale: number): Lora {
  let updates: readonly Update[] | undefined = given;
  let current: number | undefined;
  const lora: Lora = {
    get scale() {
      return current as number;
    },
    setScale(scale) {
      if (updates === undefined) throw new DqError('DQ_DISPOSED', 'the LoRA was removed');
      finiteNumber('scale', scale);
      try {
        applyScale(updates, scale);
      } catch (error) {
        applyScale(updates, current);
        throw error;
      }
      current = scale;
    },
    remove() {
      applyScale(updates ?? [], undefined);
      updates = undefined;
    },
  };
  lora.setScale(firstScale);
  return lora;
}
