/**
 * Measures how much each layer's rounding moves a model's output, for all layers at once.
 *
 * A backward pass from random signs at the output gives each layer a gradient g, such that a small error e in the layer's
 * result costs (g . e)^2 on average. After a rotation all rows of a weight look Gaussian, so a few Gaussian rows, rounded
 * on the layer's calibration data, show the errors e that its own rows would have.
 */
import { Buffers } from '../core/buffers.js';
import { DqError, show, throwIfAborted } from '../core/errors.js';
import { Random } from '../core/random.js';
import { emptyTensor, floatsOf, Tensor } from '../core/tensor.js';
import type { FloatLayer } from '../layers/float-layer.js';
import type { Linear } from '../layers/linear.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import { stageOf } from '../methods/method.js';
import { columnsOf } from '../ops/columns.js';
import { rowCount } from '../ops/matrices.js';
import { eagerOps } from '../ops/table.js';
import { addProduct, flip, multiply } from '../optim/kernels.js';
import type { AttentionLoss, Candidate, Measurement } from '../quantize/allocation.js';
import { optionsFor } from '../quantize/layer-quantizer.js';
import { Tape } from '../tuning/autodiff/tape.js';
import type { CalibrationData, Measures } from './architecture.js';
import { visitLayers } from './calibration-run.js';
import type { AttentionRef, LayerRef } from './layout.js';
import { type AttentionInput, Pass, type PassInput } from './pass.js';
import { layerIn, type ModelState } from './state.js';

const PROBES = 32;
/** With fewer, coding the operands takes longer than integer products save. A language model's keys grow in number. */
const FEWEST_INTEGER_KEYS = 256;
/** The squared error of 16 Lloyd-Max levels on Gaussian values of variance 1. */
const FOUR_BIT_NOISE = 0.0095;

/** A layer's measurement so far, and what it is taken with. */
interface Meter extends Measurement {
  weight: Tensor;
  /** The mean square of each row of the weight. */
  rowEnergies: Float32Array;
  /** [2 PROBES, inFeatures]: the errors of rounded Gaussian rows, and then rows whose products tell a token's length. */
  probes?: Tensor;
  /** [outFeatures, PROBES]: the weight times random tokens, which tells the length of the input's gradient. */
  sketch: Tensor;
}

function gaussian(random: Random, rows: number, columns: number): Tensor {
  return Tensor.from(random.normals(rows * columns), [rows, columns]);
}

function sumOfSquares(values: Tensor['data'], first: number, count: number): number {
  let sum = 0;
  for (let index = first; index < first + count; index++) sum += (values[index] as number) ** 2;
  return sum;
}

async function weightOf(layer: Linear): Promise<Tensor> {
  return layer instanceof PackedLayer ? layer.dequantize() : (layer as FloatLayer).weight();
}

async function meterFor({ name, outFeatures, inFeatures }: Candidate, layer: Linear, random: Random): Promise<Meter> {
  const weight = await weightOf(layer);
  const values = floatsOf(weight);
  const rowEnergies = Float32Array.from(
    { length: outFeatures },
    (_, row) => sumOfSquares(values, row * inFeatures, inFeatures) / inFeatures,
  );
  const sketch = await multiply(weight, gaussian(random, inFeatures, PROBES), Tensor.zeros([outFeatures, PROBES]));
  return { name, input: name, weights: 0, activations: 0, weight, rowEnergies, sketch };
}

