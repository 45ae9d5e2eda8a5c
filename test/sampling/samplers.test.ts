import { join } from 'node:path';
import fc from 'fast-check';
import { Sampler, Tensor } from '../../lib/index.js';
import { decode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { describeOnGpus } from '../support/gpus.js';
import { expectError, expectSameBits, expectWithin, normal, relativeError } from '../support/tensors.js';
import { mapped, meanSquare, TOY_CONFIG, wavy } from '../support/toys.js';

const newFolder = temporaryFolders();
const { metadata, tensors } = decode(fixture('diffusion/samplers.safetensors'));
const CASES = JSON.parse(metadata.cases).map((each) => [
  /"_class_name": "(\w+)"/.exec(each.config)[1],
  each.options,
  each,
]);
const RUN = { shape: tensors.noise.shape, seed: 11 };
const ancestral = new Sampler({ solver: 'ddpm', steps: 5, guidance: 2 });

const load = (config, options) =>
  Sampler.load(join(writeFiles(newFolder(), { 'scheduler_config.json': config }), 'scheduler_config.json'), options);

async function noiseOf(run) {
  let first = null;
  await new Sampler({ steps: 1 }).sample((x) => {
    first = mapped(x, Number);
    return x;
  }, run);
  return first;
}

test.each(CASES)('%s with %j matches diffusers', async (_, options, { config, timesteps, samples }) => {
  const sampler = await load(config, options);
  // Euler finds the timesteps of Karras's sigmas between logarithms of diffusers' f32 levels, and does not round them.
  const isInterpolated = sampler.solver === 'euler' && JSON.parse(config).use_karras_sigmas;
  expect(relativeError(sampler.timesteps, timesteps)).toBeLessThan(isInterpolated ? 2 ** -14 : 2 ** -22);
  // diffusers keeps its betas in f32, where one of 0.999 leaves the signal's square only 14 bits.
  expect(relativeError((await sampler.sample(wavy, RUN)).data, samples)).toBeLessThan(2 ** -14);
});

describe('noise', () => {
  test('is Philox through Box and Muller', async () => {
    expect(relativeError((await noiseOf(RUN)).data, tensors.noise.data)).toBeLessThan(2 ** -22);
  });

  test('is standard normal', async () => {
    const noise = await noiseOf({ shape: [4, 1, 2 ** 16] });
    // Four standard errors.
    expectWithin(meanSquare(noise), 1, 4 * Math.sqrt(2 / 2 ** 18));
    expectWithin(meanSquare(mapped(noise, (value) => value * value)), 3, (4 * Math.sqrt(96 / 2 ** 18)) / 3);
  });

  test('gives each sample the same bits in any batch', () =>
    fc.assert(
      fc.asyncProperty(
        fc.integer({ min: 1, max: 6 }),
        fc.integer({ min: 1, max: 6 }),
        fc.integer({ min: 1, max: 9 }),
        fc.nat(),
        async (samples, batchSize, length, seed) => {
          const all = await ancestral.sample(wavy, { shape: [6, length], seed });
          const some = await ancestral.sample(wavy, { shape: [samples, length], seed, batchSize });
          expect(some.data).toEqual(all.data.subarray(0, samples * length));
        },
      ),
      { numRuns: 25 },
    ));
});

describe('a run', () => {
  test('asks for the unconditional output only at guided steps, and reports progress', async () => {
    const [calls, fractions] = [[], []];
    const denoiser = async (x, { index, timestep, conditional }) => {
      calls.push([index, timestep, conditional]);
      return x;
    };
    await new Sampler({ steps: 2, guidance: [1, 3] }).sample(denoiser, {
      ...RUN,
      onProgress: (fraction) => fractions.push(fraction),
    });
    expect(calls).toEqual([
      [0, 500, true],
      [1, 0, true],
      [1, 0, false],
    ]);
    expect(fractions).toEqual([0.5, 1]);
  });

  test('lets a denoiser write over its input, and reuse its output', async () => {
    const shared = Tensor.zeros(RUN.shape);
    const careless = (x, step) => {
      shared.data.set(wavy(x, step).data);
      x.data.fill(Number.NaN);
      return shared;
    };
    expectSameBits(await ancestral.sample(careless, RUN), await ancestral.sample(wavy, RUN));
  });

  test.each(['f16', 'bf16'])('takes outputs in %s', async (dtype) => {
    const narrow = (x, step) => Tensor.from(wavy(x, step).data, x.shape, dtype);
    expectSameBits(
      await ancestral.sample(narrow, RUN),
      await ancestral.sample((x, step) => mapped(narrow(x, step), Number), RUN),
    );
  });

  test('of no samples is empty', async () => {
    expect((await ancestral.sample(wavy, { shape: [0, 3] })).shape).toEqual([0, 3]);
  });

  test('stops when it is cancelled', async () => {
    const controller = new AbortController();
    const denoiser = jest.fn((x) => {
      controller.abort();
      return x;
    });
    await expectError(() => new Sampler().sample(denoiser, { ...RUN, signal: controller.signal }), 'DQ_ABORTED');
    expect(denoiser).toHaveBeenCalledTimes(1);
  });

  test.each([Number.NaN, Infinity])(
    'stops at %d, even where clipping would hide it, and names the step',
    async (value) => {
      const denoiser = (x, { index }) => mapped(x, (own, at) => (index === 2 && at === 35 ? value : own));
      await expectError(() => ancestral.sample(denoiser, RUN), 'DQ_NON_FINITE', 'step 2 of 5 (timestep 400)');
    },
  );

  test.each([
    [() => normal([2, 2]), RUN, 'DQ_SHAPE_MISMATCH', "the denoiser's output at step 0"],
    [() => undefined, RUN, 'DQ_INVALID_ARGUMENT', "the denoiser's output at step 0"],
    ['model', RUN, 'DQ_INVALID_ARGUMENT', 'a function'],
    [wavy, {}, 'DQ_INVALID_ARGUMENT', 'shape'],
    [wavy, { shape: [2 ** 16, 2 ** 16] }, 'DQ_LIMIT_EXCEEDED', '2^31'],
    [wavy, { ...RUN, noise: normal([2, 2]) }, 'DQ_SHAPE_MISMATCH', "the noise's shape"],
    [wavy, { ...RUN, steps: 3 }, 'DQ_UNKNOWN_OPTION', 'steps'],
    [wavy, { ...RUN, correction: {} }, 'DQ_INVALID_ARGUMENT', 'a Correction'],
  ])('refuses bad input, case %#', (denoiser, run, code, words) =>
    expectError(() => ancestral.sample(denoiser, run), code, words),
  );
});

test('TCD without fresh noise is DDIM', async () => {
  const config = { ...TOY_CONFIG, beta_start: 1e-4, beta_end: 0.02, beta_schedule: 'linear' };
  const ddim = new Sampler({ steps: 5, config: { ...config, timestep_spacing: 'trailing', set_alpha_to_one: false } });
  expectSameBits(
    await new Sampler({ solver: 'tcd', steps: 5, eta: 0, config }).sample(wavy, RUN),
    await ddim.sample(wavy, RUN),
  );
});

test('DDIM with all of its fresh noise is DDPM', async () => {
  const [ddim, ddpm] = [{ eta: 1 }, { solver: 'ddpm' }].map(
    (options) => new Sampler({ ...options, config: TOY_CONFIG }),
  );
  expect(relativeError((await ddim.sample(wavy, RUN)).data, (await ddpm.sample(wavy, RUN)).data)).toBeLessThan(
    20 * 2 ** -24,
  );
});

test.each([
  [{ config: { _class_name: 'PNDMScheduler' } }, 'DQ_UNSUPPORTED', 'PNDMScheduler'],
  [{ config: { thresholding: true } }, 'DQ_UNSUPPORTED', 'thresholding = true'],
  [{ config: { use_karras_sigmas: true } }, 'DQ_UNSUPPORTED', 'use_karras_sigmas = true, with ddim'],
  [{ config: { novelty: 1 } }, 'DQ_UNSUPPORTED', 'novelty'],
  [{ config: { beta_schedule: 'sigmoid' } }, 'DQ_UNSUPPORTED', 'sigmoid'],
  [{ solver: 'ddpm', config: { variance_type: 'learned_range' } }, 'DQ_UNSUPPORTED', 'learned_range'],
  [{ solver: 'dpm-solver++', config: { solver_order: 3 } }, 'DQ_UNSUPPORTED', 'solver_order = 3'],
  [{ config: { rescale_betas_zero_snr: true, timestep_spacing: 'trailing' } }, 'DQ_INVALID_ARGUMENT', 'step 0 of 20'],
  [{ solver: 'flow-euler', config: { use_dynamic_shifting: true } }, 'DQ_INVALID_ARGUMENT', 'mu'],
  [{ solver: 'flow-euler', sigmas: [0.5, 0.7] }, 'DQ_INVALID_ARGUMENT', 'falling'],
  [{ solver: 'lcm', eta: 1 }, 'DQ_UNKNOWN_OPTION', 'eta'],
  [{ steps: 1001 }, 'DQ_INVALID_ARGUMENT', 'steps'],
  [{ guidance: [1, 2] }, 'DQ_INVALID_ARGUMENT', 'an array of 20'],
])('new Sampler(%j) is refused', (options, code, words) => expectError(() => new Sampler(options), code, words));

describeOnGpus('on a GPU', () => {
  const there = async (x, step) => wavy(await x.to('cpu'), step).to(x.device);

  test.each(CASES.filter((_, index) => index % 3 === 1))(
    "%s with %j gives the CPU's bits",
    async (_, options, { config }) => {
      const sampler = await load(config, options);
      const samples = await sampler.sample(there, { ...RUN, device: 'cuda' });
      expect(samples.device).toBe('cuda');
      expectSameBits(await samples.to('cpu'), await sampler.sample(wavy, RUN));
    },
  );

  test('NaN stops the run', () =>
    expectError(
      () => ancestral.sample((x) => mapped(normal(x.shape), () => Number.NaN).to('cuda'), { ...RUN, device: 'cuda' }),
      'DQ_NON_FINITE',
      'step 0',
    ));
});
