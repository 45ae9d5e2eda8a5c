import { join } from 'node:path';
import { runJob } from '../../lib/core/jobs.js';
import { Dit, Gpt2, Sampler, Tensor, Unet } from '../../lib/index.js';
import { modelOf } from '../../lib/models/faces/face.js';
import { ownStates } from '../../lib/models/tasks/diffusion/sampling.js';
import { Optimizer } from '../../lib/optim/optimizer.js';
import { scheduleOf } from '../../lib/sampling/schedule.js';
import { LookAhead, SampleWeights } from '../../lib/tuning/gradient-aligned.js';
import { decode, fixture, temporaryFolders } from '../support/files.js';
import { cliJson } from '../support/processes.js';
import { expectError, normal, relativeError } from '../support/tensors.js';
import { denseWeights, describeLayer, dot, expectGradient } from '../support/training.js';

const newFolder = temporaryFolders();
const [UNET, DIT] = [fixture('diffusion/ddpm'), fixture('diffusion/latent')];
const sampler = new Sampler({ steps: 4, config: { clip_sample: true } });
const upTo = (count) => [...Array(count).keys()];

async function tuned(Model, options, extras = {}) {
  const model = await Model.load(Model === Unet ? UNET : DIT);
  const all = {
    sampler,
    tokens: Model === Unet ? 128 : 600,
    iterations: Model === Unet ? 6 : 30,
    batchSize: 8,
    ...options,
    quantize: { calibrationTokens: 128, ...options.quantize },
  };
  const report = await modelOf(model).tune(all, extras);
  const path = join(newFolder(), 'model');
  await model.save(path);
  return { report, path, tensors: decode(path).tensors };
}

describe.each([Unet, Dit])('%p', (Model) => {
  test.each([
    ['dilatequant', {}],
    ['q-dm', {}],
    ['adaround', { quantize: { weightBits: 2 } }],
    ['gradient-aligned', { quantize: { weightBits: 2 }, metaIterations: 5 }],
  ])('comes closer to its teacher by %s, on other noise too', async (recipe, options) => {
    // One step: over several, these models' random weights turn any error into a different picture.
    const draw = async (path) => {
      const model = await Model.load(path);
      const labels = Model === Unet ? undefined : upTo(32).map((index) => index % 5);
      return (await model.forward(normal([32, ...model.sampleShape], 77), sampler.timesteps[0], labels)).data;
    };
    const [before, after] = [
      await tuned(Model, { recipe, ...options, iterations: 0, ...(options.metaIterations && { metaIterations: 0 }) }),
      await tuned(Model, { recipe, ...options }),
    ];
    const exact = await draw(Model === Unet ? UNET : DIT);
    expect(after.report).toMatchObject({ recipe, warnings: [] });
    expect(relativeError(await draw(after.path), exact)).toBeLessThan(relativeError(await draw(before.path), exact));
    const changed = new Set(
      Object.keys(after.tensors)
        .filter((name) => String(after.tensors[name].data) !== String(before.tensors[name].data))
        .map((name) => name.split('.').at(-1)),
    );
    if (recipe === 'dilatequant' || recipe === 'q-dm')
      expect([...changed]).toEqual(expect.arrayContaining(['codes', 'scales', 'step_scales', 'dq_factors']));
    else expect([...changed]).toEqual(['codes']);
    expect(changed).not.toContain('smooth');
  });
});

describe('Q-DM', () => {
  test.each(['epsilon', 'v_prediction', 'sample'])(
    'has true targets for %s that give its states back',
    async (prediction_type) => {
      const schedule = scheduleOf(new Sampler({ steps: 3, config: { prediction_type } }));
      const { x, targets, runs } = await ownStates(
        modelOf(await Unet.load(UNET)).state,
        schedule,
        24,
        { seed: 1 },
        true,
      );
      const cleanOf = (sample, index) => {
        const [{ signal, noise }, range] = [schedule.steps[index].from, [192 * sample, 192 * (sample + 1)]];
        const own = {
          epsilon: (state, target) => (state - noise * target) / signal,
          v_prediction: (state, target) => signal * state - noise * target,
          sample: (_, target) => target,
        };
        return x.data.slice(...range).map((state, at) => own[prediction_type](state, targets.data[range[0] + at]));
      };
      for (const run of runs) expect(relativeError(cleanOf(run[0], 0), cleanOf(run[2], 2))).toBeLessThan(2 ** -16);
    },
  );

  test('has four modes, which all lower their own loss', async () => {
    const losses = new Set();
    for (const target of ['teacher', 'truth']) {
      for (const attentionRanges of ['static', 'standardised']) {
        const { report } = await tuned(Dit, { recipe: 'q-dm', target, iterations: 6, quantize: { attentionRanges } });
        expect(report.lossAfter).toBeLessThan(report.lossBefore);
        losses.add(report.lossAfter);
      }
    }
    expect(losses.size).toBe(4);
  });
});