/** Adds what one backward pass shows of a layer. The input has a row for each token of `samples` samples. */
async function addPass(meter: Meter, input: Tensor, gradient: Tensor, samples: number, memory: Buffers): Promise<void> {
  if (meter.probes === undefined) return;
  const tokens = rowCount(input);
  const { rowEnergies } = meter;
  const seen = (await multiply(input, flip(meter.probes), memory.take('seen', [tokens, 2 * PROBES]))).data;
  const passed = (await multiply(gradient, meter.sketch, memory.take('passed', [tokens, PROBES]))).data;
  // Each token is rounded on its own, so those errors add in squares.
  const perChannel = FOUR_BIT_NOISE / (PROBES * PROBES * (input.shape.at(-1) as number));
  for (let token = 0; token < tokens; token++)
    meter.activations +=
      perChannel * sumOfSquares(seen, (2 * token + 1) * PROBES, PROBES) * sumOfSquares(passed, token * PROBES, PROBES);

  // A weight's error is the same for all tokens of a sample, so those add before they are squared.
  const rows = rowEnergies.length;
  const slopes = gradient.data;
  const each = tokens % samples === 0 ? tokens / samples : tokens;
  for (let first = 0; first < tokens; first += each) {
    const sums = new Float64Array(rows);
    for (let token = first; token < first + each; token++) {
      for (let row = 0; row < rows; row++)
        sums[row] =
          (sums[row] as number) +
          (slopes[token * rows + row] as number) * (seen[2 * token * PROBES + (row % PROBES)] as number);
    }
    for (const [row, sum] of sums.entries()) meter.weights += (rowEnergies[row] as number) * sum * sum;
  }
}

/** A table's rows are read and not multiplied, so their own errors count. */
function addLookup(meter: Meter, ids: ArrayLike<number>, gradient: Tensor): void {
  const width = gradient.shape.at(-1) as number;
  const sums = new Map<number, Float32Array>();
  for (const [token, id] of Array.from(ids).entries()) {
    const before = sums.get(id);
    sums.set(
      id,
      (gradient.data as Float32Array)
        .subarray(token * width, (token + 1) * width)
        .map((slope, at) => slope + (before?.[at] ?? 0)),
    );
  }
  for (const [id, sum] of sums)
    meter.weights += FOUR_BIT_NOISE * (meter.rowEnergies[id] as number) * sumOfSquares(sum, 0, width);
}

/** Remembers its lookups, which no tape sees, and sets each attention against the same one in integers. */
class WatchedPass extends Pass {
  readonly attentionLosses = new Map<string, number>();
  lookups: { table: LayerRef; ids: ArrayLike<number>; out: Tensor }[] = [];

  override lookup(table: LayerRef, ids: ArrayLike<number>, out: Tensor, adds = false): Promise<void> {
    this.lookups.push({ table, ids, out });
    return super.lookup(table, ids, out, adds);
  }

  override async attention(attention: AttentionRef, input: AttentionInput): Promise<Tensor> {
    const { name, headWidth } = attention;
    // On a tape, this leaves the queries and keys turned.
    const out = await super.attention(attention, input);
    if (!input.causal && (columnsOf(input.keys).of.shape[1] as number) < FEWEST_INTEGER_KEYS) return out;
    // Entered now, so that the map has the order of the forward pass.
    if (!this.attentionLosses.has(name)) this.attentionLosses.set(name, 0);
    const rounded = emptyTensor(out.shape, 'f32');
    await eagerOps(this.signal).attention({ ...input, turn: undefined, headWidth, isInteger: true, out: rounded });
    const errors = rounded.data.map((value, index) => value - (out.data[index] as number));
    (this.tape as Tape).watch(out, ({ data, shape }) => {
      let loss = this.attentionLosses.get(name) as number;
      for (let first = 0, each = data.length / (shape[0] as number); first < data.length; first += each) {
        let sum = 0;
        for (let index = first; index < first + each; index++)
          sum += (data[index] as number) * (errors[index] as number);
        loss += sum * sum;
      }
      this.attentionLosses.set(name, loss);
    });
    return out;
  }
}

