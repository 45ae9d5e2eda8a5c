import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Correction, Dit, QLinear, Sampler, Tensor } from '../../lib/index.js';
import { unwrapLayer } from '../../lib/layers/qlinear.js';
import { forStaticGrids, measureRange } from '../../lib/layers/static-grid.js';
import { eagerOps } from '../../lib/ops/table.js';
import { psnr } from '../../lib/sampling/distances.js';
import { asTensor, decode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { describeOnGpus } from '../support/gpus.js';
import { expectError, expectSameBits, expectWithin, normal, product, relativeError } from '../support/tensors.js';
import { mapped } from '../support/toys.js';

const newFolder = temporaryFolders();
const { tensors } = decode(fixture('diffusion/outputs.safetensors'));
const LATENT = fixture('diffusion/latent');
const LABELS = [0, 4, 2];
const sampler = new Sampler({ config: { clip_sample: false }, steps: 4, guidance: 2 });
// diffusers multiplies the timestep by each frequency in f32, which moves an angle by up to 1000 * 2^-24.
const ROUNDING = 1000 * 2 ** -24;

const forward = (model, x = asTensor(tensors['latent.x'])) => model.forward(x, [999, 20.5, 0], [0, 4, 5]);
const draw = (model, options = {}) => sampler.sample(model.denoiser(LABELS), options);

async function quantized(options = {}, source = LATENT) {
  const model = await Dit.load(source);
  await model.quantize({ calibrationTokens: 2000, ...options });
  return model;
}

function withConfig(change) {
  const folder = newFolder();
  cpSync(LATENT, folder, { recursive: true });
  return writeFiles(folder, {
    'config.json': JSON.stringify({ ...JSON.parse(readFileSync(join(LATENT, 'config.json'), 'utf8')), ...change }),
  });
}

test.each(['latent', 'rgb'])('the float %s model matches diffusers, alone and in a sampler', async (name) => {
  const model = await Dit.load(fixture(`diffusion/${name}`));
  const x = asTensor(tensors[`${name}.x`]);
  const output = await forward(model, x);
  expect(output.shape).toEqual(tensors[`${name}.output`].shape);
  expect(relativeError(output.data, tensors[`${name}.output`].data)).toBeLessThan(ROUNDING);
  expect(relativeError((await draw(model, { noise: x })).data, tensors[`${name}.samples`].data)).toBeLessThan(ROUNDING);
});

test("a pipeline's folder loads, with its scheduler and the older class name", async () => {
  const scheduler = { _class_name: 'DPMSolverMultistepScheduler', beta_end: 0.01 };
  const folder = writeFiles(newFolder(), {
    'model_index.json': '{}',
    'scheduler/scheduler_config.json': JSON.stringify(scheduler),
  });
  cpSync(
    withConfig({ _class_name: 'Transformer2DModel', cross_attention_dim: null, use_linear_projection: false }),
    join(folder, 'transformer'),
    { recursive: true },
  );
  const model = await Dit.load(folder);
  expect([model.sampleShape, model.classes, model.schedulerConfig]).toEqual([[4, 6, 6], 5, scheduler]);
  await model.save(join(folder, 'saved'));
  expect((await Dit.load(join(folder, 'saved'))).schedulerConfig).toEqual(scheduler);
});

test('a sample is the same in any batch, and through a wrapped denoiser', async () => {
  const model = await Dit.load(LATENT);
  const [expected, denoiser] = [await draw(model), model.denoiser(LABELS)];
  const wrapped = await sampler.sample((x, step) => denoiser(x, step), { shape: expected.shape, batchSize: 2 });
  for (const { data } of [await draw(model, { batchSize: 1 }), wrapped])
    expect(relativeError(data, expected.data)).toBeLessThan(ROUNDING);
});

test.each([
  [{ method: 'rtn', weightBits: 8, activationBits: 8 }, 0.05],
  [{}, 0.4],
  [{ method: 'svdquant', rank: 4, refinements: 1 }, 0.4],
  [{ method: 'gptq' }, 0.4],
  [{ method: 'permuquant' }, 0.4],
  [{ method: 'tca-dit', transformIterations: 3, generations: 0 }, 0.4],
  [{ method: 'robuq', weightBits: 4, rank: 4 }, 0.4],
  [{ method: 'liftuq' }, 0.8],
  [{ method: 'glvq', iterations: 1 }, 0.8],
])('%j stays near the float model, and comes back from its file', async (options, limit) => {
  const model = await quantized(options);
  const output = await forward(model);
  expect(Object.keys(model.layers)).toHaveLength(20);
  expect(relativeError(output.data, tensors['latent.output'].data)).toBeLessThan(limit);
  const path = join(newFolder(), 'model.safetensors');
  await model.save(path);
  expectSameBits(await forward(await Dit.load(path)), output);
});

test('a quantized DiT of format version 1 opens', async () => {
  const model = await Dit.load(fixture('dit-v1.safetensors'));
  expect([Object.keys(model.layers).length, model.schedulerConfig._class_name]).toEqual([10, 'DDPMScheduler']);
  expect(
    relativeError((await forward(model, asTensor(tensors['rgb.x']))).data, tensors['rgb.output'].data),
  ).toBeLessThan(0.1);
});

test.each([
  [{ norm_type: 'ada_norm_single' }, 'DQ_UNSUPPORTED', 'norm_type = "ada_norm_single"'],
  [{ activation_fn: 'geglu' }, 'DQ_UNSUPPORTED', 'geglu'],
  [{ _class_name: 'FluxTransformer2DModel' }, 'DQ_UNSUPPORTED', 'FluxTransformer2DModel'],
  [{ num_layers: 3 }, 'DQ_CORRUPT_FILE', 'transformer_blocks.2'],
  [{ num_embeds_ada_norm: 9 }, 'DQ_SHAPE_MISMATCH', 'embedding_table'],
  [{ sample_size: 1e6 }, 'DQ_LIMIT_EXCEEDED', 'sample_size'],
])('a config with %j is refused', (change, code, words) =>
  expectError(() => Dit.load(withConfig(change)), code, words),
);

test('a key that diffusers would ignore is ignored', async () => {
  expectSameBits(await forward(await Dit.load(withConfig({ novelty: 1 }))), await forward(await Dit.load(LATENT)));
});

test('bad calls are refused', async () => {
  const model = await Dit.load(LATENT);
  await expectError(() => model.denoiser([6]), 'DQ_INVALID_ARGUMENT', 'labels[0]');
  await expectError(() => model.forward(normal([1, 4, 6, 5]), 1, [0]), 'DQ_SHAPE_MISMATCH', '[1, 4, 6, 6]');
  await expectError(() => model.forward(normal([1, 4, 6, 6]), Number.NaN, [0]), 'DQ_INVALID_ARGUMENT', 'timestep');
  await expectError(() => draw(model, { shape: [2, 4, 6, 6] }), 'DQ_SHAPE_MISMATCH', "a denoiser's shape");
  await expectError(
    () => model.quantize({ method: 'gptq', calibrationTokens: 0 }),
    'DQ_INVALID_ARGUMENT',
    'calibrationTokens',
  );
  await expectError(() => model.quantize({ signal: AbortSignal.abort() }), 'DQ_ABORTED');
  expect(model.layers).toEqual({});
  const running = draw(model);
  model.dispose();
  await expectError(() => running, 'DQ_DISPOSED');
});

describe('a static range', () => {
  const [x, weight, bias] = [normal([40, 96]), normal([24, 96], 2), normal([24], 3)];
  const onGrid = async (range, bits, output = {}) => {
    const own = await QLinear.quantize(weight, { method: 'rtn', weightBits: 8, activationBits: 8, bias });
    const [layer, out] = [await forStaticGrids(unwrapLayer('layer', own)), Tensor.zeros([40, 24])];
    const grid = { range: range ?? (await measureRange(layer, x, {})), bits };
    await eagerOps().linear({ targets: [{ layer, out, ...output }], input: x, grid });
    return { out: out.data, rounded: await own.dequantize() };
  };

  test.each([8, 10])('of %d bits is the float64 formula, clipping included', async (bits) => {
    const [top, gate, residual] = [2 ** bits - 1, normal([24], 4), normal([40, 24], 5)];
    const [scale, zero] = [Math.fround(3.5 / top), Math.round((1.5 * top) / 3.5)];
    const coded = mapped(x, (value) => scale * (Math.min(Math.max(Math.round(value / scale) + zero, 0), top) - zero));
    const { out, rounded } = await onGrid([-1.5, 2], bits, { gate, residual });
    const expected = product(coded, rounded, bias).map(
      (value, index) => residual.data[index] + gate.data[index % 24] * value,
    );
    expect(relativeError(out, expected)).toBeLessThan(16 * 2 ** -24);
  });

  test('has a sixteenth of the squared error at 10 bits', async () => {
    const [narrow, wide] = (await Promise.all([onGrid(undefined, 8), onGrid(undefined, 10)])).map(({ out, rounded }) =>
      relativeError(out, product(x, rounded, bias)),
    );
    // Each is a mean of 960 squares.
    expectWithin((narrow / wide) ** 2, 16.1, 4 * Math.sqrt(4 / 960));
  });
});

describe('PCR', () => {
  let [float, model] = [];
  const calibrate = (options) =>
    Correction.calibrate({
      kind: 'pcr',
      sampler,
      seed: 0,
      quantized: model.denoiser(LABELS),
      float: float.denoiser(LABELS),
      ...options,
    });
  const bitsOf = ({ steps }) => steps.map(({ activationBits }) => activationBits);
  beforeAll(async () => {
    [float, model] = [await Dit.load(LATENT), await quantized({ method: 'rtn' })];
  });

  test('relaxes so many steps at one end, and a later step never changes an earlier one', async () => {
    const [none, last] = [await calibrate({ relaxedShare: 0 }), await calibrate({ relaxedShare: 0.3, relax: 'last' })];
    expect([bitsOf(none), bitsOf(last)]).toEqual([
      [8, 8, 8, 8],
      [8, 8, 10, 10],
    ]);
    expect(bitsOf(await calibrate({ relaxedShare: 0.25, relax: 'first' }))).toEqual([10, 8, 8, 8]);
    expect(last.steps.slice(0, 2)).toEqual(none.steps.slice(0, 2));
    expect(last.steps[3].ranges).not.toEqual(none.steps[3].ranges);
  });

  test('measures on its own states, which only at the first step are the float ones', async () => {
    const [progressive, ordinary] = [
      await calibrate({ relaxedShare: 0 }),
      await calibrate({ relaxedShare: 0, progressive: false }),
    ];
    expect(ordinary.steps[0]).toEqual(progressive.steps[0]);
    expect(ordinary.steps[1]).not.toEqual(progressive.steps[1]);
  });

  test('comes nearer to unrounded activations with 10 bits', async () => {
    const unrounded = await draw(await quantized({ method: 'rtn', activationBits: 16 }));
    const errorWith = async (relaxedShare) =>
      relativeError((await draw(model, { correction: await calibrate({ relaxedShare }) })).data, unrounded.data);
    // A quarter of the step; half leaves room for the few roundings that matter.
    expect(await errorWith(1)).toBeLessThan((await errorWith(0)) / 2);
  });

  test('is refused by a model with other layers', async () => {
    const [correction, other] = [await calibrate({}), await quantized({ method: 'rtn', exclude: ['ff'] })];
    await expectError(() => draw(other, { correction }), 'DQ_UNMATCHED_KEYS', 'ff.net.0.proj');
  });
});

test("PTQD's wide steps are those of a model with wide activations", async () => {
  const [narrow, wide] = [await quantized({ method: 'rtn' }), await quantized({ method: 'rtn', activationBits: 8 })];
  const denoiser = narrow.denoiser(LABELS);
  const correction = await Correction.calibrate({
    kind: 'ptqd',
    sampler,
    quantized: denoiser,
    float: denoiser,
    bitSchedule: [8, 8, 8, 8],
    correlated: false,
    bias: false,
  });
  expectSameBits(await draw(narrow, { correction }), await draw(wide));
});

test('the bundled model draws its classes, and at W4A4 OrbitQuant and SVDQuant beat rounding with as many scales', async () => {
  const float = await Dit.load();
  const labels = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9];
  const short = new Sampler({ config: float.schedulerConfig, steps: 5, guidance: 2 });
  const exact = await short.sample(float.denoiser(labels));
  const psnrOf = async (options) => {
    const model = await Dit.load();
    await model.quantize({ ...options, sampler: short, calibrationTokens: 2048 });
    return psnr(await short.sample(model.denoiser(labels)), exact, 2);
  };
  expect(await psnrOf({})).toBeGreaterThan(await psnrOf({ method: 'rtn' }));
  expect(await psnrOf({ method: 'svdquant', refinements: 1, smoothing: 0.5 })).toBeGreaterThan(
    await psnrOf({ method: 'rtn', groupSize: 64 }),
  );
  // The scorer's belief in the label, where chance is 0.1.
  const { findings } = await Correction.calibrate({
    kind: 'q-sched',
    sampler: short,
    quantized: float.denoiser(labels),
    grid: [1],
    qualityWeight: 0,
  });
  expect(findings.baseline).toBeGreaterThan(0.7);
});

