/** The tensors that go with a weight. */
import type { TensorInfo } from '../containers/safetensors-header.js';

/** As compressed-tensors, DeepSeek, ComfyUI, Mistral and DeepSeek's own inference code name what FP8 codes are multiplied by. */
export const FP8_SCALES = ['weight_scale', 'weight_scale_inv', 'scale_weight', 'qscale_weight', 'scale'];
/** A stack of experts has no ".weight" for the roles to replace, so they follow its name. */
const STACK_SCALES = ['scale', 'scale_inv', 'weight_scale', 'weight_scale_inv'];

export interface Companions<Stored> {
  /** The layer's. */
  name: string;
  bias: Stored | undefined;
  /** What an FP8 weight is multiplied by. */
  scale: Stored | undefined;
}

export function companionsOf<Stored extends TensorInfo>(
  tensors: ReadonlyMap<string, Stored>,
  weight: Stored,
): Companions<Stored> {
  const [, name = weight.name, separator] = /^(.+)([._])weight$/s.exec(weight.name) ?? [];
  const prefix = separator ? name + separator : name === 'weight' ? '' : `${name}_`;
  const scales = separator || name === 'weight' ? FP8_SCALES : STACK_SCALES;
  const scale = weight.dtype.startsWith('F8')
    ? scales.map((role) => tensors.get(prefix + role)).find(Boolean)
    : undefined;
  return { name, bias: tensors.get(`${prefix}bias`), scale };
}

/** Whether it holds scales, and so is no weight whatever its shape. */
export function isScale(tensors: ReadonlyMap<string, TensorInfo>, { name }: TensorInfo): boolean {
  const owner = /^(.+?)(_scale(_inv)?|\.scale)$/s.exec(name)?.[1];
  return (
    /(weight_scale(_inv)?|scale_weight)$/.test(name) ||
    (owner !== undefined && [owner, `${owner}.weight`].some((weight) => tensors.get(weight)?.dtype.startsWith('F8')))
  );
}
