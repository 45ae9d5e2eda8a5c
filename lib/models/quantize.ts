/** Quantizes a model's layers in the order in which they run, each on the inputs that the quantized ones before it give. */
import type { FinishedLayers } from '../checkpoint/finished-layers.js';
import { type LayerReport, quantizeLayer } from '../checkpoint/layer-quantizer.js';
import { builtInTreatment, compilePattern } from '../checkpoint/layer-rules.js';
import { type Device, wrongDevice } from '../core/devices.js';
import { DqError } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import { Workspace } from '../core/memory.js';
import { optionalPatterns } from '../core/options.js';
import { Tensor } from '../core/tensor.js';
import { FloatLinear } from '../layers/float-linear.js';
import { type InputOptions, prologueOf } from '../layers/input-options.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { type Batch, type CalibrationSource, gatherFrom } from '../methods/calibration/statistics.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import { type Demand, stepOf } from '../methods/method.js';
import type { Linear } from './parts.js';

export const CALIBRATION_TOKENS = 16384;

/** Gives the layer to run on these inputs. Calibration quantizes it first. */
export type LayerSource = (name: string, inputs: readonly Tensor[], options: InputOptions) => Linear | Promise<Linear>;

/** Checks the options that every layer gets, and says what their method does with calibration data. */
export function demandOf(options: QuantizeOptions): Demand {
  for (const name of ['bias', 'calibration', 'floatCalibration']) {
    if ((options as Record<string, unknown>)[name] !== undefined)
      throw new DqError(
        'DQ_UNKNOWN_OPTION',
        `a model has its own biases and layer inputs, so it takes no option "${name}"`,
      );
  }
  return configureQuantizer(options).calibration;
}

/** Those of `names` that are in float and not excluded. */
export function chooseLayers(
  layers: ReadonlyMap<string, Linear>,
  names: readonly string[],
  exclude: readonly string[] | undefined,
  device: Device,
): string[] {
  const excluded = (optionalPatterns('exclude', exclude) ?? []).map(compilePattern);
  if (device !== 'cpu') throw wrongDevice('a model to be quantized', device, 'cpu');
  const chosen = names.filter(
    (name) => layers.get(name) instanceof FloatLinear && !excluded.some((pattern) => pattern.test(name)),
  );
  if (chosen.length > 0) return chosen;
  throw new DqError('DQ_NO_LAYERS', 'every layer of the model is excluded or already quantized');
}

interface Seen {
  inputs: readonly Tensor[];
  options: InputOptions;
}

/** Each input's tokens as the layer sees them, with the float model's if there are any. */
async function* batchesOf(
  { inputs, options }: Seen,
  float: Seen | undefined,
  signal?: AbortSignal,
): AsyncGenerator<Batch> {
  const [workspace, floatWorkspace] = [new Workspace(), new Workspace()];
  const normalised = async (input: Tensor, room: Workspace, own: InputOptions): Promise<Tensor> => {
    const prologue = prologueOf(own, input.shape);
    if (prologue === undefined) return input;
    const seen = Tensor.from(room.floats('f32', input.data.length), input.shape);
    await runJob((addon) => addon.prologueJob(input, prologue, seen.data), { signal });
    return seen;
  };
  for (const [index, input] of inputs.entries()) {
    const tokens = await normalised(input, workspace, options);
    yield float ? [tokens, await normalised(float.inputs[index] as Tensor, floatWorkspace, float.options)] : tokens;
  }
}

/** Runs the model as it was, one layer for each call, and gives that layer's inputs. They last until the next call. */
function stepThrough(
  run: (layerFor: LayerSource) => Promise<unknown>,
  layers: ReadonlyMap<string, Linear>,
): () => Promise<Seen> {
  let arrive: (seen: Seen) => void;
  let fail: (error: unknown) => void;
  const pause: LayerSource = (name, inputs, options) =>
    new Promise((resume) => {
      proceed = () => resume(layers.get(name) as Linear);
      arrive({ inputs, options });
    });
  let proceed = (): void => void run(pause).catch((error) => fail(error));
  return () =>
    new Promise((resolve, reject) => {
      [arrive, fail] = [resolve, reject];
      proceed();
    });
}

/** Returns the `chosen` layers, quantized. Without `run`, which makes one pass through the model, there is no calibration. */
export async function quantizeLayers(
  before: ReadonlyMap<string, Linear>,
  chosen: readonly string[],
  options: QuantizeOptions,
  run: ((layerFor: LayerSource) => Promise<unknown>) | undefined,
  finished?: FinishedLayers,
): Promise<{ layers: Map<string, Linear>; reports: LayerReport[] }> {
  const { signal } = options;
  const layers = new Map<string, Linear>();
  const reports: LayerReport[] = [];
  const nextInFloat = run && configureQuantizer(options).usesDrift ? stepThrough(run, before) : undefined;
  const visit = async (name: string, seen?: Seen): Promise<Linear> => {
    const layer = before.get(name) as Linear;
    const inFloat = await nextInFloat?.();
    if (!(chosen.includes(name) && layer instanceof FloatLinear)) return layer;
    const source: CalibrationSource | undefined =
      seen && gatherFrom(layer.attributes.inFeatures, () => batchesOf(seen, inFloat, signal), options);
    const float = { name, treatment: builtInTreatment(name) ?? 'quantize', weight: layer.weight(), bias: layer.bias };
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
  if (run) await run((name, inputs, inputOptions) => visit(name, { inputs, options: inputOptions }));
  else for (const name of chosen) await visit(name);
  return { layers, reports };
}
