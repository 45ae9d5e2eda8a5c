/**
 * Calibrates a model by running it. All inputs reach a layer before any goes through it, so each layer is quantized on
 * what the quantized layers before it give, and only one block's weights need be in memory.
 */
import { Buffers } from '../core/buffers.js';
import { weightCount } from '../core/description.js';
import { elementCount } from '../core/dtype.js';
import { runJob } from '../core/jobs.js';
import { sumOf } from '../core/sum.js';
import { type Tensor, viewOf } from '../core/tensor.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { inPatches } from '../methods/calibration/patches.js';
import { type Batch, type CalibrationSource, gatherFrom, type Statistics } from '../methods/calibration/statistics.js';
import { configureQuantizer, type QuantizeOptions, weightBitsOf } from '../methods/index.js';
import type { Operand } from '../ops/columns.js';
import { type InputOptions, prologueOf } from '../ops/linear/input-options.js';
import type { ChosenLayer, LayerInputs } from '../quantize/driver.js';
import { optionsFor } from '../quantize/layer-quantizer.js';
import type { CalibrationData } from './architecture.js';
import { isWithinEffort } from './effort.js';
import type { AttentionRef, LayerRef } from './layout.js';
import { Pass, type PassInput } from './pass.js';
import type { QuantizedAttention } from './quantized-attention.js';
import type { ModelState } from './state.js';

interface LayerStop {
  kind: 'layers';
  layers: readonly LayerRef[];
  input: Tensor;
  options: InputOptions;
}

type Stop =
  LayerStop | { kind: 'attention'; attention: AttentionRef; operands: readonly Operand[] } | { kind: 'stage' | 'end' };

/** Each call runs the pass on to its next stop, whose tensors last until the call after. One that is left waiting is collected. */
function stepThrough(model: ModelState, input: PassInput, scratch: Buffers, signal?: AbortSignal): () => Promise<Stop> {
  let arrive: (stop: Stop) => void;
  let fail: (error: unknown) => void;
  const wait = (stop: Stop): Promise<void> =>
    new Promise((resume) => {
      proceed = resume;
      arrive(stop);
    });
  const pass = new Pass(model, {
    scratch,
    hooks: {
      beforeLayers: (layers, seen, options) => wait({ kind: 'layers', layers, input: seen, options }),
      beforeAttention: (attention, operands) => wait({ kind: 'attention', attention, operands }),
      afterStage: () => wait({ kind: 'stage' }),
    },
  });
  const run = async (): Promise<void> => {
    const activations = await pass.embed(input, signal);
    await pass.runBlocks(activations);
    await model.network.finish(pass, activations);
    await wait({ kind: 'end' });
  };
  let proceed = (): void => void run().catch((error) => fail(error));
  return () =>
    new Promise((resolve, reject) => {
      arrive = resolve;
      fail = reject;
      proceed();
    });
}

/** One at a time, since they share their scratch memory. */
async function advance(passes: readonly (() => Promise<Stop>)[]): Promise<Stop[]> {
  const stops: Stop[] = [];
  for (const next of passes) stops.push(await next());
  return stops;
}

/** It is odd, so that it does not keep to a few columns of an image. */
function thinningFor({ shape }: Tensor, tokensEach = Infinity): number {
  return 2 * Math.floor(elementCount(shape.slice(1, -1)) / (4 * tokensEach)) + 1;
}

/** Cuts an input of [samples, ...] wherever its samples' step changes. */
function* bySteps(input: Tensor, steps: readonly number[]): Generator<Batch> {
  const each = input.data.length / steps.length;
  for (let first = 0, end = 1; first < steps.length; end++) {
    if (steps[end] === steps[first]) continue;
    yield { tokens: viewOf(input, first * each, input.shape.with(0, end - first)), step: steps[first] };
    first = end;
  }
}

/** The input after the layer's norm and modulation. */
async function tokensAt(
  { input, options }: LayerStop,
  room: Buffers,
  key: string,
  signal?: AbortSignal,
): Promise<Tensor> {
  const prologue = prologueOf(options, input.shape);
  if (prologue === undefined) return input;
  const tokens = room.take(key, input.shape);
  await runJob((addon) => addon.prologueJob(input, prologue, tokens.data), { signal });
  return tokens;
}

/** The layers at one stop read the same tokens, and a model's layers all ask for the same statistics. */
function shared(source: CalibrationSource): CalibrationSource {
  let statistics: Promise<Statistics> | undefined;
  return (needs) => (statistics ??= source(needs));
}

