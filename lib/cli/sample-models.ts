/** The models, the sampler and the correction that `sample`'s flags ask for. */
import { checkPath } from '../checkpoint/containers/files.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { BUNDLED } from '../checkpoint/sources/locate-model.js';
import { DqError, show } from '../core/errors.js';
import type { JobOptions } from '../core/jobs.js';
import { outlineOf } from '../models/diffusion/family.js';
import { loadedOf, usualGuidance } from '../models/diffusion-models.js';
import { bundledAs } from '../models/tasks/diffusion/bundled.js';
import type { AttentionOptions, DiffusionQuantizeOptions } from '../models/tasks/diffusion/options.js';
import { spreadLabels } from '../models/tasks/diffusion/sampling.js';
import { Correction, type CorrectionOptions } from '../sampling/corrections/index.js';
import { Sampler } from '../sampling/sampler.js';
import type { Solver } from '../sampling/scheduler-config.js';
import { denoiserFor, isQuantized, type Model, openDiffusion, wrapModel } from './diffusion-models.js';
import { attentionOptions, methodOptions } from './flags.js';

export interface ModelFlags extends AttentionOptions {
  nearestTimestep?: boolean;
  float?: string;
  exclude?: string[];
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
  float: Model | undefined;
  /** Still in float, if there are `options` to quantize it with. */
  quantized: Model;
  options: DiffusionQuantizeOptions | undefined;
  nearestTimestep: boolean | undefined;
}

export async function openPair(input: string | undefined, flags: ModelFlags, hub: HubOptions): Promise<Pair> {
  const { exclude, calibrationTokens, nearestTimestep } = flags;
  const { seed, ...method } = { ...methodOptions(flags), ...attentionOptions(flags) };
  const quantized = await openDiffusion(checkPath(input ?? BUNDLED.dit), hub);
  if (!isQuantized(quantized)) {
    if (flags.float !== undefined)
      throw new DqError('DQ_INVALID_ARGUMENT', '--float goes with a model that is already quantized');
    return {
      // On the same layers, which stay as they are when the other is quantized.
      float: wrapModel(loadedOf(quantized)),
      quantized,
      nearestTimestep,
      options: { ...method, seed, exclude, calibrationTokens } as DiffusionQuantizeOptions,
    };
  }
  if (Object.keys(method).length > 0 || exclude || calibrationTokens !== undefined)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `${show(input)} is already quantized; leave out the method, calibration and layer options`,
    );
  const source = flags.float ?? bundledAs(outlineOf(loadedOf(quantized)));
  const float = source === undefined ? undefined : await openDiffusion(checkPath(source), hub);
  if (float && isQuantized(float))
    throw new DqError('DQ_INVALID_ARGUMENT', `--float must be a float model, and ${show(flags.float)} is quantized`);
  return { float, quantized, nearestTimestep, options: undefined };
}

export async function samplerFor(
  model: Model,
  { scheduler, solver, steps, guidance = usualGuidance(loadedOf(model)), eta }: ModelFlags,
): Promise<Sampler> {
  const options = { solver, steps, guidance, eta };
  return scheduler === undefined
    ? new Sampler({ ...options, config: model.schedulerConfig })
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
  const labels = spreadLabels(samples, outlineOf(loadedOf(quantized)).classes);
  const narrowest = Math.min(...Object.values(quantized.layers).map((layer) => layer.activationBits));
  return Correction.calibrate({
    ...job,
    ...(kind === 'ptqd' && narrowest < 8 && { activationBits: [narrowest, 8] }),
    kind,
    sampler,
    seed: ~seed >>> 0,
    quantized: denoiserFor(quantized, labels, nearestTimestep),
    float: float && denoiserFor(float, labels),
  } as CorrectionOptions);
}
