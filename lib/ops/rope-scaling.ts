/** The ways to stretch a model's context, with transformers' meanings. */
export type RopeScaling =
  | { type: 'linear'; factor: number }
  | {
      type: 'llama3';
      factor: number;
      /** The context that the model was first trained on. */
      originalContextLength: number;
      /** Default 1. */
      lowFrequencyFactor?: number;
      /** Default 4. */
      highFrequencyFactor?: number;
    }
  | {
      type: 'yarn';
      factor: number;
      originalContextLength: number;
      /** Default 32. */
      betaFast?: number;
      /** Default 1. */
      betaSlow?: number;
      /** Multiplies queries and keys. Default 1 + 0.1 ln(factor). */
      attentionFactor?: number;
      /** Round the ends of the ramp outwards. Default true. */
      truncate?: boolean;
    };
