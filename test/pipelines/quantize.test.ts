/** Quantized pipelines, through the command. The weights are random, so the errors show that the parts fit, and not quality. */
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { inflateSync } from 'node:zlib';
import { PNG } from 'pngjs';
import { Correction, loadLayers, Pipeline } from '../../lib/index.js';
import { decode, temporaryFolders, writeFiles } from '../support/files.js';
import { GPUS } from '../support/gpus.js';
import { FAMILIES, tiny } from '../support/pipelines.js';
import { cli, cliJson } from '../support/processes.js';
import { expectError, expectSameBits, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const PROMPTS = join(
  writeFiles(newFolder(), { 'prompts.txt': '\ufeffa red fox\r\n\r\n  deep snow\r\nmist at dawn' }),
  'prompts.txt',
);
const SMALL = ['--width=16', '--height=16', '--steps=3', '--max-sequence-length=64'];
const WIDE = ['--weight-bits=8', '--activation-bits=8', '--text-encoder-bits=8'];

async function quantized(name, ...flags) {
  const folder = join(newFolder(), 'small');
  return { ...(await cliJson(['quantize', tiny(name).folder, '-o', folder, ...flags])), folder };
}

const errorOf = async (name, folder, options) =>
  relativeError((await tiny(name).draw(folder, options)).latents.data, tiny(name).expected.latents.data);
const madeWide = {};
/** The 8-bit folder of a family and its error on the CPU, made once for the tests that only read it. */
const inEightBits = (name) =>
  (madeWide[name] ??= quantized(name, ...WIDE).then(async ({ folder }) => ({
    folder,
    error: await errorOf(name, folder),
  })));
const widthsOf = ({ layers }) =>
  [
    ...new Set(layers.map(({ method, weightBits, activationBits }) => `${method} W${weightBits}A${activationBits}`)),
  ].sort();

test.each(FAMILIES)(
  "%s goes whole into a folder, by default with OrbitQuant's recipe and integer attention",
  async (name) => {
    const report = await quantized(name);
    expect(widthsOf(report)).toEqual(['orbitquant W4A4', ...(['flux', 'z-image'].includes(name) ? ['rtn W4A16'] : [])]);
    expect(report.warnings).toEqual([]);
    expect(report.parts.filter(({ bitsPerWeight }) => bitsPerWeight === undefined).map((part) => part.name)).toEqual([
      'vae',
    ]);
    expect(readdirSync(report.folder).sort()).toEqual(readdirSync(tiny(name).folder).sort());
    const narrow = await errorOf(name, report.folder);
    const { folder, error: wide } = await inEightBits(name);
    // Four more bits leave a sixteenth of the error, if nothing else is wrong.
    expect(wide).toBeLessThan(narrow / 6);
    expect(await errorOf(name, folder, { attentionBits: 16 })).not.toBe(wide);
  },
);

test.each([
  ...GPUS.map((device) => ['flux', device]),
  ...GPUS.slice(0, 3).map((device, index) => [['z-image', 'klein', 'wan'][index], device]),
])('quantized, %s on %s is as close to float as on the CPU', async (name, device) => {
  const { folder, error } = await inEightBits(name);
  expect(await errorOf(name, folder, { device })).toBeLessThan(2 * error);
});

test("the paper's other settings are flags", async () => {
  const report = await quantized('flux', '--weight-bits=2', '--modulation-bits=3', '--vae-bits=8');
  expect(widthsOf(report)).toEqual(['orbitquant W2A4', 'rtn W3A16']);
  expect(await errorOf('flux', report.folder)).toBeGreaterThan(
    await errorOf('flux', (await quantized('flux', '--activation-bits=6')).folder),
  );
});

test('a file gets the transformer alone, which a pipeline then takes', async () => {
  const { folder, draw } = tiny('wan');
  const transformer = join(newFolder(), 'wan.safetensors');
  const report = await cliJson(['quantize', folder, '-o', transformer, '--method=orbitquant', '--attention-bits=8']);
  expect([report.parts, Object.keys(await loadLayers(transformer)).length]).toEqual([undefined, 20]);
  const whole = await quantized('wan', '--text-encoder-bits=16');
  expectSameBits((await draw(folder, { transformer })).pixels, (await draw(whole.folder)).pixels);
  expect(Object.keys(await loadLayers(whole.folder))).toHaveLength(20);
});

test.each([
  ['flux', 'svdquant', '--rank=4'],
  ['klein', 'permuquant'],
  ['wan', 'tca-dit', '--transform-iterations=2', '--generations=0', '--frames=5'],
  ['z-image', 'gptq'],
])('%s calibrates %s on its own runs', async (name, method, ...flags) => {
  const report = await quantized(name, `--method=${method}`, '--prompts', PROMPTS, ...SMALL, ...flags);
  expect([report.layers.find((layer) => layer.name.endsWith('to_q')).method, report.warnings]).toEqual([method, []]);
  const plain = await quantized(name, '--method=rtn', '--weight-bits=3');
  expect(await errorOf(name, report.folder)).toBeLessThan(await errorOf(name, plain.folder));
});

test('the states carry their timesteps, and other timesteps take the nearest', async () => {
  const { folder } = await quantized(
    'flux',
    '--method=rtn',
    ...WIDE,
    '--activation-ranges=per-step',
    '--prompts',
    PROMPTS,
    ...SMALL,
  );
  const { tensors } = decode(join(folder, 'transformer', 'dq_model.safetensors'));
  const [, steps] = Object.entries(tensors).find(([name]) => /to_q\..*timesteps$/.test(name));
  expect([steps.data.length, steps.data.at(-1)]).toEqual([3, 1000]);
  expect(await errorOf('flux', folder)).toBeLessThan(0.2);
});

test('an earlier result is replaced, a failure leaves it, and no other folder is touched', async () => {
  const { folder: source, draw } = tiny('z-image');
  const { folder } = await quantized('z-image');
  writeFiles(folder, { 'notes.txt': 'mine' });
  await cliJson(['quantize', source, '-o', folder, ...WIDE]);
  const { pixels } = await draw(folder);
  const refused = async (args, words) =>
    expect(await cli(['quantize', ...args])).toMatchObject({ stderr: expect.stringContaining(words) });
  await refused([source, '-o', folder, '--method=gptq'], '--prompts FILE');
  await refused([folder, '-o', folder], 'already quantized');
  await refused([source, '-o', source], 'holds other files');
  await refused([source, '-o', folder, '--steps=2'], 'needs --prompts');
  expectSameBits((await draw(folder)).pixels, pixels);
  expect(readdirSync(folder).sort()).toEqual([...readdirSync(source), 'notes.txt'].sort());
  expect(readdirSync(join(folder, '..'))).toEqual(['small']);
});

describe('corrections', () => {
  const settings = { width: 16, height: 16, steps: 4, maxSequenceLength: 64 };
  const prompts = ['a red fox', 'deep snow', 'mist', 'dawn'];
  const pair = {};
  beforeAll(async () => {
    pair.float = await Pipeline.load(tiny('z-image').folder, { keepLoaded: true });
    pair.own = await Pipeline.load((await quantized('z-image', '--text-encoder-bits=16')).folder, { keepLoaded: true });
  });

  test.each([['dns'], ['ptqd'], ['q-sched', { grid: [0.95] }], ['tmpdiff', { floatSteps: 2 }]])(
    '%s is calibrated, saved and applied',
    async (kind, more = {}) => {
      const { own, float } = pair;
      const path = join(newFolder(), 'correction.json');
      await (await own.calibrate({ kind, prompts, float, ...settings, ...more })).save(path);
      const correction = await Correction.load(path);
      expect([correction.kind, correction.steps.length]).toEqual([kind, 4]);
      const draw = async (pipeline, options) =>
        (await pipeline.generate('a den', { ...settings, ...options })).latents.data;
      const [exact, plain, corrected] = [await draw(float), await draw(own), await draw(own, { correction, float })];
      if (kind === 'q-sched') expect(correction.findings.score).toBeGreaterThanOrEqual(correction.findings.baseline);
      else expect(corrected).not.toEqual(plain);
      if (kind === 'tmpdiff') {
        expect(relativeError(corrected, exact)).toBeLessThan(relativeError(plain, exact));
        await expectError(() => draw(own, { correction }), 'DQ_INVALID_ARGUMENT', 'float');
      }
      await expectError(() => draw(own, { correction, float, steps: 5 }), 'DQ_SCHEDULE_MISMATCH');
    },
  );

  test("Q-Sched's scorers get pixels, and need no float pipeline", async () => {
    const quality = jest.fn(({ data }) => -Math.abs(data[0] - 0.5));
    await pair.own.calibrate({ kind: 'q-sched', prompts, ...settings, grid: [0.9], quality });
    expect(quality.mock.calls.map(([{ shape }]) => shape)).toEqual(Array(4).fill([4, 3, 16, 16]));
    await expectError(
      () => pair.own.calibrate({ kind: 'dns', prompts, ...settings }),
      'DQ_INVALID_ARGUMENT',
      'in float',
    );
  });
});

describe('sample', () => {
  const bytesOf = ({ data }, frame, pixels) =>
    Array.from({ length: 3 * pixels }, (_, at) =>
      Math.round(255 * data[(3 * frame + (at % 3)) * pixels + Math.floor(at / 3)]),
    );

  test('writes the picture that the API draws, with no float model', async () => {
    const { folder } = await quantized('klein');
    const { prompt, settings, flags } = tiny('klein');
    const cwd = newFolder();
    const report = await cliJson(['sample', folder, '--prompt', prompt, '--seed=3', ...flags], { cwd });
    expect([Object.keys(report.quantized.seconds).length, report.float]).toEqual([4, undefined]);
    const { width, height, data } = PNG.sync.read(readFileSync(join(cwd, 'samples.png')));
    const { pixels } = await (await Pipeline.load(folder)).generate(prompt, { ...settings, seed: 3 });
    expect([width, height, [...data.filter((_, at) => at % 4 < 3)]]).toEqual([24, 20, bytesOf(pixels, 0, 24 * 20)]);
  });

  test('writes a clip as an animated PNG', async () => {
    const { folder, prompt, settings, flags } = tiny('wan');
    const output = join(newFolder(), 'clip.png');
    await cliJson(['sample', folder, '--prompt', prompt, ...flags, '-o', output]);
    const file = readFileSync(output);
    const chunks = [];
    for (let at = 8; at < file.length; at += 12 + file.readUInt32BE(at))
      chunks.push([file.toString('latin1', at + 4, at + 8), file.subarray(at + 8, at + 8 + file.readUInt32BE(at))]);
    expect(chunks.map(([type]) => type).join(' ')).toBe(`IHDR acTL fcTL IDAT ${'fcTL fdAT '.repeat(8)}IEND`);
    expect(chunks.filter(([type]) => type[0] === 'f').map(([, body]) => body.readUInt32BE())).toEqual([
      ...Array(17).keys(),
    ]);
    const { pixels } = await (await Pipeline.load(folder)).generate(prompt, settings);
    const last = inflateSync(chunks.at(-2)[1].subarray(4)).filter((_, at) => at % (1 + 3 * 48) > 0);
    expect([...last]).toEqual(bytesOf(pixels, 8, 48 * 32));
  });

  test('compares with the float pipeline on a file of prompts, with a correction too', async () => {
    const { folder } = await quantized('flux', ...WIDE);
    const output = join(newFolder(), 'compared.png');
    const report = await cliJson([
      'sample',
      folder,
      '--prompts',
      PROMPTS,
      '--float',
      tiny('flux').folder,
      '--correction=ptqd',
      ...SMALL,
      '-o',
      output,
    ]);
    expect(report.prompts).toEqual(['a red fox', 'deep snow', 'mist at dawn']);
    for (const run of ['quantized', 'corrected']) expect(Math.min(...report[run].psnrByPrompt)).toBeGreaterThan(30);
    expect(PNG.sync.read(readFileSync(output))).toMatchObject({ width: 48, height: 48 });
  });

  test("decodes a DiT's latents if the output is a picture", async () => {
    const cwd = newFolder();
    const args = ['sample', tiny('dit').folder, '--label=277', '--steps=2', '--method=rtn'];
    expect((await cliJson(args, { cwd })).output).toBe('samples.safetensors');
    await cliJson([...args, '-o', 'fox.png'], { cwd });
    expect(PNG.sync.read(readFileSync(join(cwd, 'fox.png'))).height).toBeGreaterThan(16);
  });

  test.each([
    [[], 'give --prompt'],
    [['--prompt=a', '--method=rtn'], 'dq-kernels quantize PIPELINE'],
    [['--prompt=a', '--width=30'], 'the nearest that it can is 32'],
    [['--prompt=a', '--max-memory=0.0001'], 'would need about'],
  ])('refuses %j', async (flags, words) => {
    const cwd = newFolder();
    expect((await cli(['sample', tiny('flux').folder, ...flags], { cwd })).stderr).toContain(words);
    expect(existsSync(join(cwd, 'samples.png'))).toBe(false);
  });
});
