/** One kernel, ready to run a workload. */
export interface Contender {
  readonly name: string;
  /** Ratios are taken against the fastest `4-bit peer`. */
  readonly role: 'ours' | '4-bit peer' | 'other peer';
  readonly bitsPerWeight: number;
  /** Weights that share a scale; 0 for a whole row. */
  readonly groupSize: number;
  readonly arithmetic: 'int' | 'float';
  /** Of the layer, if not the workload's. */
  readonly copies?: number;
  /** Its pass resolves to its own time in ms, which leaves out the trip to another process. */
  readonly timesItself?: boolean;
  /** Runs every copy of the layer once. */
  pass(): unknown;
  /** The outputs of at least the first CHECKED_TOKENS tokens, after a pass. */
  output(): Float32Array;
  /** Stops its threads from spinning through another contender's turn. */
  rest?(): unknown;
  dispose(): unknown;
}

export const CHECKED_TOKENS = 16;
