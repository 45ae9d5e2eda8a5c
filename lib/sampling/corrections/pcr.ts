/** PCR: a static range for each layer and step, measured on the states that the earlier steps' ranges lead to. */
import { wrongDevice } from '../../core/devices.js';
import { DqError } from '../../core/errors.js';
import { numberBetween, oneOf, trueOrFalse } from '../../core/options.js';
import type { Range } from '../../ops/linear/targets.js';
import { meanDistance } from '../distances.js';
import type { State } from '../runner.js';
import type { StepCorrection } from '../schedule.js';
import type { CommonCorrectionOptions, Paper, Subject } from './paper.js';

export interface PcrOptions extends CommonCorrectionOptions {
  kind: 'pcr';
  /** The share of the steps that get 10 bits in place of 8. Default 0.2. */
  relaxedShare?: number;
  /** Which steps those are. Default: the end at which float steps bring the samples closer to the float model's. */
  relax?: 'first' | 'last';
  /** Of a range from those of the batches: their union (the default), or their moving average. */
  estimator?: 'min-max' | 'average';
  /** `false` measures on the float model's states, as an ordinary calibration does. */
  progressive?: boolean;
}

const [USUAL_BITS, RELAXED_BITS] = [8, 10];
const AVERAGING = 0.01;

const MERGES: Record<NonNullable<PcrOptions['estimator']>, (known: Range, seen: Range) => Range> = {
  'min-max': (known, seen) => [Math.min(known[0], seen[0]), Math.max(known[1], seen[1])],
  average: (known, seen) => [known[0] + AVERAGING * (seen[0] - known[0]), known[1] + AVERAGING * (seen[1] - known[1])],
};

async function moreSensitiveEnd(
  { runner, quantized, float }: Subject,
  isRelaxed: (end: 'first' | 'last', index: number) => boolean,
): Promise<'first' | 'last'> {
  const exact = await runner.finish(() => [float(), {}]);
  const onOwnRanges = { activationBits: USUAL_BITS, observe: () => {} };
  const errorWith = async (end: 'first' | 'last'): Promise<number> =>
    meanDistance(
      exact,
      await runner.finish((index) => (isRelaxed(end, index) ? [float(), {}] : [quantized, onOwnRanges])),
    );
  return (await errorWith('first')) <= (await errorWith('last')) ? 'first' : 'last';
}

export const pcr: Paper<PcrOptions> = {
  options: ['relaxedShare', 'relax', 'estimator', 'progressive'],
  async calibrate(subject, { relaxedShare = 0.2, relax, estimator = 'min-max', progressive = true }) {
    const { runner, quantized, float } = subject;
    const relaxed = Math.ceil(numberBetween('relaxedShare', relaxedShare, 0, 1) * runner.stepCount - 1e-9);
    const merge = MERGES[oneOf('estimator', estimator, ['min-max', 'average'])];
    trueOrFalse('progressive', progressive);
    if (runner.device !== 'cpu') throw wrongDevice('a model whose ranges are to be measured', runner.device, 'cpu');
    const isRelaxed = (end: 'first' | 'last', index: number): boolean =>
      end === 'first' ? index < relaxed : index >= runner.stepCount - relaxed;
    const searches = relax === undefined && relaxed > 0 && relaxed < runner.stepCount;
    runner.expectRuns(searches ? 5 : 2);
    const end = searches
      ? await moreSensitiveEnd(subject, isRelaxed)
      : oneOf('relax', relax ?? 'first', ['first', 'last']);

    const steps: StepCorrection[] = [];
    let states = await runner.startAll();
    for (let index = 0; index < runner.stepCount; index++) {
      const activationBits = isRelaxed(end, index) ? RELAXED_BITS : USUAL_BITS;
      const ranges = new Map<string, Range>();
      const observe = (layer: string, seen: Range): void =>
        void ranges.set(layer, merge(ranges.get(layer) ?? seen, seen));
      // The outputs are read only so that a NaN stops the run.
      for (const state of states)
        await runner.guided(state, await runner.predict(quantized, state, { activationBits, observe }));
      if (ranges.size === 0)
        throw new DqError('DQ_NO_LAYERS', 'the model has no quantized layer to measure ranges for');
      const step = { activationBits, ranges: Object.fromEntries(ranges) };
      steps.push(step);
      const next: State[] = [];
      for (const state of states)
        next.push(await runner.step(state, () => (progressive ? [quantized, step] : [float(), {}])));
      states = next;
    }
    return { steps, findings: {} };
  },
};
