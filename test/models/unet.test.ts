import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Correction, Dit, loadLayers, QConv2d, Sampler, Unet } from '../../lib/index.js';
import { asTensor, decode, encode, fixture, temporaryFolders, writeFiles } from '../support/files.js';
import { describeOnGpus } from '../support/gpus.js';
import { cliJson } from '../support/processes.js';
import { correlated, expectError, expectSameBits, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const { tensors } = decode(fixture('diffusion/unet.safetensors'));
const [DDPM, WEIGHTS] = [fixture('diffusion/ddpm'), 'diffusion_pytorch_model.safetensors'];
const sampler = new Sampler({ config: { clip_sample: false }, steps: 4 });
// diffusers multiplies the timestep by each frequency in f32, which moves an angle by up to 1000 * 2^-24.
const ROUNDING = 1000 * 2 ** -24;
const PER_STEP = {
  method: 'dilatequant',
  weightBits: 8,
  activationBits: 8,
  attentionBits: 8,
  attentionRanges: 'per-step',
};

const x = asTensor(tensors['ddpm.x']);
const forward = (model, own = x) => model.forward(own, [999, 20.5, 0]);

/** At the first step, the only one whose static ranges were made for inputs like x. */
async function errorOf(model) {
  const firstStep = async (own) => (await own.forward(await x.to(own.device), 750)).toFloat32Array();
  return relativeError(await firstStep(model), await firstStep(await Unet.load(DDPM)));
}

async function quantized(options) {
  const model = await Unet.load(DDPM);
  await model.quantize({ sampler, calibrationTokens: 300, ...options });
  return model;
}

function copyWith(change, files = {}) {
  const folder = newFolder();
  cpSync(DDPM, folder, { recursive: true });
  return writeFiles(folder, {
    'config.json': JSON.stringify({ ...JSON.parse(readFileSync(join(DDPM, 'config.json'), 'utf8')), ...change }),
    ...files,
  });
}

test.each(['ddpm', 'modulated'])('the float %s model matches diffusers, alone and in a sampler', async (name) => {
  const [model, noise] = [await Unet.load(fixture(`diffusion/${name}`)), asTensor(tensors[`${name}.x`])];
  const output = await forward(model, noise);
  expect(output.shape).toEqual(tensors[`${name}.output`].shape);
  expect(relativeError(output.data, tensors[`${name}.output`].data)).toBeLessThan(ROUNDING);
  expect(
    relativeError((await sampler.sample(model.denoiser(3), { noise })).data, tensors[`${name}.samples`].data),
  ).toBeLessThan(ROUNDING);
});

test("the first pipelines' folders and attention names load, and so do later pipelines'", async () => {
  const OLDER = { to_q: 'query', to_k: 'key', to_v: 'value', 'to_out.0': 'proj_attn' };
  const renamed = Object.entries(decode(join(DDPM, WEIGHTS)).tensors).map(([name, tensor]) => [
    name.replace(/to_([qkv]|out\.0)/, (found) => OLDER[found]),
    tensor,
  ]);
  const later = writeFiles(newFolder(), { 'model_index.json': '{}' });
  cpSync(DDPM, join(later, 'unet'), { recursive: true });
  for (const folder of [
    copyWith({}, { 'model_index.json': '{}', [WEIGHTS]: encode(Object.fromEntries(renamed)) }),
    later,
  ])
    expectSameBits(await forward(await Unet.load(folder)), await forward(await Unet.load(DDPM)));
});

test.each([
  [{ method: 'rtn', weightBits: 8, activationBits: 8, attentionBits: 8 }, 0.05],
  [PER_STEP, 0.15],
  [{ exclude: ['mid_block'] }, 0.5],
  [{ method: 'svdquant', rank: 2, refinements: 0 }, 0.5],
  [{ method: 'aec-svq', vectorLength: 1, codeBits: 4 }, 0.6],
])('with %j it stays near the float one, and saves whole', async (options, bound) => {
  const [model, path] = [await quantized(options), join(newFolder(), 'model')];
  expect(await errorOf(model)).toBeLessThan(bound);
  expect(Object.keys(model.layers).filter((name) => /^(conv_|time_)/.test(name))).toEqual([]);
  await model.save(path);
  expect(await errorOf(await Unet.load(path))).toBe(await errorOf(model));
  expect((await loadLayers(path))['down_blocks.0.downsamplers.0.conv']).toBeInstanceOf(QConv2d);
});

test('a quantized UNet of format version 1 opens', async () => {
  expect(await errorOf(await Unet.load(fixture('unet-v1.safetensors')))).toBeLessThan(0.15);
});

test('a timestep that calibration did not see is refused, unless the caller asks for the nearest', async () => {
  const [model, other] = [await quantized(PER_STEP), new Sampler({ steps: 3 })];
  await expectError(() => other.sample(model.denoiser(1)), 'DQ_SCHEDULE_MISMATCH', 'nearestTimestep');
  for (const [own, options] of [
    [sampler, {}],
    [other, { nearestTimestep: true }],
  ])
    expect((await own.sample(model.denoiser(1, options))).shape).toEqual([1, 3, 8, 8]);
  await expectError(() => new Sampler({ guidance: 2 }).sample(model.denoiser(1)), 'DQ_INVALID_ARGUMENT', 'no classes');
});

test("PCR's ranges, 10 bits included, run on convolutions", async () => {
  const [float, model] = [await Unet.load(DDPM), await quantized({ method: 'rtn', weightBits: 8 })];
  const correction = await Correction.calibrate({
    kind: 'pcr',
    sampler,
    quantized: model.denoiser(4),
    relax: 'last',
    relaxedShare: 0.5,
  });
  const draw = async (own, options = {}) => (await sampler.sample(own.denoiser(2), options)).data;
  expect(relativeError(await draw(model, { correction }), await draw(float))).toBeLessThan(
    0.3 * relativeError(await draw(model), await draw(float)),
  );
});

describeOnGpus('on a GPU', () => {
  test('the float model matches diffusers', async () => {
    using model = await (await Unet.load(fixture('diffusion/modulated'))).to('cuda');
    const output = await forward(model, await asTensor(tensors['modulated.x']).to('cuda'));
    expect(relativeError(output.toFloat32Array(), tensors['modulated.output'].data)).toBeLessThan(ROUNDING);
  });

  test('a quantized one is as near to that as on the CPU', async () => {
    using model = await (await Unet.load(fixture('unet-v1.safetensors'))).to('cuda');
    expect(await errorOf(model)).toBeLessThan(0.15);
  });
});

test.each([
  [{ down_block_types: ['DownBlock2D', 'SkipDownBlock2D'] }, 'DQ_UNSUPPORTED', 'SkipDownBlock2D'],
  [{ time_embedding_type: 'fourier' }, 'DQ_UNSUPPORTED', 'fourier'],
  [{ num_class_embeds: 10 }, 'DQ_UNSUPPORTED', 'num_class_embeds'],
  [{ downsample_type: 'resnet' }, 'DQ_UNSUPPORTED', 'downsample_type'],
  [{ sample_size: 7 }, 'DQ_UNSUPPORTED', 'sample_size'],
  [{ norm_num_groups: 3 }, 'DQ_UNSUPPORTED', 'norm_num_groups'],
  [{ block_out_channels: [8] }, 'DQ_CORRUPT_FILE', 'down_block_types'],
  [{ block_out_channels: [8, 32] }, 'DQ_SHAPE_MISMATCH', 'down_blocks.1'],
  [{ layers_per_block: 1e9 }, 'DQ_LIMIT_EXCEEDED', 'layers_per_block'],
])('the config %j is refused', (change, code, words) => expectError(() => Unet.load(copyWith(change)), code, words));

test('each class refuses the other kind of model', async () => {
  await expectError(() => Dit.load(DDPM), 'DQ_UNSUPPORTED', 'UNet2DModel');
  await expectError(() => Unet.load(fixture('diffusion/rgb')), 'DQ_UNSUPPORTED', 'DiTTransformer2DModel');
});

test('the commands quantize the bundled UNet, and draw with it beside the float one', async () => {
  const cwd = newFolder();
  const report = await cliJson(
    'quantize bundled:unet -o unet --method rtn --weight-bits 8 --activation-bits 8 --attention-bits 8'.split(' '),
    { cwd },
  );
  expect(report.layers).toContainEqual(expect.objectContaining({ name: 'mid_block.resnets.0.conv1', kernelHeight: 3 }));
  expect((await cliJson('sample unet --samples 2 --steps 3'.split(' '), { cwd })).quantized.psnr).toBeGreaterThan(30);
  expect((await cliJson('sample unet --label 1'.split(' '), { cwd })).error.message).toContain('no classes');
});

test('inspect names the layers that quantize then quantizes', async () => {
  const { tensors: listed } = await cliJson(['inspect', DDPM]);
  const { layers } = await cliJson(['quantize', DDPM, '-o', join(newFolder(), 'out'), '--calibration-tokens', '0']);
  const chosen = listed.filter(({ name, rule }) => rule !== 'keep' && name.endsWith('.weight'));
  expect(chosen.map(({ name }) => name).sort()).toEqual(layers.map(({ name }) => `${name}.weight`).sort());
  expect(chosen.some(({ shape }) => shape.length === 4)).toBe(true);
});

describe('quantize takes every flag', () => {
  const folder = copyWith(
    { novelty: 1 },
    { [WEIGHTS]: encode(decode(join(DDPM, WEIGHTS)).tensors, { license: 'mit' }) },
  );
  const quantize = async (...flags) => {
    const output = join(newFolder(), 'out');
    expect((await cliJson(['quantize', folder, '-o', output, ...flags])).error).toBeUndefined();
    return output;
  };
  const inShards = async (...flags) => {
    const output = join(newFolder(), 'merged');
    await cliJson([
      'merge',
      ...(await Promise.all(['1/2', '2/2'].map((shard) => quantize(...flags, '--shard', shard)))),
      '-o',
      output,
    ]);
    return output;
  };

  test('--shard and --include, with its metadata kept, and --attention-bits 16 changes nothing', async () => {
    const flags = ['--method', 'rtn', '--include', 'conv_out'];
    const whole = await quantize(...flags);
    expect([decode(whole).metadata.license, (await loadLayers(whole)).conv_out]).toEqual(['mit', expect.any(QConv2d)]);
    expect(readFileSync(await inShards(...flags, '--attention-bits', '16')).equals(readFileSync(whole))).toBe(true);
  });

  test("--shard with attention's static ranges", async () => {
    const flags =
      '--method rtn --weight-bits 8 --activation-bits 8 --attention-bits 8 --attention-ranges static --calibration-tokens 200'.split(
        ' ',
      );
    const [whole, merged] = await Promise.all([quantize(...flags), inShards(...flags)]);
    expect(Object.keys(decode(merged).tensors).sort()).toEqual(Object.keys(decode(whole).tensors).sort());
    expect(await errorOf(await Unet.load(merged))).toBeLessThan(0.15);
  });

  test("--calibration, with a convolution's images", async () => {
    const name = 'down_blocks.0.downsamplers.0.conv';
    const { [`${name}.weight`]: weight, [`${name}.bias`]: bias } = decode(join(DDPM, WEIGHTS)).tensors;
    const images = correlated([5, weight.shape[1], 8, 8]);
    const file = join(writeFiles(newFolder(), { inputs: encode({ [name]: images }) }), 'inputs');
    const output = await quantize(
      '--method',
      'gptq',
      '--calibration',
      file,
      ...['resnets', 'attentions', 'up_blocks'].flatMap((pattern) => ['--exclude', pattern]),
    );
    const padding =
      JSON.parse(readFileSync(join(DDPM, 'config.json'), 'utf8')).downsample_padding === 0 ? [0, 1, 0, 1] : 1;
    const alone = await QConv2d.quantize(asTensor(weight), {
      method: 'gptq',
      bias: asTensor(bias),
      stride: 2,
      padding,
      calibration: images,
    });
    expectSameBits((await loadLayers(output))[name].forwardSync(images), alone.forwardSync(images));
  });
});
