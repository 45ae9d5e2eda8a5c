/** Reports a run's progress over its stages, and times them. */
import type { JobOptions } from '../core/jobs.js';
import { optionalCallback, optionalSignal } from '../core/options.js';
import type { Stage, StageOptions } from './options.js';

/** Where each starts and ends, as a share of the run. */
const SPANS: Record<Stage, readonly [number, number]> = {
  encoding: [0, 0.08],
  loading: [0.08, 0.1],
  denoising: [0.1, 0.85],
  decoding: [0.85, 1],
};

export class Stages {
  readonly signal: AbortSignal | undefined;
  readonly seconds: Record<Stage, number> = { encoding: 0, loading: 0, denoising: 0, decoding: 0 };
  readonly warnings: string[] = [];
  readonly #onProgress: StageOptions['onProgress'];
  #current: { stage: Stage; since: number } | undefined;

  /** `ending` aborts the run too. */
  constructor({ signal, onProgress }: StageOptions, ending?: AbortSignal) {
    const signals = [optionalSignal(signal), ending].filter((each) => each !== undefined);
    this.signal = signals.length > 1 ? AbortSignal.any(signals) : signals[0];
    this.#onProgress = optionalCallback('onProgress', onProgress);
  }

  /** Ends the stage before. The result is for this one's work. */
  start(stage: Stage): JobOptions {
    this.#stop();
    this.#current = { stage, since: performance.now() };
    const [first, last] = SPANS[stage];
    const onProgress = (fraction: number): void =>
      this.#onProgress?.(Math.min(first + fraction * (last - first), 0.999), stage);
    onProgress(0);
    return { signal: this.signal, onProgress };
  }

  finish(): void {
    const stage = this.#current?.stage;
    this.#stop();
    if (stage) this.#onProgress?.(1, stage);
  }

  readonly warn = (warning: string, code = 'DQ_PROMPT_TRUNCATED'): void => {
    if (this.warnings.includes(warning)) return;
    this.warnings.push(warning);
    process.emitWarning(warning, { code });
  };

  #stop(): void {
    if (this.#current) this.seconds[this.#current.stage] += (performance.now() - this.#current.since) / 1000;
    this.#current = undefined;
  }
}
