import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { inflateSync } from 'node:zlib';
import { Dit, Sampler } from '../../lib/index.js';
import { asTensor, decode, fixture, temporaryFolders } from '../support/files.js';
import { describeOnGpus } from '../support/gpus.js';
import { cli, cliJson } from '../support/processes.js';
import { expectSameBits } from '../support/tensors.js';

const newFolder = temporaryFolders();
const [LATENT, RGB] = [fixture('diffusion/latent'), fixture('diffusion/rgb')];
const QUICK = ['--steps', '3', '--samples', '4', '--calibration-tokens', '0'];

test('the bundled model needs no argument', async () => {
  const cwd = newFolder();
  const { status, stdout } = await cli(['sample', ...QUICK], { cwd, env: { HF_HUB_OFFLINE: '1' } });
  expect([status, readdirSync(cwd)]).toEqual([0, ['samples.png']]);
  expect(stdout).toMatch(/\nfloat +[\d.]+ +6\.2 MB\norbitquant W4A8 +\d\d\.\d +[\d.]+ +[\d.]+ +1\.9 MB\n/);
});

test("the picture holds the samples' pixels", async () => {
  const cwd = newFolder();
  for (const output of ['a.png', 'a.safetensors']) await cli(['sample', RGB, ...QUICK, '-o', output], { cwd });
  const png = readFileSync(join(cwd, 'a.png'));
  const rows = inflateSync(png.subarray(41, 41 + png.readUInt32BE(33)));
  expect([png.toString('latin1', 1, 4), rows.length]).toEqual([
    'PNG',
    png.readUInt32BE(20) * (1 + 3 * png.readUInt32BE(16)),
  ]);
  const { tensors } = decode(join(cwd, 'a.safetensors'));
  for (const { data } of [tensors.float, tensors.quantized]) {
    // The last sample's last row, nine times as wide.
    const shade = (column, channel) =>
      Math.round(127.5 * (Math.min(Math.max(data[(9 + channel) * 36 + 30 + column], -1), 1) + 1));
    expect(rows.includes(Uint8Array.from({ length: 6 * 27 }, (_, at) => shade(Math.floor(at / 27), at % 3)))).toBe(
      true,
    );
  }
});

test("latents go to a file, and are the API's", async () => {
  const cwd = newFolder();
  const result = await cliJson(
    ['sample', LATENT, ...QUICK, '--label', '3', '--label', '1', '--seed', '7', '--solver', 'lcm'],
    { cwd },
  );
  expect(result).toMatchObject({
    output: 'samples.safetensors',
    labels: [3, 1, 3, 1],
    quantized: { psnr: expect.any(Number), frechetDistance: expect.any(Number) },
  });
  const model = await Dit.load(LATENT);
  const expected = await new Sampler({ solver: 'lcm', steps: 3, guidance: 2 }).sample(model.denoiser(result.labels), {
    seed: 7,
  });
  expectSameBits(asTensor(decode(join(cwd, result.output)).tensors.float), expected);
});

test.each(['dns', 'ptqd', 'q-sched', 'tmpdiff', 'pcr'])(
  '--correction %s is kept, and fits no other step count',
  async (kind) => {
    const cwd = newFolder();
    const made = await cliJson(
      ['sample', ...QUICK, '--correction', kind, '--calibration-samples', '1', '--save-correction', 'table.json'],
      { cwd },
    );
    const loaded = await cliJson(['sample', ...QUICK, '--load-correction', 'table.json'], { cwd });
    expect(loaded.corrected).toMatchObject({ title: `orbitquant W4A8 + ${kind}`, psnr: made.corrected.psnr });
    const { error } = await cliJson(['sample', '--load-correction', 'table.json'], { cwd });
    expect(error).toEqual({ code: 'DQ_SCHEDULE_MISMATCH', message: expect.stringMatching(/3 steps.*20 steps/) });
  },
);

test('quantize calibrates a DiT on its own runs, as the API does, and sample takes the file', async () => {
  const cwd = newFolder();
  const { layers } = await cliJson(
    ['quantize', LATENT, '-o', 'small.safetensors', '--method', 'gptq', '--calibration-tokens', '500'],
    { cwd },
  );
  expect(layers).toHaveLength(20);
  const model = await Dit.load(LATENT);
  await model.quantize({ method: 'gptq', calibrationTokens: 500 });
  const expected = await new Sampler({ config: model.schedulerConfig, guidance: 2 }).sample(model.denoiser([2]));
  expect((await cli(['sample', 'small.safetensors', '--label', '2'], { cwd })).stdout).toContain('with --float');
  expectSameBits(asTensor(decode(join(cwd, 'samples.safetensors')).tensors.quantized), expected);
  expect((await cliJson(['sample', 'small.safetensors', '--float', LATENT], { cwd })).quantized.psnr).toBeGreaterThan(
    10,
  );
});

test.each([
  [[LATENT, '-o', 'a.png'], 'DQ_INVALID_ARGUMENT', '.safetensors'],
  [[LATENT, '--label', '6'], 'DQ_INVALID_ARGUMENT', '--label'],
  [[LATENT, '--samples', '0'], 'DQ_INVALID_ARGUMENT', 'samples'],
  [[LATENT, '--correction', 'q-sched'], 'DQ_INVALID_ARGUMENT', 'needs a scorer'],
  [[LATENT, '--solver', 'ddpm', '--eta', '1'], 'DQ_UNKNOWN_OPTION', 'eta'],
  [['--save-correction', 'a.json'], 'DQ_INVALID_ARGUMENT', 'need --correction'],
  [[fixture('dit-v1.safetensors'), '--method', 'rtn'], 'DQ_INVALID_ARGUMENT', 'already quantized'],
  [[fixture('dit-v1.safetensors'), '--correction', 'dns'], 'DQ_INVALID_ARGUMENT', '--float'],
  [[fixture('gpt2')], 'DQ_UNSUPPORTED', 'DiTTransformer2DModel'],
])('bad arguments leave no file, case %#', async (args, code, words) => {
  const cwd = newFolder();
  expect((await cliJson(['sample', ...args], { cwd })).error).toEqual({
    code,
    message: expect.stringContaining(words),
  });
  expect(readdirSync(cwd)).toEqual([]);
});

describeOnGpus('on a simulated GPU', () => {
  test('no time is given', async () => {
    const { stdout } = await cli(['sample', RGB, ...QUICK, '--device', 'cuda', '--correction', 'tmpdiff'], {
      cwd: newFolder(),
    });
    expect(stdout.match(/simulated/g)).toHaveLength(3);
  });
});
