/** What a layer costs besides its GEMM. */
import Benchmark from 'benchmark';
import { bestAndMedian, parseShape, timePasses, Workload } from '../../dist/cli/workload.js';
import { QLinear, Tensor } from '../../dist/index.js';

/**
 * The time of a layer with the same input and one output. That is rotation and coding plus
 * one panel of the GEMM, so it overstates their cost a little.
 */
export async function encodingMs({ shape, x, weight }: Workload): Promise<number> {
  using layer = await QLinear.quantize(Tensor.from(weight.data.subarray(0, shape.inFeatures), [1, shape.inFeatures]));
  const out = Tensor.zeros([shape.tokens, 1]);
  return bestAndMedian(await timePasses(() => layer.forwardSync(x, { out }), 500)).best;
}

export const TINY_SHAPE = '1x64x64';

/** Mean microseconds per call on a tiny layer, with Benchmark.js's margin of error in percent. */
export async function callCosts(): Promise<{ call: string; microseconds: number; marginPercent: number }[]> {
  const { weight, x, shape } = new Workload(parseShape(TINY_SHAPE));
  using layer = await QLinear.quantize(weight);
  const out = Tensor.zeros([shape.tokens, shape.outFeatures]);
  const suite = new Benchmark.Suite()
    .add('forwardSync into out', () => layer.forwardSync(x, { out }), { maxTime: 1 })
    .add('forwardSync', () => layer.forwardSync(x), { maxTime: 1 })
    .add('await forward', (deferred: Benchmark.Deferred) => layer.forward(x).then(() => deferred.resolve()), {
      maxTime: 1,
      defer: true,
    });
  await new Promise((resolve) => suite.on('complete', resolve).run({ async: true }));
  return suite.map(({ name, stats }: Benchmark) => ({
    call: name,
    microseconds: stats.mean * 1e6,
    marginPercent: stats.rme,
  }));
}
