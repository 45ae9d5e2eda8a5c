/** The models, the sampler and the correction that `sample`'s flags ask for. */
import { checkPath } from '../checkpoint/files.js';
import type { HubOptions } from '../checkpoint/hub/hub-folder.js';
import { DqError, show } from '../core/errors.js';
import type { JobOptions } from '../core/jobs.js';
import { isBundled } from '../models/dit/bundled.js';
import { type Dit, type DitQuantizeOptions, loadedOf, openDit, twinOf, USUAL_GUIDANCE } from '../models/dit/index.js';
import { spreadLabels } from '../models/dit/sampling.js';
import { Correction, type CorrectionOptions } from '../sampling/corrections/index.js';
import { Sampler } from '../sampling/sampler.js';
import type { Solver } from '../sampling/scheduler-config.js';
import { methodOptions } from './flags.js';

export interface ModelFlags {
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
  float: Dit | undefined;
  /** Still in float, if there are `options` to quantize it with. */
  quantized: Dit;
  options: DitQuantizeOptions | undefined;
}

const isQuantized = (model: Dit): boolean => Object.keys(model.layers).length > 0;

export async function openPair(input: string | undefined, flags: ModelFlags, hub: HubOptions): Promise<Pair> {
  const { exclude, calibrationTokens } = flags;
  const { seed, ...method } = methodOptions(flags);
  const quantized = await openDit(input === undefined ? undefined : checkPath(input), hub);
  if (!isQuantized(quantized)) {
    if (flags.float !== undefined)
      throw new DqError('DQ_INVALID_ARGUMENT', '--float goes with a model that is already quantized');
    return {
      float: twinOf(quantized),
      quantized,
      options: { ...method, seed, exclude, calibrationTokens } as DitQuantizeOptions,
    };
  }
  if (Object.keys(method).length > 0 || exclude || calibrationTokens !== undefined)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `${show(input)} is already quantized; leave out the method, calibration and layer options`,
    );
  const known = flags.float !== undefined || isBundled(loadedOf(quantized).network.config);
  const float = known ? await openDit(flags.float === undefined ? undefined : checkPath(flags.float), hub) : undefined;
  if (float && isQuantized(float))
    throw new DqError('DQ_INVALID_ARGUMENT', `--float must be a float model, and ${show(flags.float)} is quantized`);
  return { float, quantized, options: undefined };
}

export async function samplerFor(
  model: Dit,
  { scheduler, solver, steps, guidance = USUAL_GUIDANCE, eta }: ModelFlags,
): Promise<Sampler> {
  const options = { solver, steps, guidance, eta };
  return scheduler === undefined
    ? new Sampler({ ...options, config: model.schedulerConfig })
    : Sampler.load(scheduler, options);
}

/** On other noise than the samples have. */
export function calibrate(
  kind: Correction['kind'],
  { float, quantized }: Pair,
  sampler: Sampler,
  samples: number,
  seed: number,
  job: JobOptions,
): Promise<Correction> {
  if (float === undefined && kind !== 'q-sched')
    throw new DqError('DQ_INVALID_ARGUMENT', `${kind} compares with the float model; name it with --float`);
  const labels = spreadLabels(samples, quantized.classes);
  const narrowest = Math.min(...Object.values(quantized.layers).map((layer) => layer.activationBits));
  return Correction.calibrate({
    ...job,
    ...(kind === 'ptqd' && narrowest < 8 && { activationBits: [narrowest, 8] }),
    kind,
    sampler,
    seed: ~seed >>> 0,
    quantized: quantized.denoiser(labels),
    float: float?.denoiser(labels),
  } as CorrectionOptions);
}
