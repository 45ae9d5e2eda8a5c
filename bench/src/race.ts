import { bestAndMedian, timePasses, type Workload } from '../../dist/cli/workload.js';
import { callNative, type MachineLimits } from '../../dist/core/native.js';
import { outputError } from '../../dist/layers/output-error.js';
import { CHECKED_TOKENS, type Contender } from './contender.js';

export interface Result {
  name: string;
  role: Contender['role'];
  bestMs: number;
  medianMs: number;
  /** The fastest 4-bit peer's time over this one's, by best and by median pass. */
  ratio: number;
  medianRatio: number;
  shareOfLimit: number;
  outputError: number;
  bitsPerWeight: number;
  groupSize: number;
}

const TURN_MS = 100;
/** After two rounds, a peer this much slower than the fastest of its kind cannot win, and sits out. */
const HOPELESS = 2;

/** Contenders take turns, so that a busy spell on the host falls on all of them. */
export async function race(
  workload: Workload,
  contenders: Contender[],
  rounds: number,
): Promise<{ results: Result[]; limits: MachineLimits }> {
  const limits: MachineLimits = { intOpsPerSecond: 0, floatOpsPerSecond: 0, bytesPerSecond: 0 };
  const entries = contenders.map((contender) => ({ contender, times: [] as number[] }));
  const fastestPeer = (measure: 'best' | 'median'): number =>
    Math.min(
      ...entries
        .filter(({ contender }) => contender.role === '4-bit peer')
        .map(({ times }) => bestAndMedian(times)[measure]),
    );

  for (let round = 0; round < rounds; round++) {
    // The limits are best rates too, so they get their turns like everyone else.
    const measured = callNative((addon) => addon.measureLimits());
    for (const rate of Object.keys(limits) as (keyof MachineLimits)[])
      limits[rate] = Math.max(limits[rate], measured[rate]);
    for (const { contender, times } of entries) {
      if (round >= 2 && contender.role === '4-bit peer' && bestAndMedian(times).best > HOPELESS * fastestPeer('best'))
        continue;
      const own: unknown[] = [];
      const outside = await timePasses(async () => own.push(await contender.pass()), TURN_MS);
      for (const time of contender.timesItself ? (own as number[]) : outside)
        times.push(time / (contender.copies ?? workload.copies));
      await contender.rest?.();
    }
  }

  const expected = (await workload.expected()).subarray(0, CHECKED_TOKENS * workload.shape.outFeatures);
  const results = entries.map(({ contender, times }) => {
    const { name, role, bitsPerWeight, groupSize, arithmetic } = contender;
    const { best, median } = bestAndMedian(times);
    return {
      name,
      role,
      bestMs: best,
      medianMs: median,
      ratio: fastestPeer('best') / best,
      medianRatio: fastestPeer('median') / median,
      shareOfLimit: workload.limitMs(limits, bitsPerWeight, arithmetic) / best,
      outputError: outputError(contender.output(), expected),
      bitsPerWeight,
      groupSize,
    };
  });
  return { results, limits };
}
