/** Chooses the attentions whose products are to run on integer codes, and makes the tensors that say so. */
import { bareName } from '../checkpoint/names.js';
import { unsupported } from '../core/errors.js';
import { Tensor } from '../core/tensor.js';
import { type AttentionSite, integerMarkOf, SITE_PARTS, siteTensorName } from '../ops/attention-site.js';
import type { Operand } from '../ops/columns.js';
import { type AttentionCoding, isCalibrated, measureRanges, type Qkv } from '../quantize/attention-ranges.js';
import type { Recipe } from '../quantize/reports.js';
import type { AttentionRef, Layout } from './layout.js';

export function attentionsOf(layout: Layout): AttentionRef[] {
  return layout.blocks.flatMap((block) => block.attentions);
}

export function holdsAny(attention: { name: string }, layers: readonly { name: string }[]): boolean {
  return layers.some(({ name }) => name.startsWith(`${attention.name}.`));
}

export class QuantizedAttention {
  /** By their names in a checkpoint. */
  readonly tensors = new Map<string, Tensor>();
  readonly #coding: AttentionCoding | undefined;
  readonly #unmeasured = new Set<AttentionRef>();

  /** With a coding, an attention is quantized if any of its layers is. Without one, the recipe names them. */
  constructor(layout: Layout, chosen: readonly { name: string }[], coding?: AttentionCoding, recipe?: Recipe) {
    this.#coding = coding;
    const attentions = attentionsOf(layout);
    if (coding === undefined) {
      const names = new Set(recipe?.integerAttention?.map(bareName));
      for (const attention of attentions) if (names.has(bareName(attention.name))) this.#mark(attention);
      return;
    }
    const isMasked = attentions.some(({ isQuantizable }) => !isQuantizable);
    if (isMasked && (coding.bits !== 8 || isCalibrated(coding)))
      throw unsupported('attentionBits below 8 or static attentionRanges, in a model whose attention is masked,');
    for (const attention of attentions) {
      if (!holdsAny(attention, chosen)) continue;
      if (isMasked || coding.kind === 'tiles') this.#mark(attention);
      else this.#add(attention, { bits: Tensor.from([coding.bits]) });
      if (isCalibrated(coding)) this.#unmeasured.add(attention);
    }
  }

  /** Whether some still need a run of the model. */
  get isWaiting(): boolean {
    return this.#unmeasured.size > 0;
  }

  /** `timesteps` are the samples'. */
  async measure(attention: AttentionRef, operands: readonly Operand[], timesteps: readonly number[]): Promise<void> {
    if (!this.#coding || !this.#unmeasured.delete(attention)) return;
    const qkv = operands as Qkv;
    const heads = (qkv[0].shape[2] as number) / attention.headWidth;
    this.#add(attention, await measureRanges(qkv, heads, timesteps, this.#coding.bits, this.#coding.kind));
  }

  #mark({ name }: AttentionRef): void {
    this.tensors.set(integerMarkOf(name), Tensor.from([8]));
  }

  #add({ name }: AttentionRef, site: Partial<AttentionSite>): void {
    for (const part of SITE_PARTS) if (site[part]) this.tensors.set(siteTensorName(name, part), site[part]);
  }
}