/** Runs the calibration data through the float model, and rounds Gaussian rows on what reaches each layer. */
async function makeProbes(
  model: ModelState,
  candidates: ReadonlyMap<string, Candidate>,
  meters: ReadonlyMap<string, Meter>,
  data: CalibrationData,
  options: QuantizeOptions,
): Promise<void> {
  const random = new Random(options.seed ?? 0);
  let done = 0;
  await visitLayers(model, data, options, async (layers, source) => {
    const made = new Map<boolean, Tensor>();
    for (const own of layers) {
      const candidate = candidates.get(own.name) ?? candidates.get(own.tiedTo?.name ?? own.name);
      if (candidate === undefined) continue;
      const { treatment, inFeatures } = candidate;
      let probes = made.get(treatment === 'quantize');
      if (probes === undefined) {
        const rows = gaussian(random, PROBES, inFeatures);
        const quantizer = configureQuantizer(
          optionsFor({ treatment, weightBits: 4 }, { ...options, onProgress: undefined }),
        );
        const rounded = await PackedLayer.pack(await quantizer.quantize(rows, source), options.signal);
        probes = gaussian(random, 2 * PROBES, inFeatures);
        probes.data.set(rounded.dequantize().data.map((value, index) => value - (rows.data[index] as number)));
        rounded.dispose();
        made.set(treatment === 'quantize', probes);
      }
      Object.assign(meters.get(candidate.name) as Meter, { probes, input: (layers[0] as LayerRef).name });
      options.onProgress?.(++done / candidates.size);
    }
  });
}

/** The model must be in memory. The errors are those on `heldOut` of rounding that was calibrated on `data`. */
export async function measureSensitivities(
  model: ModelState,
  candidates: readonly Candidate[],
  data: CalibrationData,
  heldOut: readonly PassInput[],
  options: QuantizeOptions,
): Promise<{ layers: Measurement[]; attentions: AttentionLoss[] }> {
  const { signal, seed = 0 } = options;
  const random = new Random(seed ^ 1);
  const byLayer = new Map<Linear, Meter>();
  for (const candidate of candidates) {
    const layer = model.layers.get(candidate.name);
    if (layer) byLayer.set(layer, await meterFor(candidate, layer, random));
  }
  const meters = new Map(Array.from(byLayer.values(), (meter) => [meter.name, meter]));
  const own = new Map(
    candidates.filter(({ name }) => meters.has(name)).map((candidate) => [candidate.name, candidate]),
  );
  await makeProbes(model, own, meters, data, stageOf(options, 0, 0.5));

  const memory = new Buffers('cpu');
  const others = new Map<Linear, Tensor>();
  let samples = 1;
  const tape = new Tape(async (layer, input, gradient, inputGradient) => {
    throwIfAborted(signal);
    const meter = byLayer.get(layer);
    if (meter) await addPass(meter, input, gradient, samples, memory);
    else if (!others.has(layer)) others.set(layer, await weightOf(layer));
    await addProduct(gradient, meter?.weight ?? (others.get(layer) as Tensor), inputGradient);
  });
  using pass = new WatchedPass(model);
  pass.tape = tape;
  let scale = 0;
  for (const [index, input] of heldOut.entries()) {
    const activations = await pass.embed(input, signal);
    await pass.runBlocks(activations);
    const output = await model.network.finish(pass, activations);
    samples = output.shape[0] as number;
    scale += (model.architecture.task.measures as Measures).seedGradient(output, tape.gradientOf(output), random);
    await tape.backward();
    for (const { table, ids, out } of pass.lookups.splice(0)) {
      const meter = byLayer.get(await layerIn(model, table));
      if (meter) addLookup(meter, ids, tape.gradientOf(out));
    }
    tape.clear();
    options.onProgress?.(0.5 + (0.5 * (index + 1)) / heldOut.length);
  }
  const layers = Array.from(meters.values(), ({ name, input, weights, activations }) => {
    if (!Number.isFinite(weights + activations))
      throw new DqError(
        'DQ_NON_FINITE',
        `the float model's gradient at layer ${show(name)} is not finite; name a method to go on without measuring`,
      );
    return { name, input, weights: weights / (scale || 1), activations: activations / (scale || 1) };
  });
  return {
    layers,
    attentions: Array.from(pass.attentionLosses, ([name, loss]) => ({ name, loss: loss / (scale || 1) })),
  };
}