/** Runs the passes in step, and calls `visit` at each stop until that returns false. It may change `layers` and `tensors`. */
async function runInStep(
  float: ModelState,
  model: ModelState,
  { inputs, tokensEach }: CalibrationData,
  { layerOptions, usesDrift }: { layerOptions: QuantizeOptions; usesDrift: boolean },
  visit: (stop: Stop, source: () => CalibrationSource) => Promise<boolean>,
): Promise<void> {
  const { signal } = layerOptions;
  const { usesSteps } = configureQuantizer(layerOptions);
  const scratch = new Buffers('cpu');

  async function* batchesOf(stops: readonly Stop[], floatStops: readonly Stop[]): AsyncGenerator<Batch> {
    for (const [index, stop] of (stops as LayerStop[]).entries()) {
      const tokens = await tokensAt(stop, scratch, 'tokens', signal);
      const floatStop = floatStops[index] as LayerStop | undefined;
      const floatTokens = floatStop && (await tokensAt(floatStop, scratch, 'float tokens', signal));
      const steps = usesSteps ? inputs[index]?.timesteps : undefined;
      for (const batch of steps ? bySteps(tokens, steps) : [{ tokens, floatTokens }])
        yield* inPatches(batch, stop.layers[0]?.window, thinningFor(stop.input, tokensEach), signal);
    }
  }

  const passes = inputs.map((input) => stepThrough(model, input, scratch, signal));
  const floatPasses = usesDrift ? inputs.map((input) => stepThrough(float, input, scratch, signal)) : [];
  for (;;) {
    const stops = await advance(passes);
    const floatStops = await advance(floatPasses);
    const stop = stops[0] as Stop;
    const first = stop.kind === 'layers' ? (stop.layers[0] as LayerRef) : undefined;
    const source = (): CalibrationSource =>
      shared(gatherFrom(first?.inFeatures as number, () => batchesOf(stops, floatStops), layerOptions));
    if (stop.kind === 'end' || !(await visit(stop, source)) || (first && first === model.network.head)) return;
  }
}

/** Shows `visit` the layers that read each input, and that input's statistics. The model stays as it is. */
export function visitLayers(
  model: ModelState,
  data: CalibrationData,
  layerOptions: QuantizeOptions,
  visit: (layers: readonly LayerRef[], source: CalibrationSource) => Promise<void>,
): Promise<void> {
  return runInStep(model, model, data, { layerOptions, usesDrift: false }, async (stop, source) => {
    if (stop.kind === 'layers') await visit(stop.layers, source());
    return true;
  });
}

/** It takes the float model's passes too, which double the time and the memory. From 4 bits on it gains next to nothing. */
function isWorthCompensating(
  { layout }: ModelState,
  chosen: readonly ChosenLayer[],
  options: QuantizeOptions,
): boolean {
  if (options.compensation !== undefined || options.method === 'aec-svq') return true;
  const coded = chosen.filter(({ treatment }) => treatment === 'quantize');
  const bits =
    sumOf(coded, (layer) => weightCount(layer) * weightBitsOf(optionsFor(layer, options))) / sumOf(coded, weightCount);
  return bits < 3.5 && isWithinEffort(layout);
}

/** `attention` is measured on the way, if it has static ranges. */
export function inputsFromRun(
  model: ModelState,
  data: CalibrationData,
  layerOptions: QuantizeOptions,
  attention?: QuantizedAttention,
): LayerInputs {
  return async (chosen, quantize) => {
    const usesDrift = configureQuantizer(layerOptions).usesDrift && isWorthCompensating(model, chosen, layerOptions);
    const isRun = ({ name }: ChosenLayer): boolean => model.layout.layers.has(name);
    const waiting = new Map(chosen.filter(isRun).map((layer) => [layer.name, layer]));
    const layers = new Map(model.layers);
    const tensors = new Map([...model.tensors, ...(attention?.tensors ?? [])]);
    const made = new Map<string, PackedLayer>();
    const release = (): void => {
      for (const [name, layer] of made) {
        layer.dispose();
        layers.delete(name);
      }
      made.clear();
      model.streamed?.release();
    };
    const isWaiting = (): boolean => waiting.size > 0 || Boolean(attention?.isWaiting);
    const visit = async (stop: Stop, gather: () => CalibrationSource): Promise<boolean> => {
      if (stop.kind === 'stage') release();
      if (stop.kind === 'attention') {
        await attention?.measure(stop.attention, stop.operands, data.inputs[0]?.timesteps ?? []);
        for (const [name, tensor] of attention?.tensors ?? []) tensors.set(name, tensor);
      }
      if (stop.kind !== 'layers') return isWaiting();
      const source = gather();
      for (const own of stop.layers) {
        const layer = waiting.get(own.name) ?? waiting.get(own.tiedTo?.name ?? own.name);
        if (layer === undefined) continue;
        waiting.delete(layer.name);
        // A table's rows are read too, and must not move to suit the head.
        const isTable = [...model.layout.layers.values()].some(({ tiedTo }) => tiedTo?.name === layer.name);
        const ownSource: CalibrationSource = isTable
          ? async (needs) => ({ ...(await source(needs)), drift: undefined })
          : source;
        const packed = await PackedLayer.pack(await quantize(layer, ownSource), layerOptions.signal);
        made.set(layer.name, packed);
        layers.set(layer.name, packed);
      }
      return isWaiting();
    };
    try {
      if (isWaiting()) await runInStep(model, { ...model, layers, tensors }, data, { layerOptions, usesDrift }, visit);
    } finally {
      release();
    }
  };
}
