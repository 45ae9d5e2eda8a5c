import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { Dit, loadLayers, Tensor } from '../../lib/index.js';
import { shareOf } from '../../lib/quantize/shards.js';
import { decode, encode, fixture, temporaryFolders, tinyLlama, writeFiles } from '../support/files.js';
import { cli, cliJson } from '../support/processes.js';
import { correlated, expectError, normal } from '../support/tensors.js';

const newFolder = temporaryFolders();
// Tensors of odd sizes and of none, which the writer puts in places of their own.
const model = {
  ...tinyLlama(3),
  odd: { dtype: 'u8', shape: [3], data: Uint8Array.of(1, 2, 3) },
  empty: Tensor.zeros([0]),
};
const layerNames = Object.keys(model)
  .filter((name) => /proj\.weight$/.test(name))
  .map((name) => name.slice(0, -7));
const inputs = (seed) => encode(Object.fromEntries(layerNames.map((name) => [name, correlated([90, 64], seed)])));
const cwd = writeFiles(newFolder(), {
  'model/model.safetensors': encode(model, { format: 'pt' }),
  'model/config.json': '{"model_type": "llama"}',
  'model/tokenizer.json': '{"model": {}}',
  'tuned/model.safetensors': encode({ ...model, 'model.norm.weight': normal([3], 9, 'bf16') }, { format: 'pt' }),
  'tuned/config.json': '{"model_type": "llama"}',
  'inputs.safetensors': inputs(1),
  'other-inputs.safetensors': inputs(2),
});

async function quantize(args, shard = undefined, env = {}) {
  const output = join(newFolder(), `${shard?.replace('/', '-of-') ?? 'whole'}.safetensors`);
  const report = await cliJson(['quantize', ...args, '-o', output, ...(shard ? ['--shard', shard] : [])], { cwd, env });
  expect(report.error).toBeUndefined();
  return report;
}

async function merge(shards, output = join(newFolder(), 'merged.safetensors')) {
  return { output, ...(await cliJson(['merge', ...shards.map((shard) => shard.output ?? shard), '-o', output])) };
}

const sameBytes = (a, b) => readFileSync(a.output).equals(readFileSync(b.output));

test('every layer is in one shard, in order, and no shard is more than a layer over its share', () => {
  const property = fc.property(
    fc.array(fc.integer({ min: 1, max: 1e6 })),
    fc.integer({ min: 1, max: 20 }),
    (sizes, count) => {
      const shares = Array.from({ length: count }, (_, index) => shareOf(sizes, Number, { index, count }));
      const sum = (values) => values.reduce((a, b) => a + b, 0);
      expect(shares.flat()).toEqual(sizes);
      expect(Math.max(...shares.map(sum))).toBeLessThanOrEqual(sum(sizes) / count + Math.max(1, ...sizes));
    },
  );
  fc.assert(property, { seed: 1 });
});

test.each([
  ['counted from 0', ['model'], ['2/3', '0/3', '1/3']],
  [
    'counted from 1, and calibrated',
    ['model', '--method', 'gptq', '--calibration', 'inputs.safetensors'],
    ['1/2', '2/2'],
  ],
  [
    'of which some are empty',
    ['model', '--exclude', 'layers.0', '--exclude', 'layers.1'],
    ['0/4', '1/4', '2/4', '3/4'],
  ],
  ["of another tool's model", [fixture('imports/gptq-4.safetensors')], ['0/2', '1/2']],
])("shards %s merge into a single run's bytes", async (_, args, numbers) => {
  const [whole, ...shards] = await Promise.all([undefined, ...numbers].map((shard) => quantize(args, shard)));
  const merged = await merge(shards);
  expect(merged).toMatchObject({ shards: numbers.length, bitsPerWeight: whole.bitsPerWeight, warnings: [] });
  expect(shards.flatMap(({ warnings }) => warnings)).toEqual([]);
  expect(sameBytes(merged, whole)).toBe(true);
});

test('a model that is calibrated by running it says what sharding changes, and merges into one that loads', async () => {
  const args = [fixture('diffusion/rgb'), '--method', 'orbitquant', '--calibration-tokens', '64'];
  const [whole, ...shards] = await Promise.all([undefined, '0/2', '1/2'].map((shard) => quantize(args, shard)));
  for (const { warnings } of shards)
    expect(warnings).toEqual([expect.stringContaining("other shards' layers in float")]);
  const merged = await merge(shards);
  using loaded = await Dit.load(merged.output);
  expect(Object.keys(loaded.layers).sort()).toEqual(whole.layers.map(({ name }) => name).sort());
  expect(sameBytes(merged, whole)).toBe(false);
});

