/** A layer's weights with other activations, for the sampling steps that want them. Each is packed once, on first use. */
import type { ActivationAttributes, Description } from '../core/description.js';
import type { LayerHandle } from '../core/native.js';
import { PackedLayer } from './packed-layer.js';

type Coding = Pick<ActivationAttributes, 'activationFormat' | 'activationBits'>;

// By handle, since a change of adapters gives the layer a new one.
const variants = new WeakMap<LayerHandle, Map<string, PackedLayer>>();

function recoded(description: Description, coding: Coding): Description {
  const { activationNorm: _norm, unbiased: _unbiased, ...attributes } = description.attributes;
  const {
    activation_levels: _levels,
    activation_step: _step,
    timesteps: _timesteps,
    step_scales: _scales,
    step_zeros: _zeros,
    ...tensors
  } = description.tensors;
  return { attributes: { ...attributes, ...coding }, tensors };
}

export async function withCoding(layer: PackedLayer, coding: Coding, signal?: AbortSignal): Promise<PackedLayer> {
  const keyOf = ({ activationFormat, activationBits }: Coding): string => `${activationFormat} ${activationBits}`;
  if (keyOf(coding) === keyOf(layer.attributes)) return layer;
  const known = variants.get(layer.handle) ?? new Map<string, PackedLayer>();
  variants.set(layer.handle, known);
  const variant =
    known.get(keyOf(coding)) ??
    (await PackedLayer.pack(recoded(await layer.describe(signal), coding), signal, layer.device));
  known.set(keyOf(coding), variant);
  return variant;
}

/** At the layer's own width, the layer. At any other, integers on each token's or group's own range. */
export async function withActivationBits(
  layer: PackedLayer,
  activationBits: number,
  signal?: AbortSignal,
): Promise<PackedLayer> {
  const { activationFormat: own, activationBits: ownBits, weightFormat = 'int' } = layer.attributes;
  if (activationBits === ownBits) return layer;
  const keepsFormat = weightFormat === 'int' && (own === 'int-zero-point' || own === 'int-unsigned');
  const activationFormat = activationBits === 16 ? 'float' : keepsFormat ? own : 'int';
  return withCoding(layer, { activationFormat, activationBits }, signal);
}

export function disposeVariants(handle: LayerHandle): void {
  for (const variant of variants.get(handle)?.values() ?? []) variant.dispose();
  variants.delete(handle);
}
