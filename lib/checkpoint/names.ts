/** How the names of layers and tensors are matched and sorted. */

/** A user's pattern: one or more whole dot-separated parts of a name, in which `*` matches anything. */
export function compilePattern(pattern: string): RegExp {
  const literals = pattern.replace(/^\.|\.$/g, '').split(/\*+/);
  return new RegExp(`(^|\\.)${literals.map((text) => text.replace(/[^\w]/g, '\\$&')).join('.*')}($|\\.)`, 's');
}

/**
 * Python's re.match for an expression from a file. Undefined unless it is sure to be quick: no group repeats, and little
 * else does.
 */
export function matchesFromStart(expression: string, name: string): boolean | undefined {
  const count = (pattern: RegExp): number => expression.match(pattern)?.length ?? 0;
  if (/\)[*+{]|\\\d/.test(expression) || count(/[*+{]/g) > 3 || count(/[?(]/g) > 8 || name.length > 256)
    return undefined;
  try {
    return new RegExp(`^(?:${expression})`).test(name);
  } catch {
    // Python's syntax has more than JavaScript's.
    return undefined;
  }
}

/** A layer's name as all tools agree on it: without the wrappers that they put in front, and with _ for a dot. kohya's names for FLUX's text encoders become diffusers'. */
export function bareName(layer: string): string {
  return layer
    .replace(
      /^((base_model|module|unet|diffusion_model|model|transformer)\.)+|^(lora_unet|lora_transformer|lycoris)_+/,
      '',
    )
    .replaceAll('.', '_')
    .replace(/^(lora_te1?|text_encoder)_(text_model_)?(?!\d)/, 'text_encoder_')
    .replace(/^lora_te3_/, 'text_encoder_2_');
}

/** Sorts blocks in numeric order, whatever order the shards keep them in. */
export function byName(a: { name: string }, b: { name: string }): number {
  const key = (name: string): string => name.replace(/\d+/g, (digits) => digits.padStart(10, '0'));
  return key(a.name) < key(b.name) ? -1 : 1;
}
