/** The checks and toy figures of DNS, PTQD, Q-Sched and TMPDiff. PCR needs a model, and is in dit.test.ts. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Random } from '../../lib/core/random.js';
import { Correction, Sampler } from '../../lib/index.js';
import { deformedRatio, describeResidual } from '../../lib/sampling/corrections/dns.js';
import { bisectGains, budgetOf } from '../../lib/sampling/corrections/tmpdiff.js';
import { frechetDistance, meanDistance, psnr } from '../../lib/sampling/distances.js';
import { flowLevel, series } from '../../lib/sampling/levels.js';
import { scheduleOf } from '../../lib/sampling/schedule.js';
import { asTensor, decode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { expectError, expectSameBits, expectWithin, normal, relativeError } from '../support/tensors.js';
import { exactFor, flawed, mapped, meanSquare, TOY_CONFIG, wavy } from '../support/toys.js';

const { abs, log, sqrt } = Math;
const newFolder = temporaryFolders();
const ddim = new Sampler({ config: TOY_CONFIG });
const noisy = new Sampler({ config: TOY_CONFIG, eta: 1 });
const flow = new Sampler({ solver: 'flow-euler', sigmas: series(20, (index) => 1 - index / 20) });
const gaussian = exactFor();
const mixture = exactFor({ mean: 1, variance: 0.09 });
const [FEW, MANY] = [{ shape: [8, 2, 16] }, { shape: [1, 2, 2 ** 16] }];
// f32's rounding at each of 20 steps, which the mixture's steep middle magnifies.
const ROUNDING = 20 * 2 ** -20;
/** Four standard errors of a ratio of variances, of which a quarter is independent, from 2^17 samples. */
const SAMPLING = 4 * sqrt(1 / 2 ** 17);

const calibrate = (kind, sampler, float, quantized, options = {}) =>
  Correction.calibrate({ kind, sampler, float, quantized, ...FEW, ...options });

/** The output's variance with a white error of 0.3, without and with the correction, over the error-free sampler's. */
async function varianceRatios(kind, sampler, options = {}) {
  const exact = exactFor({ flow: sampler === flow });
  const quantized = flawed(exact, { deviation: 0.3 });
  const correction = await calibrate(kind, sampler, exact, quantized, { ...MANY, ...options });
  const clean = meanSquare(await sampler.sample(exact, MANY));
  return [
    meanSquare(await sampler.sample(quantized, MANY)) / clean,
    meanSquare(await sampler.sample(quantized, { ...MANY, correction })) / clean,
  ];
}

test.each([
  ['dns', ddim],
  ['dns', noisy],
  ['dns', flow],
  ['ptqd', noisy],
  ['tmpdiff', noisy],
])('%s of no error is the plain sampler, case %#', async (kind, sampler) => {
  const correction = await calibrate(kind, sampler, wavy, wavy);
  const corrected = await sampler.sample(wavy, { ...FEW, correction, float: wavy });
  expect(relativeError(corrected.data, (await sampler.sample(wavy, FEW)).data)).toBeLessThan(20 * 2 ** -24);
});