describe('AdaRound', () => {
  test.each([
    { method: 'rtn', weightBits: 3, groupSize: 32, symmetric: false },
    { method: 'rtn', format: 'nvfp4' },
  ])('with %j starts at the float weights, and hardens to the nearest levels', async (options) => {
    const weight = normal([5, 64]);
    const description = await describeLayer(options, weight);
    const [soft, out] = [
      { lower: new Float32Array(320), gaps: new Float32Array(320), logits: new Float32Array(320) },
      new Float32Array(320),
    ];
    await runJob((addon) => addon.bracketJob(description, weight, soft));
    await runJob((addon) => addon.softenJob(soft, true, out));
    expect(relativeError(out, (await denseWeights(description)).data)).toBeLessThan(2 ** -22);
    await runJob((addon) => addon.softenJob(soft, false, out));
    expect(
      relativeError(
        out,
        weight.data.map((value, at) => (soft.gaps[at] > 0 ? value : soft.lower[at])),
      ),
    ).toBeLessThan(2 ** -21);
  });

  test('has the gradient of its loss and its penalty', async () => {
    const soft = {
      lower: normal([50]).data,
      gaps: normal([50], 2).data,
      logits: normal([50], 3).data.map((logit) => Math.tanh(logit) * 2),
    };
    const [slope, gradient] = [normal([50], 4).data, normal([50], 4).data];
    await runJob((addon) => addon.softeningBackwardJob(soft, 0.7, 3, gradient));
    const shares = () => Array.from(soft.logits, (logit) => 1.2 / (1 + Math.exp(-logit)) - 0.1);
    await expectGradient('logits', soft.logits, gradient, () =>
      shares().reduce(
        (sum, share, at) => sum + slope[at] * soft.gaps[at] * share + 0.7 * (1 - Math.abs(2 * share - 1) ** 3),
        0,
      ),
    );
  });

  test('works in a rotated basis, and on GPT-2', async () => {
    const model = await Gpt2.load(fixture('gpt2'));
    const text = Array.from(normal([1200]).data, (value) => Math.floor(Math.abs(value) * 997) % 290);
    const report = await model.tune({
      text,
      contextLength: 24,
      recipe: 'adaround',
      batchSize: 4,
      iterations: 20,
      quantize: { method: 'orbitquant', weightBits: 3, activationBits: 16, errorFeedback: false },
    });
    expect(report.lossAfter).toBeLessThan(0.9 * report.lossBefore);
    await expectError(
      async () => (await Gpt2.load(fixture('gpt2'))).tune({ text, recipe: 'q-dm' }),
      'DQ_UNSUPPORTED',
      'a diffusion model',
    );
  });
});

describe('gradient-aligned calibration', () => {
  const [WIDTH, TRAINING, HELD_OUT, PLANTED] = [6, 24, 10, [3, 11, 20]];
  const [truth, inputs] = [
    normal([WIDTH], 1).data,
    upTo(TRAINING + HELD_OUT).map((sample) => normal([WIDTH], 10 + sample).data),
  ];
  const rounded = truth.map((value) => value + 0.3);

  /** A linear layer with one output. The planted samples' targets pull the wrong way. */
  function toyBlock() {
    const layer = { weights: Tensor.zeros([WIDTH]), gradient: Tensor.zeros([WIDTH]) };
    const targetOf = (sample) =>
      PLANTED.includes(sample)
        ? 2 * dot(rounded, inputs[sample]) - dot(truth, inputs[sample])
        : dot(truth, inputs[sample]);
    return {
      layers: [layer],
      soften: async (hard) => layer.weights.data.set(hard ? rounded : truth),
      async losses(_, samples, weights) {
        const errors = samples.map((sample) => dot(layer.weights.data, inputs[sample]) - targetOf(sample));
        if (weights)
          layer.gradient.data.set(
            upTo(WIDTH).map((at) =>
              samples.reduce((sum, sample, place) => sum + 2 * weights[place] * errors[place] * inputs[sample][at], 0),
            ),
          );
        return errors.map((error) => error * error);
      },
    };
  }

  test('has the meta-gradient of finite differences', async () => {
    const [lookAhead, logits] = [await LookAhead.fromRounded(toyBlock(), {}), normal([8], 5).data];
    const measure = () => lookAhead.metaGradient(upTo(8), [...logits], [24, 25, 26], 0, 0.1);
    await expectGradient('logits', logits, (await measure()).slopes, async () => (await measure()).loss);
  });

  test('takes weight from samples whose gradients oppose the rest', async () => {
    const settings = {
      metaIterations: 100,
      batchSize: 8,
      lookAheadRate: 0.1,
      provisionalRate: 1,
      commitRate: 0.05,
      seed: 0,
    };
    const weigher = new SampleWeights(
      toyBlock(),
      { training: TRAINING, timesteps: upTo(HELD_OUT), pause: async () => {} },
      settings,
    );
    const [effective, weights] = [await weigher.learn({ index: 0 }), weigher.weightsOf(upTo(TRAINING))];
    const sorted = weights.toSorted((a, b) => a - b);
    expect([sorted[0] > 0, PLANTED.every((sample) => weights[sample] < sorted[TRAINING / 2])]).toEqual([true, true]);
    expect(weights.reduce((a, b) => a + b)).toBeCloseTo(TRAINING, 9);
    expect(effective).toBeCloseTo(TRAINING ** 2 / dot(weights, weights), 9);
  });

  test('with no meta rate is plain AdaRound', async () => {
    const [plain, still] = [
      await tuned(Dit, { recipe: 'adaround' }),
      await tuned(Dit, { recipe: 'gradient-aligned', metaIterations: 2, commitRate: 0 }),
    ];
    expect(still.tensors).toEqual(plain.tensors);
    expect(still.report.stages[0].effectiveSamples).toBeCloseTo(68, 9);
  });

  test('resumes to the bytes of an unbroken run', async () => {
    const [options, controller] = [
      { recipe: 'gradient-aligned', metaIterations: 3, resume: join(newFolder(), 'state') },
      new AbortController(),
    ];
    const onProgress = (fraction) => fraction > 0.8 && controller.abort();
    await expectError(
      () => tuned(Dit, { ...options, signal: controller.signal, onProgress }, { saveSeconds: 0 }),
      'DQ_ABORTED',
    );
    const resumed = await tuned(Dit, options);
    expect(resumed.report.resumedSteps).toBeGreaterThan(30);
    expect(resumed.tensors).toEqual((await tuned(Dit, options)).tensors);
  });
});

