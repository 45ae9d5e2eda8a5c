/** Checks every kernel of a GPU against the CPU. */
import { type Device, openGpu } from '../core/devices.js';
import type { DType } from '../core/dtype.js';
import { messageOf, throwIfAborted } from '../core/errors.js';
import { describeGpu } from '../core/info.js';
import { type JobOptions, runJob } from '../core/jobs.js';
import { callCuda } from '../core/native.js';
import type { Tensor } from '../core/tensor.js';
import { QLinear } from '../layers/qlinear.js';
import type { QuantizeOptions } from '../methods/index.js';
import type { ForwardOptions } from '../ops/linear/forward-options.js';
import { type Case, Comparison, forwardInTurn, TOLERANCE, TOLERATED_CHANNELS } from './comparison.js';
import { FORMATS } from './formats.js';
import { fullSizeCases } from './full-size.js';
import { Graph } from './graph.js';
import { checkDiffusionOps, checkFlashAttention, checkLanguageOps } from './model-checks.js';

export interface Check {
  name: string;
  passed: boolean;
  /** Its worst relative error as a share of what rounding allows; 0 if all bits are the CPU's. */
  shareOfTolerance?: number;
  failure?: string;
}

export interface Selftest {
  passed: boolean;
  checks: Check[];
  kernels: number;
  untestedKernels: string[];
}

/** Ragged, and past one large tile and two turns of the GEMV. */
const IN_FEATURES = TOLERATED_CHANNELS;
const [OUT_FEATURES, FEW_TOKENS, MANY_TOKENS] = [270, 3, 131];
/** Beyond the shared memory of any card. */
const WIDE_FEATURES = 66_000;

async function checkLayer(
  comparison: Comparison,
  options: QuantizeOptions,
  exact: boolean,
  inFeatures = IN_FEATURES,
): Promise<void> {
  const wide = inFeatures !== IN_FEATURES;
  const outFeatures = wide ? 8 : OUT_FEATURES;
  const weight = comparison.normal([outFeatures, inFeatures], 'f32', inFeatures ** -0.5);
  using onCpu = await QLinear.quantize(weight, { ...options, bias: comparison.normal([outFeatures]) });
  using layer = await onCpu.to(comparison.device);
  const runs: [number, DType][] = wide
    ? [[2, 'f32']]
    : [
        [FEW_TOKENS, 'f32'],
        [40, 'f32'],
        [MANY_TOKENS, 'f16'],
      ];
  for (const [tokens, dtype] of runs) {
    const x = comparison.normal([tokens, inFeatures], dtype);
    const input = await comparison.copy(x);
    using first = forwardInTurn(layer, input, 0);
    using second = forwardInTurn(layer, input, 1);
    await comparison.expect(`${tokens} ${dtype} tokens`, first, await onCpu.forward(x), exact ? 0 : TOLERANCE[dtype]);
    await comparison.expect(`${tokens} ${dtype} tokens, a second time`, second, await first.to('cpu'), 0);
  }
}

async function checkFusions(comparison: Comparison): Promise<void> {
  const tokens = 20;
  using onCpu = await QLinear.quantize(comparison.normal([OUT_FEATURES, IN_FEATURES], 'f32', 0.03), {
    method: 'svdquant',
    refinements: 1,
  });
  using layer = await onCpu.to(comparison.device);
  for (const [dtype, activation] of [
    ['f32', 'gelu'],
    ['f16', 'gelu-tanh'],
    ['bf16', 'silu'],
  ] as const) {
    const shapes = [
      [2, tokens, IN_FEATURES],
      [IN_FEATURES],
      [2, 1, IN_FEATURES],
      [2, 1, OUT_FEATURES],
      [2, tokens, OUT_FEATURES],
    ];
    const tensors = shapes.map((shape) => comparison.normal(shape, dtype));
    const run = (each: QLinear, [x, weight, scale, gate, residual]: Tensor[]): Tensor => {
      const options: ForwardOptions = {
        norm: { weight, bias: weight },
        modulation: { scale, shift: scale },
        activation,
        gate,
        residual,
      };
      return each.forwardSync(x as Tensor, options);
    };
    const copies = await Promise.all(tensors.map((tensor) => comparison.copy(tensor)));
    using graph = Graph.capture(() => run(layer, copies));
    using result = graph.result;
    await comparison.expect(`${activation} in ${dtype}`, result, run(onCpu, tensors), TOLERANCE[dtype]);
    tensors[0] = comparison.normal([2, tokens, IN_FEATURES], dtype);
    await copies[0]?.copyFrom(tensors[0]);
    await comparison.expect(
      `a graph's replay in ${dtype}`,
      await graph.replay(),
      run(onCpu, tensors),
      TOLERANCE[dtype],
    );
  }
}

export async function selftest(
  device: Device,
  { signal, onProgress, full }: JobOptions & { full?: boolean } = {},
): Promise<Selftest> {
  const gpu = await openGpu(device, signal);
  // Looked up first, since a kernel's fault would make that fail too.
  const { all } = callCuda((cuda) => cuda.kernels(gpu));
  const cases: Case[] = [
    ...FORMATS.map(([name, options, exact = false]): Case => [name, (each) => checkLayer(each, options, exact)]),
    ['a token wider than shared memory', (each) => checkLayer(each, {}, false, WIDE_FEATURES)],
    ['norm, modulation, activation, gate, residual and graphs', checkFusions],
    [
      'the packing of adapters',
      async () => {
        if (!(await runJob(({ cuda }) => cuda.adapterCheckJob(gpu), { signal })))
          throw new Error("its bits are not the host's");
      },
    ],
    ['embedding, attention, float layers and scoring', checkLanguageOps],
    ['full attention, sampler steps and static ranges', checkDiffusionOps],
    ['flash attention in 16 and 8 bits', checkFlashAttention],
    ...(full ? fullSizeCases(describeGpu(device).gpu.simulated) : []),
  ];
  const checks: Check[] = [];
  for (const [name, run] of cases) {
    throwIfAborted(signal);
    using comparison = new Comparison(device);
    try {
      await run(comparison);
      checks.push({ name, passed: true, shareOfTolerance: comparison.worst });
    } catch (error) {
      checks.push({ name, passed: false, failure: messageOf(error) });
    }
    onProgress?.(checks.length / cases.length);
  }
  const { used } = callCuda((cuda) => cuda.kernels(gpu));
  const untestedKernels = all.filter((name) => !used.includes(name));
  return {
    passed: checks.every(({ passed }) => passed) && untestedKernels.length === 0,
    checks,
    kernels: all.length,
    untestedKernels,
  };
}