describe('DNS', () => {
  test("finds the brief's levels", () => {
    const step = scheduleOf(ddim).steps.find(({ timestep }) => timestep === 500);
    expect([step.from.signal ** 2, step.to.signal ** 2]).toEqual([
      expect.closeTo(0.07779666, 7),
      expect.closeTo(0.12583883, 7),
    ]);
    expect(1 / (1 + deformedRatio(step, 'epsilon', 0.09) ** 2)).toBeCloseTo(0.1268016, 6);
    const ratio = deformedRatio({ from: flowLevel(0.5), to: flowLevel(0.45), noise: 0 }, 'flow', 0.09);
    expect(ratio / (1 + ratio)).toBeCloseTo(0.4498617, 6);
  });

  test("agrees with DDIM's closed form, and has no root where that has none", () => {
    for (const step of scheduleOf(ddim).steps) {
      const [from, to] = [step.from, step.to].map(({ signal, noise }) => noise / signal);
      const root = (from * 0.09 + sqrt(1.09 * to * to - 0.09 * from * from)) / 1.09;
      expect(deformedRatio(step, 'epsilon', 0.09)).toEqual(Number.isNaN(root) ? undefined : expect.closeTo(root, 9));
    }
  });

  test.each([
    ['DDIM', ddim, 1.253, 1.005],
    ['DDIM with noise', noisy, 1.119, 1.031],
    ['flow', flow, 1.016, 0.999],
  ])("gives the toy's variance with %s", async (_, sampler, plain, corrected) => {
    const ratios = await varianceRatios('dns', sampler, { estimator: 'plain' });
    expectWithin(ratios[0], plain, SAMPLING);
    expectWithin(ratios[1], corrected, SAMPLING);
  });

  test("brings the mixture's Wasserstein distance from 0.030 to 0.004", async () => {
    const quantized = flawed(mixture, { deviation: 0.3 });
    const correction = await calibrate('dns', ddim, mixture, quantized, MANY);
    const exact = (await ddim.sample(mixture, MANY)).data.sort();
    const distance = ({ data }) =>
      data.sort().reduce((sum, value, index) => sum + abs(value - exact[index]), 0) / data.length;
    expect(distance(await ddim.sample(quantized, MANY))).toBeCloseTo(0.03, 2);
    expect(distance(await ddim.sample(quantized, { ...MANY, correction }))).toBeLessThan(0.004 + 2 / sqrt(2 ** 17));
    expect(correction.findings.unabsorbed).toEqual([18, 19]);
  });

  describe('on a Laplace error', () => {
    const random = new Random(3);
    const laplace = (length) => {
      const normals = random.normals(4 * length);
      return Float32Array.from(
        { length },
        (_, at) => normals[4 * at] * normals[4 * at + 1] + normals[4 * at + 2] * normals[4 * at + 3],
      );
    };

    test('the quartiles see 0.53 of the variance, and all of a normal one', () => {
      expectWithin(describeResidual(laplace(2 ** 18), 'iqr').variance, ((2 * log(2)) / 1.349) ** 2, 0.03);
      for (const estimator of ['iqr', 'mad', 'plain'])
        expectWithin(describeResidual(normal([2 ** 18]).data, estimator).variance, 1, 0.02);
    });

    test('full compensation cancels the kurtosis', async () => {
      const sampler = new Sampler({ config: TOY_CONFIG, steps: 2 });
      const run = { shape: [1, 1, 2 ** 18] };
      const float = (x) => mapped(x, Number);
      const withError = (x) => {
        const errors = laplace(x.data.length);
        return mapped(x, (value, index) => value + 0.1 * errors[index]);
      };
      const correction = await calibrate('dns', sampler, float, withError, {
        ...run,
        compensation: 1,
        estimator: 'plain',
      });
      // From a state of zero, the second step's state is a multiple of the first one's error.
      const kurtosisWith = async (options) => {
        let state = null;
        const watched = (x) => {
          state = x.data.slice();
          return withError(x);
        };
        await sampler.sample(watched, { noise: mapped(normal(run.shape), () => 0), ...options });
        return describeResidual(state, 'plain').kurtosis;
      };
      expectWithin(await kurtosisWith({}), 3, 0.1);
      expect(abs(await kurtosisWith({ correction }))).toBeLessThan(0.06);
      expect(correction.steps[1].dither).toBe(0);
    });
  });

  test('refuses a solver without its form, and an output that falls with the float one', async () => {
    await expectError(
      () => calibrate('dns', new Sampler({ solver: 'dpm-solver++' }), wavy, wavy),
      'DQ_UNSUPPORTED',
      'dpm-solver++',
    );
    await expectError(() => calibrate('dns', ddim, wavy, flawed(wavy, { gain: -1 })), 'DQ_INVALID_ARGUMENT', 'step 0');
  });
});

