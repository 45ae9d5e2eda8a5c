/** The models, the sampler and the correction that `sample`'s flags ask for. */
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { BUNDLED, peekConfig } from '../checkpoint/sources/locate-model.js';
import type { Device } from '../core/devices.js';
import { DqError, show } from '../core/errors.js';
import type { JobOptions } from '../core/jobs.js';
import { Tensor } from '../core/tensor.js';
import { Model } from '../models/model.js';
import { findArchitecture, ofTask } from '../models/registry.js';
import { isQuantized, packedLayersOf } from '../models/state.js';
import { bundledAs } from '../models/tasks/diffusion/bundled.js';
import { denoiserOf } from '../models/tasks/diffusion/calls.js';
import { DIFFUSION } from '../models/tasks/diffusion/index.js';
import type { DiffusionNetwork, DiffusionState } from '../models/tasks/diffusion/network.js';
import type { DiffusionQuantizeOptions } from '../models/tasks/diffusion/options.js';
import { schedulerConfigOf, spreadLabels, usualGuidance } from '../models/tasks/diffusion/sampling.js';
import { PROMPTED } from '../models/tasks/pipeline/index.js';
import { openDecoder } from '../pipelines/assembly.js';
import { decodeAll } from '../pipelines/decoding.js';
import { PipelineFolder } from '../pipelines/folder.js';
import { planDecoding, roomOn } from '../pipelines/memory.js';
import type { AttentionOptions } from '../quantize/attention-options.js';
import type { Selection } from '../quantize/selection.js';
import { Correction, type CorrectionOptions } from '../sampling/corrections/index.js';
import { Sampler } from '../sampling/sampler.js';
import type { Solver } from '../sampling/scheduler-config.js';
import { attentionOptions, type BudgetFlags, budgetOptions } from './flags.js';
import { methodOptions } from './method-flags.js';

export type Drawer = Model<DiffusionNetwork>;

export interface ModelFlags extends AttentionOptions, BudgetFlags, Selection {
  nearestTimestep?: boolean;
  float?: string;
  calibrationTokens?: number;
  seed?: number;
  scheduler?: string;
  solver?: Solver;
  steps?: number;
  guidance?: number;
  eta?: number;
  correction?: Correction['kind'];
  calibrationSamples?: number;
}

export interface Pair {
  float: Drawer | undefined;
  /** Still in float, if there are `options` to quantize it with. */
  quantized: Drawer;
  options: DiffusionQuantizeOptions | undefined;
  nearestTimestep: boolean | undefined;
}

export async function openPair(input: string | undefined, flags: ModelFlags, hub: HubOptions): Promise<Pair> {
  const { include, exclude, calibrationTokens, nearestTimestep } = flags;
  const { seed, ...method } = {
    ...methodOptions(flags),
    ...attentionOptions(flags),
    ...(await budgetOptions(flags, hub)),
  };
  const open = (source: string): Promise<Drawer> => Model.load(source, { ...hub, wanted: ofTask(DIFFUSION) });
  const config = input === undefined ? undefined : await peekConfig(input, hub).catch(() => undefined);
  if (config && findArchitecture(JSON.stringify(config))?.task === PROMPTED)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `${show(input)} draws from a text; name its whole pipeline, and give --prompt`,
    );
  const quantized = await open(input ?? BUNDLED.dit);
  if (!isQuantized(quantized.state)) {
    if (flags.float !== undefined)
      throw new DqError('DQ_INVALID_ARGUMENT', '--float goes with a model that is already quantized');
    return {
      float: quantized.fork(),
      quantized,
      nearestTimestep,
      options: { ...method, seed, include, exclude, calibrationTokens } as DiffusionQuantizeOptions,
    };
  }
  if (Object.keys(method).length > 0 || include || exclude || calibrationTokens !== undefined)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `${show(input)} is already quantized; leave out the method, budget, calibration and layer options`,
    );
  const source = flags.float ?? bundledAs(quantized.state.network);
  const float = source === undefined ? undefined : await open(source);
  if (float && isQuantized(float.state))
    throw new DqError('DQ_INVALID_ARGUMENT', `--float must be a float model, and ${show(flags.float)} is quantized`);
  return { float, quantized, nearestTimestep, options: undefined };
}

/** Turns latents into pixels from -1 to 1. Undefined unless the model was named by its pipeline. */
export async function decoderOf(
  input: string,
  hub: HubOptions,
  device: Device,
): Promise<((latents: Tensor) => Promise<Tensor>) | undefined> {
  const folder = await PipelineFolder.find(input, hub);
  if (folder === undefined) return undefined;
  const { decoder, decoderSizes } = await openDecoder(folder, hub);
  const { signal } = hub;
  return async (latents) => {
    const { tileLatents } = planDecoding(decoderSizes, decoder.info, latents.shape, roomOn(device));
    const { data, shape } = await decoder.with({ device, signal }, (model) =>
      decodeAll(model, decoderSizes, latents, tileLatents, signal),
    );
    return Tensor.from(
      (data as Float32Array).map((value) => 2 * value - 1),
      shape,
    );
  };
}

export async function samplerFor(
  model: DiffusionState,
  { scheduler, solver, steps, guidance = usualGuidance(model), eta }: ModelFlags,
): Promise<Sampler> {
  const options = { solver, steps, guidance, eta };
  return scheduler === undefined
    ? new Sampler({ ...options, config: schedulerConfigOf(model) })
    : Sampler.load(scheduler, options);
}

/** On other noise than the samples have. */
export function calibrate(
  kind: Correction['kind'],
  { float, quantized, nearestTimestep }: Pair,
  sampler: Sampler,
  samples: number,
  seed: number,
  job: JobOptions,
): Promise<Correction> {
  if (float === undefined && kind !== 'q-sched')
    throw new DqError('DQ_INVALID_ARGUMENT', `${kind} compares with the float model; name it with --float`);
  const labels = spreadLabels(samples, quantized.state.network.classes);
  const narrowest = Math.min(...packedLayersOf(quantized.state).map(([, layer]) => layer.attributes.activationBits));
  return Correction.calibrate({
    ...job,
    ...(kind === 'ptqd' && narrowest < 8 && { activationBits: [narrowest, 8] }),
    kind,
    sampler,
    seed: ~seed >>> 0,
    quantized: denoiserOf(quantized, labels, { nearestTimestep }),
    float: float && denoiserOf(float, labels, {}),
  } as CorrectionOptions);
}
