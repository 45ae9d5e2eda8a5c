/** Apart from the code, so that the public types do not need Node's. */

/** How each layer of a model is quantized. docs/reference/file-format.md defines it. */
export interface Recipe {
  format: 'dq-kernels recipe';
  version: 1;
  /** Whether it follows from measurements, or from rules by role. */
  measured: boolean;
  /** The patterns that left layers out. */
  exclude: readonly string[];
  layers: readonly RecipeLayer[];
  /** The attentions that run in 8-bit integers. */
  integerAttention?: readonly string[];
}

export interface RecipeLayer {
  name: string;
  /** [outFeatures, inFeatures] */
  shape: readonly [number, number];
  method: 'orbitquant' | 'rtn' | 'float';
  /** A float layer has neither. */
  weightBits?: number;
  activationBits?: number;
}

/**
 * How far the model's output moves if one layer alone has 4-bit weights, or 4-bit activations: the KL divergence in nats for a
 * language model, 1 less the cosine for an encoder, and the relative squared error for a diffusion model.
 */
export interface Sensitivity {
  name: string;
  weights: number;
  activations: number;
}

/** Against the float model, on inputs that calibration never saw. A model has one of these. */
export interface Quality {
  klDivergence?: number;
  /** In dB. */
  psnr?: number;
  /** The mean over some texts, of their embeddings. */
  cosine?: number;
}

export interface QuantizeReport {
  /** Absent if a method or a width was given. */
  recipe?: Recipe;
  /** The worst first. Absent unless the layers were measured. */
  sensitivities?: Sensitivity[];
  /** Present if the recipe follows rules by role. */
  whyUnmeasured?: string;
  /** Absent for a model that does not run here. */
  quality?: Quality;
  warnings: string[];
}
