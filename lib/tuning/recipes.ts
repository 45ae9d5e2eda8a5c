/** What sets each recipe apart, besides its presets. */

export const RECIPES = [
  'pv-tuning',
  'blockwise',
  'distill',
  'robuq',
  'dilatequant',
  'q-dm',
  'adaround',
  'gradient-aligned',
  'aquatic-diff',
  'aec-svq',
] as const;
export type Recipe = (typeof RECIPES)[number];

interface Traits {
  byBlock?: boolean;
  /** It starts from the float weights, so every layer must have scalar codes in an orthogonal basis, and no branch. */
  fromFloat?: boolean;
  /** It trains the layers' transforms before any weight is coded, so it needs the float model. */
  learnsTransforms?: boolean;
  /** Some layer must have one of these. */
  methods?: readonly string[];
  /** How it quantizes unless another method is named. The last two are for quantized activations in a diffusion model. */
  quantize?: { method: string } & Record<string, unknown>;
  activationRanges?: string;
  attentionRanges?: string;
}

const ROUNDING: Traits = {
  byBlock: true,
  fromFloat: true,
  quantize: { method: 'rtn', activationBits: 8, symmetric: false, clip: true },
  activationRanges: 'per-step',
};

export const TRAITS: Record<Recipe, Traits> = {
  'pv-tuning': {},
  blockwise: { byBlock: true },
  distill: {},
  robuq: { methods: ['robuq'], quantize: { method: 'robuq' } },
  dilatequant: {
    byBlock: true,
    fromFloat: true,
    quantize: { method: 'dilatequant' },
    activationRanges: 'per-step',
    attentionRanges: 'per-step',
  },
  'q-dm': {
    fromFloat: true,
    quantize: { method: 'rtn', clip: true },
    activationRanges: 'static',
    attentionRanges: 'standardised',
  },
  adaround: ROUNDING,
  'gradient-aligned': ROUNDING,
  'aquatic-diff': { methods: ['aquatic-diff', 'aqlm'], quantize: { method: 'aquatic-diff' } },
  'aec-svq': { learnsTransforms: true, methods: ['aec-svq'], quantize: { method: 'aec-svq' } },
};

export const FROM_FLOAT_METHODS = ['rtn', 'gptq', 'orbitquant', 'permuquant', 'dilatequant'];

/** The user's options for quantizing, over the recipe's own. */
export function quantizingFor(recipe: Recipe, given: object, isDiffusion: boolean): { method: string } {
  const { quantize = { method: 'orbitquant' }, activationRanges, attentionRanges } = TRAITS[recipe];
  const defined = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
  if ((defined.method ?? quantize.method) !== quantize.method) return defined as { method: string };
  const options: { method: string } & Record<string, unknown> = { ...quantize, ...defined };
  const { activationBits = 4, attentionBits = activationBits } = options;
  if (!isDiffusion || !activationRanges) return options;
  return {
    activationRanges: activationBits === 16 ? 'dynamic' : activationRanges,
    ...(attentionRanges && attentionBits !== 16 && { attentionBits, attentionRanges }),
    ...options,
  } as typeof quantize;
}
