/** A pipeline's two kinds of run: drawing one sample, and calibrating a correction. */
import { DqError, show } from '../core/errors.js';
import { sumOf } from '../core/sum.js';
import type { Tensor } from '../core/tensor.js';
import { CALIBRATION_SEED, Correction, type CorrectionOptions } from '../sampling/corrections/index.js';
import { asDenoiser, type Denoiser, type Scorer } from '../sampling/denoiser.js';
import { decode, decodeAll, decoderInput } from './decoding.js';
import { type Conditions, promptedNetwork } from './denoising.js';
import type { Engine, MemoryPlan, PipelineAdapter } from './engine.js';
import type { PipelineResult } from './options.js';
import { type RunPlan, toNoiseForm } from './run-plan.js';
import type { Stages } from './stages.js';

/** A pipeline with the adapters that it had when a call was made. */
export interface Player {
  engine: Engine;
  adapters: readonly PipelineAdapter[];
}

export interface Run {
  own: Player;
  /** The same pipeline in float, if the run needs it. */
  float: Player | undefined;
  plan: RunPlan;
  stages: Stages;
}

interface Denoisers {
  own: Denoiser;
  float: Denoiser | undefined;
  memory: MemoryPlan;
}

/** Both transformers read the same encodings, so that a correction sees the transformer's error alone. */
async function withDenoisers<Result>(
  { own, float, plan, stages }: Run,
  prompts: readonly string[],
  use: (denoisers: Denoisers) => Promise<Result>,
): Promise<Result> {
  const memory = own.engine.planMemory(plan, stages);
  const floatMemory = float?.engine.planMemory(plan, stages, memory.bytes);
  const conditions: Conditions = await own.engine.encode(prompts, plan, stages, own.adapters);
  const withDenoiser = (
    { engine, adapters }: Player,
    ownMemory: MemoryPlan,
    next: (denoiser: Denoiser) => Promise<Result>,
  ): Promise<Result> =>
    engine.withTransformer(ownMemory, stages, adapters, (model) =>
      next(asDenoiser(promptedNetwork(model, plan.shape, conditions))),
    );
  stages.start('loading');
  return withDenoiser(own, memory, (first) =>
    float && floatMemory
      ? withDenoiser(float, floatMemory, (second) => use({ own: first, float: second, memory }))
      : use({ own: first, float: undefined, memory }),
  );
}

export async function generate(
  run: Run,
  prompt: string,
  options: { seed?: number; noise?: Tensor; correction?: Correction },
): Promise<PipelineResult> {
  const { plan, stages } = run;
  const { engine } = run.own;
  const { assembly } = engine;
  const { latents, memory } = await withDenoisers(run, [prompt], async ({ own, float, memory: planned }) => {
    using placed = await plan.sampler.sample(own, { ...options, float, ...stages.start('denoising') });
    return { latents: await placed.to('cpu', { signal: stages.signal }), memory: planned };
  });
  const job = stages.start('decoding');
  const result = await engine.withDecoder(stages, async (model) => {
    const input = decoderInput(model, latents);
    return {
      pixels: await decode(model, assembly.decoderSizes, input, memory.tileLatents, job),
      latents: assembly.family.returnsDecoderInput ? input : toNoiseForm(assembly, latents),
    };
  });
  stages.finish();
  return { ...result, warnings: stages.warnings, seconds: stages.seconds };
}

/** The same scorer on the pixels of the latents that it is given. */
function onPixels({ own: { engine }, stages }: Run, { tileLatents }: MemoryPlan, scorer: Scorer): Scorer {
  const { decoderSizes } = engine.assembly;
  return async (latents) =>
    scorer(
      await engine.withDecoder(stages, (model) => decodeAll(model, decoderSizes, latents, tileLatents, stages.signal)),
    );
}

type Scorers = Partial<Record<'agreement' | 'quality', Scorer>>;

async function scorersFor(run: Run, given: Scorers, { float, memory }: Denoisers, seed: number): Promise<Scorers> {
  const own = Object.entries({ agreement: given.agreement, quality: given.quality }).filter(
    ([, scorer]) => scorer !== undefined,
  );
  if (own.length > 0)
    return Object.fromEntries(
      own.map(([name, scorer]) => [name, typeof scorer === 'function' ? onPixels(run, memory, scorer) : scorer]),
    );
  using placed = await run.plan.sampler.sample(float as Denoiser, { seed, signal: run.stages.signal });
  const exact = placed.toFloat32Array();
  return {
    agreement: ({ data }) =>
      -sumOf([...exact.keys()], (at) => ((data[at] as number) - (exact[at] as number)) ** 2) / exact.length,
  };
}

export async function calibrate(
  run: Run,
  prompts: readonly string[],
  options: Pick<CorrectionOptions, 'kind' | 'seed'> & Scorers,
): Promise<Correction> {
  const { plan, stages } = run;
  const { kind, seed = CALIBRATION_SEED } = options;
  const isScored = kind === 'q-sched' && (options.agreement ?? options.quality) !== undefined;
  if (run.float === undefined && !isScored)
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      `the correction ${show(kind)} needs the pipeline in float${kind === 'q-sched' ? ', or a scorer' : ''}`,
    );
  const correction = await withDenoisers(run, prompts, async (denoisers) => {
    const job = stages.start('denoising');
    const scorers = kind === 'q-sched' ? await scorersFor(run, options, denoisers, seed) : {};
    const { own: quantized, float } = denoisers;
    return Correction.calibrate({
      ...options,
      ...scorers,
      seed,
      sampler: plan.sampler,
      quantized,
      float,
      ...job,
    } as CorrectionOptions);
  });
  stages.finish();
  return correction;
}
