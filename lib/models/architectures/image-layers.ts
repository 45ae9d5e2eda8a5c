/** What diffusers' UNets and VAEs share. Images have their channels last, so that a pixel is a token. */
import { Tensor, viewOf } from '../../core/tensor.js';
import { checkWindow } from '../../ops/linear/window.js';
import type { GroupNormArguments } from '../../ops/norms.js';
import type { LayerRef, LayoutBuilder, Weights } from '../layout.js';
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
export function doubled(pass: Pass, images: Tensor, key: string): Promise<Tensor> {
  const [count = 0, height = 0, width = 0, channels = 0] = images.shape;
  const axes = [
    [count * height, width * channels],
    [2, 0],
    [width, channels],
    [2, 0],
    [channels, 1],
  ] as const;
  return pass.rearrange(images, axes, key, [count, 2 * height, 2 * width, channels]);
}

/** The filters for each of the four places in a doubled pixel. Taps that fall on one small pixel are added up. */
function filtersByPlace({ weight, bias }: Weights): Weights {
  const [filters = 0, length = 0] = weight.shape;
  const channels = length / 9;
  const from = weight.toFloat32Array();
  const to = new Float32Array(4 * filters * 4 * channels);
  const smallTap = (place: number, tap: number): number => (tap + 1 - place) >> 1;
  for (let row = 0; row < 4 * filters; row++) {
    const place = Math.floor(row / filters);
    for (let tap = 0; tap < 9; tap++) {
      const source = ((row % filters) * 9 + tap) * channels;
      const target =
        (4 * row + 2 * smallTap(place >> 1, Math.floor(tap / 3)) + smallTap(place & 1, tap % 3)) * channels;
      for (let at = 0; at < channels; at++) (to[target + at] as number) += from[source + at] as number;
    }
  }
  const biases = [...(bias as Tensor).toFloat32Array()];
  return {
    weight: Tensor.from(to, [4 * filters, 4 * channels]),
    bias: Tensor.from([biases, biases, biases, biases].flat()),
  };
}

/**
 * A 3x3 convolution of an image with its pixels doubled, for a model that is never trained. In float it runs as 2x2
 * convolutions of the small image, with four ninths of the multiplies. `key` names its scratch memory.
 */
export function upsampling(
  layout: LayoutBuilder,
  name: string,
  filters: number,
  channels: number,
): (pass: Pass, image: Tensor, key: string, out: Tensor) => Promise<unknown> {
  const form = { outFeatures: 4 * filters, inFeatures: 4 * channels, window: checkWindow([2, 2], { padding: 1 }) };
  const layer = layout.rewritten(convolution(layout, name, filters, channels), form, filtersByPlace);
  return async (pass, image, key, out) => {
    if (!layer.rewriting) return pass.linear(layer, await doubled(pass, image, key), { out });
    const [, height = 0, width = 0] = image.shape;
    const source = await pass.linear(layer, image, { out: pass.take(key, [1, height + 1, width + 1, 4 * filters]) });
    // The second place along an axis reads the window that starts one pixel later.
    const line = (width + 1) * 4 * filters;
    const axes = [
      [height, line],
      [2, line + 2 * filters],
      [width, 4 * filters],
      [2, 5 * filters],
      [filters, 1],
    ] as const;
    return pass.ops.rearrange({ source, axes, out });
  };
}
