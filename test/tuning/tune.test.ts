import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { Dit, Gpt2, Sampler } from '../../lib/index.js';
import { modelOf } from '../../lib/models/faces/face.js';
import { allocateWidths } from '../../lib/tuning/robuq.js';
import { decode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { describeOnGpus } from '../support/gpus.js';
import { cli, cliJson } from '../support/processes.js';
import { bytes, expectError, normal, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const [DIT, GPT2] = [fixture('diffusion/latent'), fixture('gpt2')];
const TWO_BITS = { method: 'rtn', weightBits: 2, activationBits: 8, groupSize: 16 };
const AEC_SVQ = { vectorLength: 2, codeBits: 5 };
const SHORT = { sampler: new Sampler({ steps: 4 }), tokens: 2000, iterations: 30, batchSize: 4, learningRate: 0.01 };
const IDS = Array.from(normal([2400]).data, (value) => Math.floor(Math.abs(value) * 997) % 290);

async function saved(model) {
  const path = join(newFolder(), 'model.safetensors');
  await model.save(path);
  return path;
}

async function tunedDit(options, extras = {}) {
  const model = await Dit.load(DIT);
  const report = await modelOf(model).tune({ ...SHORT, quantize: TWO_BITS, ...options }, extras);
  return { model, report, path: await saved(model) };
}

const sameBytes = (a, b) => readFileSync(a).equals(readFileSync(b));
const codesOf = (path) =>
  Buffer.concat(
    Object.entries(decode(path).tensors)
      .filter(([name]) => name.endsWith('.codes'))
      .map(([, { data }]) => bytes(data)),
  );
const layoutOf = (path) => Object.entries(decode(path).tensors).map(([name, { dtype, shape }]) => [name, dtype, shape]);

let untuned = '';
beforeAll(async () => {
  const model = await Dit.load(DIT);
  await model.quantize(TWO_BITS);
  untuned = await saved(model);
});

describe('a DiT', () => {
  async function errorOf(path) {
    const [float, model] = [await Dit.load(DIT), await Dit.load(path)];
    const call = [normal([8, ...model.sampleShape], 7), 500, [0, 1, 2, 3, 0, 1, 2, 3]];
    return relativeError((await model.forward(...call)).data, (await float.forward(...call)).data);
  }

  test.each(['distill', 'blockwise', 'pv-tuning'])(
    'comes closer to its teacher by %s, in the same format and size',
    async (recipe) => {
      const fractions = [];
      const { report, path } = await tunedDit({ recipe, onProgress: (fraction) => fractions.push(fraction) });
      expect(report).toMatchObject({ recipe, warnings: [], resumedSteps: 0 });
      expect(report.lossAfter).toBeLessThan(report.lossBefore);
      expect(await errorOf(path)).toBeLessThan(await errorOf(untuned));
      expect(layoutOf(path)).toEqual(layoutOf(untuned));
      expect(codesOf(path).equals(codesOf(untuned))).toBe(recipe !== 'pv-tuning');
      expect([fractions.at(-1), fractions.toSorted((a, b) => a - b)]).toEqual([1, fractions]);
    },
  );

  test('is coded by aec-svq under the transforms that its own loss chose', async () => {
    const fractions = [];
    const onProgress = (fraction) => fractions.push(fraction);
    // With no steps on the codebooks and factors afterwards, only the first stage can have moved them.
    const options = { recipe: 'aec-svq', quantize: AEC_SVQ, learningRate: 0 };
    const { report, path } = await tunedDit({ ...options, onProgress });
    const unlearned = await tunedDit({ ...options, iterations: 0 });
    expect(report.stages).toHaveLength(2);
    expect(report.stages[0].lossAfter).toBeLessThan(report.stages[0].lossBefore);
    expect(layoutOf(path)).toEqual(layoutOf(unlearned.path));
    const [tensors, others] = [path, unlearned.path].map((each) => decode(each).tensors);
    const factors = Object.keys(tensors).filter((name) => name.endsWith('.kronecker_right'));
    expect(factors.length).toBeGreaterThan(0);
    for (const name of factors) expect(tensors[name]).not.toEqual(others[name]);
    expect(await errorOf(path)).toBeLessThan(await errorOf(untuned));
    expect([fractions.at(-1), fractions.toSorted((a, b) => a - b)]).toEqual([1, fractions]);
  });

  test('gets the same bytes from the same seed, also when it was quantized before', async () => {
    const [first, other] = [await tunedDit({}), await tunedDit({ seed: 1 })];
    const model = await Dit.load(untuned);
    await model.tune({ ...SHORT, teacher: await Dit.load(DIT) });
    expect(decode(await saved(model)).tensors).toEqual(decode(first.path).tensors);
    expect(sameBytes(other.path, first.path)).toBe(false);
  });

  test('with a small code rate and no buffer is tuned as if its codes were frozen', async () => {
    const { path } = await tunedDit({ codeRate: 1e-4, bufferDecay: 1 });
    expect(sameBytes(path, (await tunedDit({ recipe: 'distill' })).path)).toBe(true);
  });

  test.each([
    ['pv-tuning', 0.8, TWO_BITS, 1],
    ['blockwise', 0.8, TWO_BITS, 1],
    ['aec-svq', 0.45, AEC_SVQ, 1],
    ['aec-svq', 0.95, AEC_SVQ, 2],
  ])(
    'stays as it was when %s is cut off at %d, and resumes to the same bytes',
    async (recipe, cut, quantize, states) => {
      const resume = join(newFolder(), 'state');
      const [model, controller] = [await Dit.load(DIT), new AbortController()];
      const onProgress = (fraction) => fraction > cut && controller.abort();
      const options = { ...SHORT, quantize, recipe, resume, signal: controller.signal, onProgress };
      await expectError(() => modelOf(model).tune(options, { saveSeconds: 0 }), 'DQ_ABORTED');
      expect([model.layers, readdirSync(resume).length]).toEqual([{}, states]);
      const other = await tunedDit({ recipe, quantize, resume, seed: 1, iterations: 1 }, { keepsState: true });
      expect(other.report.resumedSteps).toBe(0);
      const [resumed, unbroken] = [await tunedDit({ recipe, quantize, resume }), await tunedDit({ recipe, quantize })];
      expect(resumed.report.resumedSteps).toBeGreaterThan(10);
      expect(resumed.report.stages).toEqual(unbroken.report.stages);
      expect([sameBytes(resumed.path, unbroken.path), existsSync(resume)]).toEqual([true, false]);
    },
  );

  test.each(['distill', 'blockwise'])('stops when %s diverges, says so, and keeps the best', async (recipe) => {
    const { report, path } = await tunedDit({ recipe, learningRate: 1e4 });
    expect(report.stages).toMatchObject([{ end: 'diverged', bestStep: 0 }]);
    expect(report.stages[0].steps).toBeLessThan(30);
    expect(report.warnings[0]).toContain('diverged');
    expect(sameBytes(path, untuned)).toBe(true);
  });

  test('stops when its time is up', async () => {
    const { report } = await tunedDit({ iterations: 1e9, seconds: 0.2 });
    expect(report.stages).toMatchObject([{ end: 'seconds' }]);
  });

  test('refuses what does not fit before any work', async () => {
    const [float, quantized] = [await Dit.load(DIT), await Dit.load(untuned)];
    const onProgress = jest.fn();
    for (const [model, options, code, words] of [
      [float, { quantize: { method: 'glvq' } }, 'DQ_UNSUPPORTED', 'lattices'],
      [float, { quantize: { weightBits: 9 } }, 'DQ_INVALID_ARGUMENT', 'weightBits'],
      [float, { recipe: 'robuq', quantize: TWO_BITS }, 'DQ_UNSUPPORTED', 'got ["rtn"]'],
      [float, { meanActivationBits: 2 }, 'DQ_INVALID_ARGUMENT', 'robuq'],
      [float, { recipe: 'magic' }, 'DQ_INVALID_ARGUMENT', 'recipe'],
      [float, { recipe: 'distill', subspace: 0.1 }, 'DQ_INVALID_ARGUMENT', 'codeRate'],
      [float, { weightDecay: 0.1 }, 'DQ_INVALID_ARGUMENT', 'adamw'],
      [float, { learningRate: Number.NaN }, 'DQ_INVALID_ARGUMENT', 'learningRate'],
      [float, { method: 'rtn' }, 'DQ_UNKNOWN_OPTION', 'quantize'],
      [float, { teacher: float }, 'DQ_INVALID_ARGUMENT', 'its own teacher'],
      [quantized, { recipe: 'aec-svq', teacher: float }, 'DQ_UNSUPPORTED', 'starts from the float model'],
      [quantized, {}, 'DQ_INVALID_ARGUMENT', 'teacher'],
      [quantized, { teacher: quantized }, 'DQ_INVALID_ARGUMENT', 'float one'],
      [quantized, { teacher: await Dit.load(fixture('diffusion/rgb')) }, 'DQ_INVALID_ARGUMENT', 'another model'],
      [quantized, { teacher: float, quantize: {} }, 'DQ_INVALID_ARGUMENT', 'already quantized'],
    ])
      await expectError(() => model.tune({ ...options, onProgress }), code, words);
    expect(onProgress).not.toHaveBeenCalled();
  });

  describeOnGpus('once tuned', () => {
    test('runs on a GPU', async () => {
      const { model } = await tunedDit({ iterations: 3, quantize: { ...TWO_BITS, activationBits: 16 } });
      const [onGpu, x] = [await model.to('cuda'), normal([1, ...model.sampleShape])];
      const y = await onGpu.forward(await x.to('cuda'), 500, [1]);
      expect(relativeError(y.toFloat32Array(), (await model.forward(x, 500, [1])).data)).toBeLessThan(2 ** -15);
      await expectError(async () => onGpu.tune({ teacher: await Dit.load(DIT) }), 'DQ_DEVICE_MISMATCH');
    });
  });
});

describe('RobuQ', () => {
  test('allocates widths as well as trying all of them does, within the true budget', () => {
    const layer = fc.record({
      cost: fc.integer({ min: 1, max: 12 }),
      losses: fc.array(fc.integer({ min: -5, max: 99 }), { minLength: 4, maxLength: 4 }),
    });
    const property = fc.property(
      fc.array(layer, { minLength: 1, maxLength: 5 }),
      fc.integer({ min: 8, max: 32 }),
      (layers, eighths) => {
        const sum = (term) => layers.reduce((total, each, index) => total + term(each, index), 0);
        const lossOf = (widths) =>
          8 * sum(({ cost }, index) => cost * widths[index]) > eighths * sum(({ cost }) => cost)
            ? Infinity
            : sum(({ losses }, index) => losses[widths[index] - 1]);
        const all = Array.from({ length: 4 ** layers.length }, (_, code) =>
          layers.map((_, index) => 1 + ((code >> (2 * index)) & 3)),
        );
        const chosen = allocateWidths(
          layers.map(({ losses }) => losses),
          layers.map(({ cost }) => 768 * cost),
          eighths / 8,
        );
        expect(lossOf(chosen)).toBe(Math.min(...all.map(lossOf)));
      },
    );
    fc.assert(property, { seed: 1 });
  });

  test('trains ternary weights under mixed widths that keep to their mean', async () => {
    const { model, report } = await tunedDit({
      recipe: 'robuq',
      quantize: { rank: 2 },
      meanActivationBits: 2.5,
      profileIterations: 1,
      iterations: 10,
    });
    const layers = Object.values(model.layers).filter(({ method }) => method === 'robuq');
    const total = (term) => layers.reduce((sum, layer) => sum + layer.inFeatures * layer.outFeatures * term(layer), 0);
    expect(total(({ activationBits }) => activationBits) / total(() => 1)).toBeLessThanOrEqual(2.5);
    expect(new Set(layers.map(({ activationBits }) => activationBits)).size).toBeGreaterThan(1);
    expect(report.lossAfter).toBeLessThan(report.lossBefore);
    expect(report.stages[0].codeChanges).toBeGreaterThan(0);
  });
});

describe('GPT-2', () => {
  const options = { text: IDS, contextLength: 24, iterations: 20, learningRate: 0.01 };

  test.each([
    ['pv-tuning', { method: 'vptq', vectorLength: 4, codeBits: 6 }],
    ['blockwise', { method: 'liftuq' }],
    ['distill', { method: 'aec-svq', vectorLength: 4, codeBits: 6 }],
    ['distill', { method: 'glvq', exclude: ['h.0.attn'] }],
  ])('gains by %s on %j, and reports the divergence of the model that it saves', async (recipe, quantize) => {
    const [float, model] = [await Gpt2.load(GPT2), await Gpt2.load(GPT2)];
    const { lossBefore, lossAfter } = await model.tune({ ...options, recipe, quantize });
    expect(lossAfter).toBeLessThan(lossBefore);
    const reloaded = await Gpt2.load(await saved(model));
    let divergence = 0;
    for (let start = 2160; start < 2400; start += 24) {
      const [p, q] = await Promise.all(
        [float, reloaded].map(async (each) => (await each.logits(IDS.slice(start, start + 24))).data),
      );
      for (let first = 0; first < p.length; first += 290) {
        const [a, b] = [p, q].map((logits) => Float64Array.from(logits.subarray(first, first + 290), Math.exp));
        const [sumA, sumB] = [a, b].map((row) => row.reduce((sum, value) => sum + value));
        divergence +=
          a.reduce((sum, value, id) => sum + (value / sumA) * Math.log((value * sumB) / (b[id] * sumA)), 0) / 240;
      }
    }
    expect(Math.abs(divergence / lossAfter - 1)).toBeLessThan(1e-3);
  });

  test('needs enough text', async () => {
    const model = await Gpt2.load(GPT2);
    await expectError(() => model.tune({}), 'DQ_INVALID_ARGUMENT', 'text');
    await expectError(
      () => model.tune({ ...options, text: IDS.slice(0, 47) }),
      'DQ_INVALID_ARGUMENT',
      'two contexts of 24',
    );
  });
});

describe('the command', () => {
  const cwd = writeFiles(newFolder(), {
    'text.txt': 'The tokens in a batch share a panel, and it stays in the cache. '.repeat(60),
  });
  const quick = ['--iterations', '4', '--tokens', '500'];

  test('writes a model that eval takes, with the same bytes on any number of threads', async () => {
    const flags = [
      'tune',
      GPT2,
      '--text',
      'text.txt',
      '--context-length',
      '32',
      '--method',
      'vptq',
      '--vector-length',
      '4',
      '--code-bits',
      '6',
      '--fit-iterations',
      '2',
      ...quick,
    ];
    const report = await cliJson([...flags, '-o', 'one'], { cwd, env: { DQ_THREADS: '1' } });
    expect(report).toMatchObject({ recipe: 'pv-tuning', stages: [{ steps: 4 }] });
    const { stdout } = await cli([...flags, '-o', 'three'], { cwd, env: { DQ_THREADS: '3' } });
    expect(stdout).toContain('held-out loss went from');
    expect(sameBytes(join(cwd, 'one'), join(cwd, 'three'))).toBe(true);
    expect(await cliJson(['eval', 'one', '--text', 'text.txt'], { cwd })).toMatchObject({ quantizedLayers: 8 });
  });

  test('tunes the bundled model by default, and a quantized one with --float', async () => {
    expect(
      await cliJson(['tune', '-o', 'bundled', '--method', 'rtn', '--recipe', 'distill', ...quick], { cwd }),
    ).toMatchObject({ warnings: [] });
    expect(await cliJson(['sample', 'bundled', '--steps', '2', '--samples', '1'], { cwd })).not.toHaveProperty('error');
    expect(await cliJson(['tune', untuned, '--float', DIT, '-o', 'again', ...quick], { cwd })).toMatchObject({
      stages: [{ steps: 4 }],
    });
  });

  test.each([
    [[GPT2, '-o', 'out'], 'DQ_INVALID_ARGUMENT', '--text'],
    [['-o', 'out', '--text', 'text.txt'], 'DQ_INVALID_ARGUMENT', 'own samples'],
    [['-o', 'out', '--method', 'glvq'], 'DQ_UNSUPPORTED', 'lattices'],
    [['-o', 'absent/out'], 'DQ_NOT_FOUND', 'cannot write'],
    [[GPT2, '-o', join(GPT2, 'model.safetensors')], 'DQ_INVALID_ARGUMENT', "input's files"],
  ])('refuses %j', async (args, code, words) => {
    expect((await cliJson(['tune', ...args], { cwd })).error).toEqual({
      code,
      message: expect.stringContaining(words),
    });
  });
});
