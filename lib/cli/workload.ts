/** One layer's benchmark problem, and how it is timed. The peer benchmark in bench/ uses it too. */
import type { Description } from '../core/description.js';
import type { Device } from '../core/devices.js';
import { DqError } from '../core/errors.js';
import type { MachineLimits } from '../core/native.js';
import { invalid } from '../core/options.js';
import { Random } from '../core/random.js';
import { Tensor } from '../core/tensor.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { type QLinear, wrapLayer } from '../layers/qlinear.js';
import { type Batch, gatherFrom } from '../methods/calibration/statistics.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import { floatProduct } from '../ops/matrices.js';

export interface Shape {
  tokens: number;
  inFeatures: number;
  outFeatures: number;
}

const MAX_ELEMENTS = 2 ** 30;
/** Up to this many tokens the weights' trip from memory matters, so they must not be in a cache. */
const MAX_COLD_TOKENS = 16;
const COLD_BYTES = 256 << 20;
/** For the methods that cannot do without. */
const CALIBRATION_TOKENS = 2048;

export function parseShape(text: string): Shape {
  const [tokens, inFeatures, outFeatures] = /^(\d+)x(\d+)x(\d+)$/.exec(text)?.slice(1).map(Number) ?? [];
  if (!tokens || !inFeatures || !outFeatures)
    throw invalid('a shape', 'TOKENSxINPUTSxOUTPUTS, such as 1024x3072x3072', text);
  if (Math.max(tokens * inFeatures, tokens * outFeatures, inFeatures * outFeatures) > MAX_ELEMENTS) {
    throw new DqError('DQ_LIMIT_EXCEEDED', `shape ${text} needs a matrix of more than ${MAX_ELEMENTS} elements`);
  }
  return { tokens, inFeatures, outFeatures };
}

export function formatShape({ tokens, inFeatures, outFeatures }: Shape): string {
  return `${tokens}x${inFeatures}x${outFeatures}`;
}

/** Gaussian weights and tokens. */
export class Workload {
  readonly shape: Shape;
  readonly weight: Tensor;
  readonly x: Tensor;

  /** How many copies of the layer to take in turn, as a model's layers are: 1 unless the run is cold. */
  readonly copies: number;

  constructor(shape: Shape, maxCopies = 256) {
    const { tokens, inFeatures, outFeatures } = shape;
    const weights = inFeatures * outFeatures;
    const random = new Random(1);
    this.shape = shape;
    this.weight = Tensor.from(random.normals(weights, inFeatures ** -0.5), [outFeatures, inFeatures]);
    this.x = Tensor.from(random.normals(tokens * inFeatures), [tokens, inFeatures]);

    this.copies =
      tokens > MAX_COLD_TOKENS ? 1 : Math.min(Math.max(Math.ceil(COLD_BYTES / (weights / 2)), 24), maxCopies);
  }

  expected(): Promise<Float32Array> {
    return floatProduct(this.x, this.weight);
  }

  /** The time that the machine's limits allow for a layer: its multiplies or its weights' read, whichever is longer. */
  limitMs(limits: MachineLimits, bitsPerWeight: number, arithmetic: 'int' | 'float'): number {
    const { tokens, inFeatures, outFeatures } = this.shape;
    const weights = inFeatures * outFeatures;
    const multiplying =
      (2 * tokens * weights) / (arithmetic === 'int' ? limits.intOpsPerSecond : limits.floatOpsPerSecond);
    const reading = this.copies > 1 ? (weights * bitsPerWeight) / 8 / limits.bytesPerSecond : 0;
    return 1000 * Math.max(multiplying, reading);
  }

  async quantize(
    options: QuantizeOptions,
    device: Device = 'cpu',
  ): Promise<{ layers: QLinear[]; description: Description; quantizeMs: number }> {
    const started = performance.now();
    const { calibration, quantize } = configureQuantizer(options);
    const { inFeatures } = this.shape;
    const batches = (): Batch[] => [
      { tokens: Tensor.from(new Random(2).normals(CALIBRATION_TOKENS * inFeatures), [CALIBRATION_TOKENS, inFeatures]) },
    ];
    const description = await quantize(
      this.weight,
      calibration === 'required' && !options.calibration ? gatherFrom(inFeatures, batches, {}) : undefined,
    );
    const layers = [wrapLayer(await PackedLayer.pack(description, undefined, device))];
    const quantizeMs = performance.now() - started;
    while (layers.length < this.copies) layers.push(wrapLayer(await PackedLayer.pack(description, undefined, device)));
    return { layers, description, quantizeMs };
  }
}

/** Repeats a pass for about `budgetMs`, and at least twice. Returns each pass's time. */
export async function timePasses(pass: () => unknown, budgetMs: number): Promise<number[]> {
  const times: number[] = [];
  for (const deadline = performance.now() + budgetMs; times.length < 2 || performance.now() < deadline; ) {
    const started = performance.now();
    await pass();
    times.push(performance.now() - started);
  }
  return times;
}

export function bestAndMedian(times: readonly number[]): { best: number; median: number } {
  const sorted = times.toSorted((a, b) => a - b);
  return { best: sorted[0] as number, median: sorted[sorted.length >> 1] as number };
}

export function formatLimits({ intOpsPerSecond, floatOpsPerSecond, bytesPerSecond }: MachineLimits): string {
  const giga = (rate: number): string => (rate / 1e9).toFixed(0);
  return `int8 ${giga(intOpsPerSecond)} GOP/s, f32 ${giga(floatOpsPerSecond)} GFLOP/s, memory reads ${giga(bytesPerSecond)} GB/s`;
}
