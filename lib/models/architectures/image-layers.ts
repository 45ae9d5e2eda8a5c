/** What diffusers' UNets and VAEs share. Images have their channels last, so that a pixel is a token. */
import { type Tensor, viewOf } from '../../core/tensor.js';
import { columnsOf, memoryOf, type Operand } from '../../ops/columns.js';
import type { GroupNormArguments } from '../../ops/norms.js';
import type { LayerRef, LayoutBuilder } from '../layout.js';
import type { Pass } from '../pass.js';

export const BIASED = { needsBias: true };

export type GroupNorm = (
  pass: Pass,
  input: Tensor,
  terms?: Pick<GroupNormArguments, 'added' | 'scale' | 'shift'>,
) => Promise<Tensor>;

export function groupNorm(
  layout: LayoutBuilder,
  name: string,
  channels: number,
  settings: Pick<GroupNormArguments, 'groups' | 'epsilon' | 'activation'>,
): GroupNorm {
  const affine = layout.layerNorm(name, channels, settings.epsilon, true);
  return async (pass, input, terms) => {
    const { weight, bias } = pass.norm(affine);
    const out = pass.take('normed', input.shape);
    await pass.ops.groupNorm({ ...settings, ...terms, input, weight, bias, out });
    return out;
  };
}

export function convolution(
  layout: LayoutBuilder,
  name: string,
  filters: number,
  channels: number,
  side = 3,
): LayerRef {
  return layout.convolution(name, [filters, channels, side, side], { padding: 'same' }, BIASED);
}

/** Attention among an image's pixels, added to it. With no groups it has no norm. */
export function imageAttention(
  layout: LayoutBuilder,
  name: string,
  channels: number,
  { headWidth, groups, epsilon }: { headWidth: number; groups: number; epsilon: number },
): (pass: Pass, x: Tensor, out: Tensor) => Promise<void> {
  // The older names are those of checkpoints from before diffusers 0.17.
  const square = (usual: string, older: string): LayerRef =>
    layout.linear(`${name}.${layout.has(`${name}.${older}`) ? older : usual}`, channels, channels, BIASED);
  const qkv = [square('to_q', 'query'), square('to_k', 'key'), square('to_v', 'value')] as const;
  const projection = square('to_out.0', 'proj_attn');
  const site = layout.attention(name, headWidth, true);
  const norm = groups > 0 ? groupNorm(layout, `${name}.group_norm`, channels, { groups, epsilon }) : undefined;
  const asTokens = (images: Tensor): Tensor => {
    const [count = 0, height = 0, width = 0] = images.shape;
    return viewOf(images, 0, [count, height * width, channels]);
  };

  return async (pass, x, out) => {
    const [queries, keys, values] = await pass.linears(qkv, asTokens(norm ? await norm(pass, x) : x));
    const mixed = await pass.attention(site, { queries, keys, values });
    await pass.linear(projection, mixed, { residual: asTokens(x), out: asTokens(out) });
  };
}

/** Repeats each pixel along both sides. */
export function doubled(pass: Pass, image: Operand, key: string): Promise<Tensor> {
  const { of, count } = columnsOf(image);
  const [, height = 0, width = 0, stride = 0] = of.shape;
  const axes = [
    [(of.shape[0] as number) * height, width * stride],
    [2, 0],
    [width, stride],
    [2, 0],
    [count, 1],
  ] as const;
  return pass.rearrange(memoryOf(image), axes, key, [of.shape[0] as number, 2 * height, 2 * width, count]);
}
