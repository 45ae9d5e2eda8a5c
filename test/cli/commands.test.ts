import { readFileSync } from 'node:fs';
import { info } from '../../lib/index.js';
import { encode, fixture, temporaryFolders, tinyLlama, writeFiles } from '../support/files.js';
import { cli, cliJson } from '../support/processes.js';
import { expectWithin, normal } from '../support/tensors.js';

const newFolder = temporaryFolders();

test.each([[[]], [['info']], [['quantize']], [['inspect']], [['bench']]])('%j has help', async (command) => {
  expect(await cli([...command, '--help'])).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('Usage: dq-kernels'),
  });
});

test('info prints clean JSON, and says why CUDA is missing', async () => {
  const { stdout, stderr } = await cli(['info', '--json'], { env: { DQ_CUDA_DRIVER: 'libcuda-absent.so' } });
  expect(JSON.parse(stdout)).toEqual({
    ...info(),
    devices: ['cpu'],
    gpus: [],
    unavailable: { cuda: expect.stringContaining('libcuda-absent.so') },
  });
  expect(stderr).toBe('');
});

test.each([
  ['quantise', 'DQ_INVALID_ARGUMENT', 'Did you mean quantize?'],
  ['quantize model', 'DQ_INVALID_ARGUMENT', '--output'],
  ['quantize model -o out --weight-bit 4', 'DQ_UNKNOWN_OPTION', '--weight-bit'],
  ['quantize model -o out --weight-bits four', 'DQ_INVALID_ARGUMENT', 'Expected a number'],
  ['quantize model -o out --group-size 64', 'DQ_UNKNOWN_OPTION', 'takes no --group-size'],
  ['bench --shape 3x4', 'DQ_INVALID_ARGUMENT', '"3x4"'],
])('"%s" is a usage error', async (line, code, words) => {
  const { status, stdout, stderr } = await cli(line.split(' '));
  expect({ status, stdout }).toEqual({ status: 2, stdout: '' });
  expect(stderr).toContain(code);
  expect(stderr).toContain(words);
});

test('quantize shows progress on standard error, then each layer and the size', async () => {
  const cwd = writeFiles(newFolder(), { 'model.safetensors': encode(tinyLlama()) });
  const { stdout, stderr } = await cli(['quantize', '.', '-o', 'out'], { cwd });
  expect(stderr).toMatch(/\[#+\] 100%/);
  expect(stdout).toMatch(
    /model\.layers\.1\.mlp\.up_proj +128 x 64 +orbitquant W4A8 +4\.8 kB +4\.65 +0\.09\d\d +0\.09\d\d\n/,
  );
  expect(stdout).toMatch(/Wrote out: [\d.]+ kB from/);
});

describe('inspect', () => {
  const ours = fixture('format-v1.safetensors');

  test('lists the layers, other tensors and config of our files', async () => {
    const report = await cliJson(['inspect', ours]);
    expect(report).toMatchObject({ format: 'dq-kernels', formatVersion: 1, config: { model_type: 'fixture' } });
    expect(report.layers[4]).toMatchObject({ name: 'rows', method: 'rtn', weightBits: 8, bitsPerWeight: 8.8 });
    expect(report.tensors).toContainEqual({ name: 'x', dtype: 'F32', shape: [3, 40], bytes: 480 });
    expect((await cli(['inspect', ours])).stdout).toMatch(/groups +5 x 40 +rtn W5A4 g16/);
  });

  test('finds damage in a tensor that belongs to no layer', async () => {
    const damaged = readFileSync(ours);
    damaged[8 + Number(damaged.readBigUInt64LE())] ^= 1;
    const result = await cli(['inspect', 'file'], { cwd: writeFiles(newFolder(), { file: damaged }) });
    expect(result).toMatchObject({ status: 1, stderr: expect.stringMatching(/DQ_CORRUPT_FILE.*tensor "x"/) });
  });

  test('shows what quantize would do with a float model', async () => {
    const { tensors } = await cliJson(['inspect', '.'], {
      cwd: writeFiles(newFolder(), { 'model.safetensors': encode(tinyLlama(1)) }),
    });
    expect(tensors.map(({ rule }) => rule)).toEqual(['quantize', 'quantize', 'quantize', 'keep', 'keep']);
  });
});

test("names from a file cannot drive the user's terminal", async () => {
  const name = 'evil\x1b[2J\x9b\u202e\nname';
  const cwd = writeFiles(newFolder(), { in: encode({ [`${name}.weight`]: normal([4, 4]) }) });
  for (const line of [
    'inspect in',
    'quantize in -o out',
    'quantize in -o out --include *',
    'inspect out',
    'inspect out --json',
  ]) {
    const { stdout, stderr } = await cli(line.split(' '), { cwd });
    expect(stdout + stderr).toMatch(/evil\\u001b\[2J\\u009b\\u202e\\(n|u000a)name/);
    expect(stdout + stderr).toMatch(/^[ -~\n]*$/);
  }
  expect((await cliJson(['inspect', 'out'], { cwd })).layers[0].name).toBe(name);
});

test('bench reports speed, error and size', async () => {
  const { limits, results } = await cliJson(['bench', '--shape', '64x512x256', '--weight-bits', '2']);
  expect(limits.intOpsPerSecond).toBeGreaterThan(0);
  expect(results).toEqual([expect.objectContaining({ name: '64x512x256', weightBits: 2, bytes: 34904 })]);
  expect(results[0].bestMs).toBeGreaterThan(0);
  expectWithin(results[0].outputError, 0.357, 0.03);
});
