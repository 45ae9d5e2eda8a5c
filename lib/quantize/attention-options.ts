export const ATTENTION_RANGES = ['dynamic', 'static', 'per-step', 'standardised'] as const;

export interface AttentionOptions {
  /** 2 to 8 runs both of attention's products on integer codes. Default 16, which leaves them in float. */
  attentionBits?: number;
  /** As `activationRanges`, or `standardised` for Q-DM's: about each timestep's mean, with one learned step for all. Default `dynamic`. */
  attentionRanges?: (typeof ATTENTION_RANGES)[number];
}
