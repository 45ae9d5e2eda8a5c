/** Quantizes GPT-2's layers in the order in which they run, each on the inputs that the quantized ones before it give. */
import type { FinishedLayers } from '../../checkpoint/finished-layers.js';
import { type LayerReport, quantizeLayer } from '../../checkpoint/layer-quantizer.js';
import { runJob } from '../../core/jobs.js';
import { Workspace } from '../../core/memory.js';
import { Tensor } from '../../core/tensor.js';
import { FloatLinear } from '../../layers/float-linear.js';
import { type Norm, prologueOf } from '../../layers/input-options.js';
import { PackedLayer } from '../../layers/packed-layer.js';
import { type Batch, type CalibrationSource, gatherFrom } from '../../methods/calibration/statistics.js';
import { configureQuantizer, type QuantizeOptions } from '../../methods/index.js';
import { stepOf } from '../../methods/method.js';
import { type LayerSource, type Linear, type Network, runBlocks, Session } from './network.js';

/** Windows spread evenly over the text, so that a long text counts whole. */
export function calibrationWindows(ids: readonly number[], tokens: number, contextLength: number): number[][] {
  const total = Math.min(tokens, ids.length);
  const count = Math.ceil(total / contextLength);
  const gap = (ids.length - total) / count;
  return Array.from({ length: count }, (_, index) => {
    const start = index * contextLength + Math.floor(index * gap);
    return ids.slice(start, start + Math.min(contextLength, total - index * contextLength));
  });
}

/** Each window's tokens as the layer sees them, with the float model's if there are any. */
async function* batchesOf(
  inputs: readonly Tensor[],
  floatInputs: readonly Tensor[] | undefined,
  norm: Norm | undefined,
  signal?: AbortSignal,
): AsyncGenerator<Batch> {
  const [workspace, floatWorkspace] = [new Workspace(), new Workspace()];
  const normalised = async (input: Tensor, room: Workspace): Promise<Tensor> => {
    if (norm === undefined) return input;
    const seen = Tensor.from(room.floats('f32', input.data.length), input.shape);
    await runJob((addon) => addon.prologueJob(input, prologueOf({ norm }, input.shape), seen.data), { signal });
    return seen;
  };
  for (const [index, input] of inputs.entries()) {
    const tokens = await normalised(input, workspace);
    yield floatInputs ? [tokens, await normalised(floatInputs[index] as Tensor, floatWorkspace)] : tokens;
  }
}

/** Runs the model as it was, one layer for each call, and gives that layer's inputs. They last until the next call. */
function stepThrough(
  run: (layerFor: LayerSource) => Promise<unknown>,
  layers: ReadonlyMap<string, Linear>,
): () => Promise<readonly Tensor[]> {
  let arrive: (inputs: readonly Tensor[]) => void;
  let fail: (error: unknown) => void;
  const pause: LayerSource = (name, inputs) =>
    new Promise((resume) => {
      proceed = () => resume(layers.get(name) as Linear);
      arrive(inputs);
    });
  let proceed = (): void => void run(pause).catch((error) => fail(error));
  return () =>
    new Promise((resolve, reject) => {
      [arrive, fail] = [resolve, reject];
      proceed();
    });
}

/** Returns all layers, with the `chosen` ones quantized. Without `windows` the model is not run. */
export async function quantizeLayers(
  network: Network,
  before: ReadonlyMap<string, Linear>,
  chosen: readonly string[],
  options: QuantizeOptions,
  windows: readonly (readonly number[])[] | undefined,
  finished?: FinishedLayers,
): Promise<{ layers: Map<string, Linear>; reports: LayerReport[] }> {
  const { signal } = options;
  const layers = new Map(before);
  const reports: LayerReport[] = [];
  const run =
    windows &&
    ((layerFor: LayerSource) =>
      runBlocks(network, layerFor, windows, new Session(network, windows[0]?.length ?? 0), signal));
  const nextFloatInputs = run && configureQuantizer(options).usesDrift ? stepThrough(run, before) : undefined;
  const visit = async (name: string, inputs?: readonly Tensor[], norm?: Norm): Promise<Linear> => {
    const layer = layers.get(name) as Linear;
    const floatInputs = await nextFloatInputs?.();
    if (!(chosen.includes(name) && layer instanceof FloatLinear)) return layer;
    const source: CalibrationSource | undefined =
      inputs && gatherFrom(layer.attributes.inFeatures, () => batchesOf(inputs, floatInputs, norm, signal), options);
    const float = { name, treatment: 'quantize', weight: layer.weight(), bias: layer.bias } as const;
    const { description, report } = await quantizeLayer(
      float,
      stepOf(options, reports.length, chosen.length),
      source,
      finished,
    );
    const packed = await PackedLayer.pack(description, signal);
    layers.set(name, packed);
    reports.push(report);
    return packed;
  };
  if (run) await run(visit);
  else for (const name of chosen) await visit(name);
  return { layers, reports };
}