describe('PTQD', () => {
  const PLANTED = { gain: 1.2, bias: [0.1, -0.3] };

  test('recovers a planted gain, bias and deviation, and clamps a negative slope', async () => {
    const sampler = new Sampler({ config: TOY_CONFIG, steps: 3, eta: 1 });
    const { steps, findings } = await calibrate(
      'ptqd',
      sampler,
      mixture,
      flawed(mixture, { ...PLANTED, deviation: 0.05 }),
      MANY,
    );
    expect(steps[0]).toMatchObject({
      gain: expect.closeTo(1 / 1.2, 2),
      bias: [expect.closeTo(-0.1 / 1.2, 2), expect.closeTo(0.3 / 1.2, 2)],
    });
    expectWithin(findings.deviations[0], 0.05, SAMPLING);
    expect(
      (await calibrate('ptqd', sampler, mixture, flawed(mixture, { gain: 0.8 }))).steps.map(({ gain }) => gain),
    ).toEqual([1, 1, 1]);
  });

  test.each([
    ['ddpm', TOY_CONFIG],
    ['dpm-solver++', {}],
    ['tcd', {}],
  ])('undoes them exactly with %s', async (solver, config) => {
    const sampler = new Sampler({ solver, config, guidance: 2 });
    const quantized = flawed(wavy, PLANTED);
    const correction = await calibrate('ptqd', sampler, wavy, quantized);
    expect(
      relativeError(
        (await sampler.sample(quantized, { ...FEW, correction })).data,
        (await sampler.sample(wavy, FEW)).data,
      ),
    ).toBeLessThan(ROUNDING);
  });

  test("gives the toy's variance", async () => {
    const ratios = await varianceRatios('ptqd', noisy);
    expectWithin(ratios[0], 1.119, SAMPLING);
    expectWithin(ratios[1], 1.017, SAMPLING);
  });

  test("keeps each step's variance, and has a switch for each correction", async () => {
    const quantized = flawed(gaussian, { ...PLANTED, deviation: 0.3 });
    const { steps, findings } = await calibrate('ptqd', noisy, gaussian, quantized);
    for (const [index, { from, to, noise }] of scheduleOf(noisy).steps.entries()) {
      const weight = sqrt(to.noise ** 2 - noise ** 2) - (to.signal * from.noise) / from.signal;
      expect(steps[index].noise ** 2).toBeCloseTo(
        Math.max(noise ** 2 - (weight * steps[index].gain * findings.deviations[index]) ** 2, 0),
        9,
      );
    }
    expect(
      (await calibrate('ptqd', noisy, gaussian, quantized, { correlated: false, bias: false, variance: false }))
        .steps[3],
    ).toEqual({ gain: 1 });
  });

  test('widens the activations of the steps whose signal outgrows the precision', async () => {
    const widths = [];
    // The ratio of output to error is 2^(bits - 3).
    const quantized = (x, step) => {
      widths.push(step.activationBits);
      return flawed(gaussian, { gain: 1 + 2 ** (3 - step.activationBits) })(x, step);
    };
    const correction = await calibrate('ptqd', ddim, gaussian, quantized, { activationBits: [8, 4] });
    widths.length = 0;
    await ddim.sample(quantized, { ...FEW, correction });
    expect(widths).toEqual(scheduleOf(ddim).steps.map(({ from }) => ((from.signal / from.noise) ** 2 < 2 ? 4 : 8)));
    expect(new Set(widths).size).toBe(2);
  });
});

describe('Q-Sched', () => {
  const tcd = new Sampler({ solver: 'tcd' });
  const quantized = flawed(wavy, { gain: 1.25 });
  const search = async (options) => {
    const exact = await tcd.sample(wavy, { ...FEW, seed: 1 });
    const float = () => Promise.reject(new Error('the float model was called'));
    return calibrate('q-sched', tcd, float, quantized, {
      seed: 1,
      grid: [0.8, 1.1],
      agreement: async (samples) => -meanDistance(samples, exact),
      ...options,
    });
  };

  test('the search of both ends undoes a gain, which the pinned one cannot', async () => {
    const [free, pinned] = [await search({ search: 'first-and-last' }), await search({})];
    expect(free.steps).toEqual(series(4, () => ({ sampleGain: 1, gain: 0.8 })));
    expect(-free.findings.score).toBeLessThan(ROUNDING * -free.findings.baseline);
    expect(-pinned.findings.score).toBeGreaterThan(0.01 * -pinned.findings.baseline);
  });

  test('the joint search is no worse than either alone, and none than the baseline', async () => {
    const { findings } = await search({});
    for (const coefficients of ['sample', 'output']) {
      const alone = (await search({ coefficients })).findings;
      expect(findings.score).toBeGreaterThanOrEqual(alone.score);
      expect(alone.score).toBeGreaterThanOrEqual(findings.baseline);
    }
  });

  test('takes an optimizer, and its gains equal explicit scaling that the network never sees', async () => {
    const sampler = new Sampler({ solver: 'flow-euler', sigmas: [1, 0.6, 0.1] });
    let calls = 0;
    const correction = await calibrate('q-sched', sampler, undefined, wavy, {
      quality: () => calls++,
      search: (score) => score([0.9, 1.1, 1.2, 0.8]),
    });
    const noise = normal(FEW.shape);
    let x = noise;
    for (const [timestep, stride, sampleGain, gain] of [
      [1000, 0.4, 0.9, 1.2],
      [600, 0.5, 1, 1],
      [100, 0.1, 1.1, 0.8],
    ]) {
      const output = wavy(x, { timestep, conditional: true }).data;
      x = mapped(x, (value, index) => sampleGain * value - stride * gain * output[index]);
    }
    expect(relativeError((await sampler.sample(wavy, { noise, correction })).data, x.data)).toBeLessThan(12 * 2 ** -24);
  });

  test('weighs its scorers, and refuses none or a broken one', async () => {
    const { findings } = await search({ agreement: () => [Math.E, Math.E ** 3], logAgreement: true, quality: () => 5 });
    expect(findings.score).toBeCloseTo(2 + 2 * 5, 12);
    await expectError(() => search({ agreement: undefined }), 'DQ_INVALID_ARGUMENT', 'needs a scorer');
    await expectError(() => search({ agreement: () => Number.NaN }), 'DQ_NON_FINITE', 'agreement');
  });
});