describeOnGpus('on a GPU', () => {
  test('the float model matches diffusers', async () => {
    using model = await (await Dit.load(LATENT)).to('cuda');
    const x = asTensor(tensors['latent.x']);
    expect(
      relativeError((await (await forward(model, await x.to('cuda'))).to('cpu')).data, tensors['latent.output'].data),
    ).toBeLessThan(ROUNDING);
    expect(
      relativeError((await (await draw(model, { noise: x })).to('cpu')).data, tensors['latent.samples'].data),
    ).toBeLessThan(ROUNDING);
  });

  test.each([
    ['dns', {}],
    ['ptqd', { activationBits: [4, 8] }],
    ['tmpdiff', {}],
    ['pcr', {}],
  ])('a quantized model with %s follows the CPU', async (kind, options) => {
    const [float, model] = [await Dit.load(LATENT), await quantized()];
    const correction = await Correction.calibrate({
      ...options,
      kind,
      sampler,
      quantized: model.denoiser(LABELS),
      float: float.denoiser(LABELS),
    });
    using floatThere = await float.to('cuda');
    using there = await model.to('cuda');
    const expected = await draw(model, { correction, float: float.denoiser(LABELS) });
    const actual = await (await draw(there, { correction, float: floatThere.denoiser(LABELS) })).to('cpu');
    // A rounding that falls the other way costs a part of the quantization's own error.
    expect(relativeError(actual.data, expected.data)).toBeLessThan(
      relativeError(expected.data, (await draw(float)).data) / 2,
    );
  });
});
