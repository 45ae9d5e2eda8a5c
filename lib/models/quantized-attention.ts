/** Chooses the attentions whose products are to run on integer codes, and makes the tensors that say so. */
import { unsupported } from '../core/errors.js';
import { Tensor } from '../core/tensor.js';
import type { Operand } from '../ops/attention.js';
import { type AttentionSite, SITE_PARTS, siteTensorName } from '../ops/attention-site.js';
import { type AttentionCoding, measureRanges, type Qkv } from '../quantize/attention-ranges.js';
import type { AttentionRef, Layout } from './layout.js';

export class QuantizedAttention {
  /** By their names in a checkpoint. */
  readonly tensors = new Map<string, Tensor>();
  readonly #coding: AttentionCoding;
  readonly #unmeasured = new Set<AttentionRef>();

  /** An attention is quantized if any of its layers is. */
  constructor(layout: Layout, chosen: readonly { name: string }[], coding: AttentionCoding) {
    this.#coding = coding;
    const attentions = layout.blocks.flatMap((block) => block.attentions).filter(({ isQuantizable }) => isQuantizable);
    if (attentions.length === 0) throw unsupported('attentionBits below 16, in a model whose attention is masked,');
    for (const attention of attentions) {
      if (!chosen.some(({ name }) => name.startsWith(`${attention.name}.`))) continue;
      this.#add(attention, { bits: Tensor.from([coding.bits]) });
      if (coding.kind !== 'dynamic') this.#unmeasured.add(attention);
    }
  }

  /** Whether some still need a run of the model. */
  get isWaiting(): boolean {
    return this.#unmeasured.size > 0;
  }

  /** `timesteps` are the samples'. */
  async measure(attention: AttentionRef, operands: readonly Operand[], timesteps: readonly number[]): Promise<void> {
    if (!this.#unmeasured.delete(attention)) return;
    const qkv = operands as Qkv;
    const heads = (qkv[0].shape[2] as number) / attention.headWidth;
    this.#add(attention, await measureRanges(qkv, heads, timesteps, this.#coding.bits, this.#coding.kind));
  }

  #add({ name }: AttentionRef, site: Partial<AttentionSite>): void {
    for (const part of SITE_PARTS) if (site[part]) this.tensors.set(siteTensorName(name, part), site[part]);
  }
}
