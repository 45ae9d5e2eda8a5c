/** Quantizes a model's layers in the order in which they run, each on the inputs that the quantized ones before it give. */

import type { Window } from '../core/description.js';
import { type Device, wrongDevice } from '../core/devices.js';
import { elementCount } from '../core/dtype.js';
import { DqError } from '../core/errors.js';
import { runJob } from '../core/jobs.js';
import { Workspace } from '../core/memory.js';
import { optionalPatterns } from '../core/options.js';
import { Tensor, viewOf } from '../core/tensor.js';
import { FloatLinear } from '../layers/float-layer.js';
import { PackedLayer } from '../layers/packed-layer.js';
import { inPatches } from '../methods/calibration/patches.js';
import { type Batch, type CalibrationSource, gatherFrom } from '../methods/calibration/statistics.js';
import { configureQuantizer, type QuantizeOptions } from '../methods/index.js';
import { type Demand, stepOf } from '../methods/method.js';
import { type InputOptions, prologueOf } from '../ops/linear/input-options.js';
import { windowOf } from '../ops/linear/window.js';
import type { FinishedLayers } from '../quantize/finished-layers.js';
import { type LayerReport, quantizeLayer } from '../quantize/layer-quantizer.js';
import { builtInTreatment, compilePattern } from '../quantize/layer-rules.js';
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

/** A pass through a model. One of a diffusion model has an input of [samples, ...] for each layer. */
export interface CalibrationRun {
  run(layerFor: LayerSource): Promise<unknown>;
  /** Of the samples. */
  timesteps?: readonly number[];
  /** About how many of each sample's tokens are enough. */
  tokensEach?: number;
}

/** Odd, so that it does not keep to a few columns of an image. */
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

/** Each input's tokens as the layer sees them, with the float model's if there are any. */
async function* batchesOf(
  { inputs, options }: Seen,
  float: Seen | undefined,
  { timesteps, tokensEach }: Omit<CalibrationRun, 'run'>,
  window: Window | undefined,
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
    const floatTokens = float && (await normalised(float.inputs[index] as Tensor, floatWorkspace, float.options));
    for (const batch of timesteps ? bySteps(tokens, timesteps) : [{ tokens, floatTokens }])
      yield* inPatches(batch, window, thinningFor(input, tokensEach), signal);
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

/** Returns the `chosen` layers, quantized. Without a pass there is no calibration. */
export async function quantizeLayers(
  before: ReadonlyMap<string, Linear>,
  chosen: readonly string[],
  options: QuantizeOptions,
  pass: CalibrationRun | undefined,
  finished?: FinishedLayers,
): Promise<{ layers: Map<string, Linear>; reports: LayerReport[] }> {
  const { signal } = options;
  const layers = new Map<string, Linear>();
  const reports: LayerReport[] = [];
  const { usesDrift, usesSteps } = configureQuantizer(options);
  const { run, ...samples } = pass ?? {};
  const tagging = usesSteps ? samples : { ...samples, timesteps: undefined };
  const nextInFloat = run && usesDrift ? stepThrough(run, before) : undefined;
  const visit = async (name: string, seen?: Seen): Promise<Linear> => {
    const layer = before.get(name) as Linear;
    const inFloat = await nextInFloat?.();
    if (!(chosen.includes(name) && layer instanceof FloatLinear)) return layer;
    const window = windowOf(layer.attributes);
    const source: CalibrationSource | undefined =
      seen && gatherFrom(layer.attributes.inFeatures, () => batchesOf(seen, inFloat, tagging, window, signal), options);
    const float = {
      name,
      treatment: builtInTreatment(name) ?? 'quantize',
      weight: layer.weight(),
      bias: layer.bias,
      window,
    };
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
