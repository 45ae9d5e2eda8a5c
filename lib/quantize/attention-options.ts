export const ATTENTION_RANGES = ['dynamic', 'static', 'per-step', 'standardised', 'tiles'] as const;

export interface AttentionOptions {
  /** 2 to 8 runs both of attention's products on integer codes. 16 leaves them in float, as an explicit method does by default. */
  attentionBits?: number;
  /**
   * `tiles` is the fast kernel, at 8 bits, and a language model's only kind. The others are as `activationRanges`, or
   * `standardised` for Q-DM's: about each timestep's mean, with one learned step for all. Default `dynamic`.
   */
  attentionRanges?: (typeof ATTENTION_RANGES)[number];
}