describe('TMPDiff', () => {
  const floatSteps = ({ steps }) => steps.flatMap((step, index) => (step.float ? [index] : []));

  test('turns a speed-up into a budget', async () => {
    expect([2.5, 1, 4].map((speedup) => budgetOf({ speedup, stepSpeedup: 4 }, 20))).toEqual([4, 20, 0]);
    await expectError(() => budgetOf({ speedup: 5, stepSpeedup: 4 }, 20), 'DQ_INVALID_ARGUMENT', 'out of reach');
    await expectError(() => budgetOf({ speedup: 1, stepSpeedup: 0.9 }, 20), 'DQ_INVALID_ARGUMENT', 'above 1');
  });

  test.each([
    [20, 3],
    [20, 13],
    [20, 20],
    [3, 3],
    [2, 2],
    [1, 1],
  ])('of %d steps measures %d, each once, and recovers a line', async (steps, budget) => {
    const measure = jest.fn(async (index) => 5 - index);
    expect(await bisectGains(steps, budget, measure)).toEqual(series(steps, (index) => expect.closeTo(5 - index, 12)));
    expect([measure.mock.calls.length, new Set(measure.mock.calls.flat()).size]).toEqual([budget, budget]);
  });

  test.each([
    ['ddpm', 'upcast'],
    ['dpm-solver++', 'upcast'],
    ['ddim', 'downcast'],
  ])('with %s, by %s, finds the one step that errs', async (solver, direction) => {
    const sampler = new Sampler({ solver, steps: 9, config: TOY_CONFIG });
    const quantized = flawed(mixture, { bias: [0.2], at: (index) => index === 6 });
    const correction = await calibrate('tmpdiff', sampler, mixture, quantized, {
      floatSteps: 1,
      measuredSteps: 9,
      direction,
    });
    expect([floatSteps(correction), correction.findings.error]).toEqual([[6], 0]);
    const float = jest.fn(mixture);
    expectSameBits(await sampler.sample(quantized, { ...FEW, correction, float }), await sampler.sample(mixture, FEW));
    expect(float).toHaveBeenCalledTimes(1);
    await expectError(() => sampler.sample(quantized, { ...FEW, correction }), 'DQ_INVALID_ARGUMENT', 'float');
  });

  test('its steps beat the mean of evenly spread ones, and none or all are the two models', async () => {
    const quantized = flawed(mixture, { gain: 1.02 });
    const run = { shape: [128, 1, 16], seed: 1 };
    const exact = await ddim.sample(mixture, run);
    const { findings } = await calibrate('tmpdiff', ddim, mixture, quantized, run);
    let others = 0;
    for (let offset = 0; offset < 4; offset++)
      others +=
        meanDistance(
          await ddim.sample(flawed(mixture, { gain: 1.02, at: (index) => index % 4 !== offset }), run),
          exact,
        ) / 4;
    expect(findings.error).toBeLessThan(others);
    for (const [count, expected] of [
      [0, await ddim.sample(quantized, run)],
      [20, exact],
    ]) {
      const correction = await calibrate('tmpdiff', ddim, mixture, quantized, { floatSteps: count, measuredSteps: 3 });
      expectSameBits(await ddim.sample(quantized, { ...run, correction, float: mixture }), expected);
    }
  });
});