describe('AQUATIC-Diff', () => {
  test.each([true, false])(
    'follows sampling runs, and with resets: %s counts its steps from each one',
    async (resets) => {
      const step = jest.spyOn(Optimizer.prototype, 'step');
      const { report } = await tuned(Unet, {
        recipe: 'aquatic-diff',
        iterations: 9,
        resets,
        learningRate: 1e-5,
        codeRate: 1e-5,
      });
      const counts = step.mock.calls.map((call) => call[2]).filter((count, at, all) => count !== all[at - 1]);
      step.mockRestore();
      expect([counts, report.stages[0].steps]).toEqual([upTo(9).map((index) => (resets ? index % 4 : index) + 1), 9]);
    },
  );

  test('has an optimizer that forgets its moments at step 1', async () => {
    const settings = { optimizer: 'adam', betas: [0.9, 0.95], weightDecay: 0 };
    const [used, fresh] = [0, 1].map(() => new Optimizer(new Float32Array(9), Float32Array.of(1), settings));
    await used.step(normal([9]).data, 0, 1);
    for (const optimizer of [used, fresh]) await optimizer.step(normal([9], 2).data, 0.1, 1);
    expect(used.state).toEqual(fresh.state);
  });
});

test.each([
  [{ recipe: 'adaround', quantize: { method: 'aqlm' } }, 'DQ_UNSUPPORTED', 'got ["aqlm"]'],
  [{ recipe: 'aquatic-diff', quantize: { method: 'rtn' } }, 'DQ_UNSUPPORTED', 'aquatic-diff'],
  [{ recipe: 'adaround', learningRate: 0.1 }, 'DQ_UNKNOWN_OPTION', 'learningRate'],
  [{ recipe: 'dilatequant', target: 'truth' }, 'DQ_INVALID_ARGUMENT', 'q-dm'],
  [{ recipe: 'q-dm', quantize: { attentionBits: 1 } }, 'DQ_INVALID_ARGUMENT', 'attentionBits'],
])('%j is refused before any work', async (options, code, words) => {
  const onProgress = jest.fn();
  await expectError(() => tuned(Unet, { ...options, onProgress }), code, words);
  expect(onProgress).not.toHaveBeenCalled();
});

test('the command tunes a UNet, and sample needs the same steps or --nearest-timestep', async () => {
  const run = (command) =>
    cliJson(
      command.split(' ').map((word) => (word === 'UNET' ? UNET : word)),
      { cwd },
    );
  const cwd = newFolder();
  expect(
    await run('tune UNET -o out --recipe dilatequant --steps 4 --iterations 2 --tokens 100 --calibration-tokens 100'),
  ).toMatchObject({ recipe: 'dilatequant' });
  expect((await run('sample out --samples 1 --steps 3')).error.code).toBe('DQ_SCHEDULE_MISMATCH');
  expect(await run('sample out --samples 1 --steps 3 --nearest-timestep')).toMatchObject({ steps: 3 });
});