test('shards of format version 1 still merge', async () => {
  const { output } = await merge([fixture('shard-0-v1.safetensors'), fixture('shard-1-v1.safetensors')]);
  const layers = Object.values(await loadLayers(output));
  expect(layers.flatMap((layer) => [...layer.dequantize().data])).toEqual([7, 1, 2, 7, -7, 3, 4, -7]);
  expect([...decode(output).tensors['lm_head.weight'].data]).toEqual([1, 2, 3, 4]);
});

describe('merge', () => {
  const GPTQ = ['--method', 'gptq', '--calibration'];
  let shards = null;
  beforeAll(async () => {
    shards = await Promise.all(['0/3', '1/3', '2/3'].map((shard) => quantize(['model'], shard)));
  });

  async function expectRefusal(given, code, ...words) {
    const output = join(writeFiles(newFolder(), { out: 'precious' }), 'out');
    const { error } = await merge(given, output);
    expect(error.code).toBe(code);
    for (const word of words) expect(error.message).toContain(word);
    expect(readFileSync(output, 'utf8')).toBe('precious');
  }

  test('names missing and duplicate shards', async () => {
    await expectRefusal([shards[1]], 'DQ_SHARD_MISMATCH', 'missing shards 0/3 (or 3/3), 2/3');
    const again = await quantize(['model'], '3/3');
    await expectRefusal([...shards, again], 'DQ_SHARD_MISMATCH', shards[0].output, again.output, 'both shard 0/3');
  });

  test.each([
    [['model'], '1/2', 'in 3 and in 2'],
    [['tuned'], '1/3', 'different models'],
    [['model', '--seed', '5'], '1/3', '{} and {"seed":5}'],
    [['model', '--exclude', 'layers.2'], '1/3', 'different layers'],
  ])('names a shard of another job: %j %s', async (args, number, words) => {
    const other = await quantize(args, number);
    await expectRefusal([shards[0], other, shards[2]], 'DQ_SHARD_MISMATCH', shards[0].output, other.output, words);
  });

  test('names a shard with other calibration data', async () => {
    const pair = await Promise.all([
      quantize(['model', ...GPTQ, 'inputs.safetensors'], '0/2'),
      quantize(['model', ...GPTQ, 'other-inputs.safetensors'], '1/2'),
    ]);
    await expectRefusal(pair, 'DQ_SHARD_MISMATCH', 'different calibration data');
  });

  test('refuses damaged shards, other files, and to overwrite a shard', async () => {
    for (const index of [0, 1]) {
      const damaged = readFileSync(shards[index].output);
      damaged[damaged.length - 1] ^= 1;
      const path = join(newFolder(), 'damaged');
      writeFileSync(path, damaged);
      await expectRefusal(shards.with(index, path), 'DQ_CORRUPT_FILE', path, 'checksum');
    }
    await expectRefusal([fixture('format-v1.safetensors')], 'DQ_WRONG_FORMAT', 'no dq-kernels shard');
    expect((await merge(shards, shards[1].output)).error.code).toBe('DQ_INVALID_ARGUMENT');
  });

  test('warns of shards from different instruction sets', async () => {
    const portable = await quantize(['model'], '1/3', { DQ_ISA: 'portable' });
    expect((await merge(shards.with(1, portable))).warnings).toEqual([expect.stringContaining('portable')]);
  });

  test('is needed before a shard can be loaded, though inspect reads one', async () => {
    await expectError(() => loadLayers(shards[0].output), 'DQ_WRONG_FORMAT', 'dq-kernels merge');
    const { format, layers } = await cliJson(['inspect', shards[1].output]);
    expect([format, layers.length]).toEqual(['dq-kernels shard 1/3', shards[1].layers.length]);
  });
});

test.each(['4/3', '0/0', '1', '1/2000', '1.5/2'])('--shard %s is a usage error', async (shard) => {
  const output = join(newFolder(), 'out');
  const { status, stderr } = await cli(['quantize', 'model', '-o', output, '--shard', shard], { cwd });
  expect([status, stderr, existsSync(output)]).toEqual([2, expect.stringContaining('2/8'), false]);
});