describe('a table', () => {
  const OPTIONS = { steps: 3, guidance: 2, eta: 0.5 };
  const sampler = new Sampler(OPTIONS);
  const STORED = fixture('correction-v1.json');

  test.each(['dns', 'ptqd', 'tmpdiff'])('of %s comes back from its file', async (kind) => {
    const path = join(newFolder(), 'table.json');
    const correction = await calibrate(kind, sampler, wavy, flawed(wavy, { gain: 1.1, deviation: 0.1 }));
    await correction.save(path);
    expect(await Correction.load(path)).toEqual(correction);
  });

  test('of format version 1 opens, with every field', async () => {
    const { kind, steps, findings } = JSON.parse(readFileSync(STORED, 'utf8'));
    expect({ ...(await Correction.load(STORED)) }).toEqual({ kind, steps, findings });
    expect(new Set(steps.flatMap(Object.keys)).size).toBe(9);
    await expectError(
      async () => sampler.sample(wavy, { ...FEW, correction: await Correction.load(STORED), float: wavy }),
      'DQ_UNSUPPORTED',
      'static ranges',
    );
  });

  test.each([
    [{ steps: 4 }, 'made for ddim with 3 steps and guidance 2, but this sampler is ddim with 4 steps and guidance 2'],
    [{ guidance: 3 }, 'guidance 2, but this sampler is ddim with 3 steps and guidance 3'],
    [{ solver: 'tcd' }, 'but this sampler is tcd'],
    [{ eta: 0 }, 'eta 0.5, but this sampler is ddim with 3 steps and guidance 2, eta 0'],
    [
      { config: { timestep_spacing: 'trailing' } },
      'timesteps[0] 666, but this sampler is ddim with 3 steps and guidance 2, timesteps[0] 999',
    ],
    [{ config: { beta_end: 0.03 } }, 'levels[0]'],
  ])('is refused by a sampler with %j', async (options, words) => {
    const correction = await Correction.load(STORED);
    await expectError(
      () => new Sampler({ ...OPTIONS, ...options }).sample(wavy, { ...FEW, correction }),
      'DQ_SCHEDULE_MISMATCH',
      words,
    );
  });

  test.each([
    [{ format: 'other' }, 'DQ_WRONG_FORMAT'],
    [{ version: 2 }, 'DQ_NEWER_FORMAT'],
    [{ steps: [{}] }, 'DQ_CORRUPT_FILE'],
    [{ steps: [{}, {}, { gain: '1' }] }, 'DQ_CORRUPT_FILE'],
    [{ steps: [{}, {}, { activationBits: 10 }] }, 'DQ_CORRUPT_FILE'],
    [{ steps: [{}, {}, { activationBits: 8, ranges: { a: [1, 2] } }] }, 'DQ_CORRUPT_FILE'],
    [{ more: 1 }, 'DQ_CORRUPT_FILE'],
  ])('with %j is refused', async (change, code) => {
    const folder = writeFiles(newFolder(), {
      'bad.json': JSON.stringify({ ...JSON.parse(readFileSync(STORED, 'utf8')), ...change }),
    });
    await expectError(() => Correction.load(join(folder, 'bad.json')), code, 'bad.json');
  });

  test.each([
    ['dnss', wavy, {}, 'DQ_INVALID_ARGUMENT', 'kind'],
    ['dns', undefined, {}, 'DQ_INVALID_ARGUMENT', 'float'],
    ['dns', wavy, { floatSteps: 1 }, 'DQ_UNKNOWN_OPTION', 'floatSteps'],
    ['ptqd', wavy, { shape: [0, 1] }, 'DQ_EMPTY_CALIBRATION', 'sample'],
    ['pcr', wavy, {}, 'DQ_UNSUPPORTED', "a model's own denoiser"],
  ])('is not calibrated from bad input, case %#', (kind, float, options, code, words) =>
    expectError(() => calibrate(kind, sampler, float, wavy, options), code, words),
  );
});

test("the Frechet distance is SciPy's, and PSNR follows its definition", () => {
  const { tensors } = decode(fixture('diffusion/outputs.safetensors'));
  const [a, b] = [asTensor(tensors['frechet.a']), asTensor(tensors['frechet.b'])];
  expectWithin(frechetDistance(a, b), tensors['frechet.distance'].data[0], 2 ** -21);
  const wide = normal([5, 40]);
  expect(
    frechetDistance(
      wide,
      mapped(wide, (value) => value + 0.5),
    ),
  ).toBeCloseTo(10, 5);
  expect(
    psnr(
      a,
      mapped(a, (value) => value + 0.2),
      2,
    ),
  ).toBeCloseTo(20, 4);
});
