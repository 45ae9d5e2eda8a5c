/** The operations that a model is written in. They run it for inference, and a tape has the same ones for training. */

import type { Tensor } from '../core/tensor.js';
import type { FloatLinear } from '../layers/float-layer.js';
import type { PackedLayer } from '../layers/packed-layer.js';
import type { SiteCodes } from './attention-site.js';
import { type ForwardOptions, forwardPrivately } from './linear/forward-options.js';
import type { KvCache } from './logits.js';
import { activate, attendFully, groupNorm, joinRows, rearrange } from './rearrange.js';

export type Linear = FloatLinear | PackedLayer;

export interface Ops {
  forward(layer: Linear, input: Tensor, options: ForwardOptions & { out: Tensor }): Promise<Tensor>;
  attend(cache: KvCache, ...call: Parameters<KvCache['attend']>): Promise<void>;
  attendFully(
    qkv: readonly [Tensor, Tensor, Tensor],
    heads: number,
    out: Tensor,
    signal?: AbortSignal,
    codes?: SiteCodes,
  ): Promise<void>;
  groupNorm: typeof groupNorm;
  joinRows: typeof joinRows;
  activate: typeof activate;
  rearrange: typeof rearrange;
}

export const INFERENCE: Ops = {
  forward: forwardPrivately,
  attend: (cache, ...call) => cache.attend(...call),
  attendFully,
  groupNorm,
  joinRows,
  activate,
  rearrange,
};
