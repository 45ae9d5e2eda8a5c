import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import {
  Calibration,
  loadCalibration,
  loadLayers,
  QLinear,
  saveCalibration,
  saveLayers,
  Tensor,
} from '../../lib/index.js';
import { decode, encode, fixture, stored, temporaryFolders, tinyLlama, writeFiles } from '../support/files.js';
import { cliJson } from '../support/processes.js';
import { correlated, expectError, expectSameBits, normal, relativeError } from '../support/tensors.js';

const newFolder = temporaryFolders();
const WIDTH = 70;
const x = correlated([300, WIDTH]);
const weight = normal([20, WIDTH], 2);
const rows = ({ data }, from, to) => Tensor.from(data.subarray(from * WIDTH, to * WIDTH), [to - from, WIDTH]);

async function gather(batches, options = {}) {
  const calibration = new Calibration(WIDTH, options);
  await Promise.all(batches.map((batch) => calibration.add(batch)));
  return calibration;
}

/** Its tensors, read back without the library's code. */
async function contents(calibration) {
  const path = join(newFolder(), 'calibration.safetensors');
  await saveCalibration(path, { fc: calibration });
  return Object.fromEntries(Object.entries(decode(path).tensors).map(([name, { data }]) => [name.slice(3), data]));
}

function gramOf({ data }) {
  const gram = new Float64Array(WIDTH * WIDTH);
  for (let start = 0; start < data.length; start += WIDTH) {
    for (let at = 0; at < gram.length; at++) gram[at] += data[start + ((at / WIDTH) | 0)] * data[start + (at % WIDTH)];
  }
  return gram;
}

test('the statistics are those of all tokens, however the batches were cut or merged', async () => {
  const [whole, gram] = [await gather([x], { sampleTokens: 40 }), gramOf(x)];
  const column = (channel) => x.data.filter((_, index) => index % WIDTH === channel);
  const { tokens, min, max, meanSquare } = whole.summary();
  expect([tokens, min[5], max[69]]).toEqual([300, Math.min(...column(5)), Math.max(...column(69))]);
  expect(meanSquare[5]).toBeCloseTo(gram[5 * WIDTH + 5] / 300, 10);
  const { sample } = await contents(whole);

  const property = fc.asyncProperty(
    fc.uniqueArray(fc.integer({ min: 1, max: 299 }), { minLength: 1, maxLength: 4 }),
    async (cuts) => {
      const edges = [0, ...cuts.toSorted((a, b) => a - b), 300];
      const batches = edges.slice(1).map((end, index) => rows(x, edges[index], end));
      const added = await gather(batches, { sampleTokens: 40 });
      const merged = await gather(batches.slice(0, 1), { sampleTokens: 40 });
      await merged.merge(await gather(batches.slice(1)));
      expect((await contents(added)).sample).toEqual(sample);
      for (const each of [added, merged]) {
        expect(each.summary()).toMatchObject({ tokens, min, max });
        const held = await contents(each);
        expect(held.sample.length).toBe(40 * WIDTH);
        expect(relativeError(held.gram, gram)).toBeLessThan(300 ** 0.5 * 2 ** -24);
      }
    },
  );
  await fc.assert(property, { numRuns: 12 });
});

test('the sample is bounded, drawn evenly from all batches, and chosen by the seed', async () => {
  const sampleOf = async (seed) => {
    const calibration = new Calibration(1, { sampleTokens: 1000, seed });
    for (let batch = 0; batch < 10; batch++)
      await calibration.add(
        Tensor.from(
          Float32Array.from({ length: 5000 }, (_, at) => batch + at / 8192),
          [5000, 1],
        ),
      );
    return (await contents(calibration)).sample;
  };
  const sample = await sampleOf(0);
  expect(new Set(sample).size).toBe(1000);
  // Four deviations of a binomial count.
  for (let batch = 0; batch < 10; batch++)
    expect(Math.abs(sample.filter((value) => Math.floor(value) === batch).length - 100)).toBeLessThan(38);
  expect(await sampleOf(1)).not.toEqual(sample);
});

test('steps keep their own statistics through a merge, a save and a load', async () => {
  const [first, second] = [new Calibration(WIDTH), new Calibration(WIDTH)];
  await first.add(rows(x, 0, 100), { step: 999.5 });
  await first.add(Tensor.from(rows(x, 100, 110).data, [2, 5, WIDTH], 'bf16'));
  await second.add(rows(x, 110, 200), { step: 0 });
  await second.add(rows(x, 200, 300), { step: 999.5 });
  await first.merge(second);
  const path = join(newFolder(), 'calibration.safetensors');
  await saveCalibration(path, { fc: first, empty: new Calibration(3, { gram: false }) });
  const { fc: loaded, empty } = await loadCalibration(path);
  expect([loaded.tokens, loaded.steps, loaded.summary(999.5).tokens, empty.tokens]).toEqual([300, [0, 999.5], 200, 0]);
  expect(loaded.summary(0)).toEqual((await gather([rows(x, 110, 200)])).summary());
  for (const each of [first, loaded]) await each.add(x, { step: 3 });
  expect(await contents(loaded)).toEqual(await contents(first));
  expect(await cliJson(['inspect', path])).toMatchObject({
    entries: [{ name: 'fc', tokens: 300, steps: 2, gram: true }, { name: 'empty' }],
  });
});

test('the first format still opens', async () => {
  const { fc: loaded } = await loadCalibration(fixture('calibration-v1.safetensors'));
  expect([loaded.inFeatures, loaded.tokens, loaded.steps]).toEqual([3, 3, [7]]);
  expect([...loaded.summary(7).max, ...loaded.summary().meanSquare]).toEqual([4, 5, 6, 6, 11, 18]);
});

test.each(['gptq', 'svdquant', 'permuquant'])(
  '%s gives the same layer for a Tensor and for its statistics',
  async (method) => {
    const calibration = new Calibration(WIDTH);
    // Not awaited: quantize waits for the batches that were added before it.
    calibration.add(x);
    const [a, b] = await Promise.all(
      [x, calibration].map((each) => QLinear.quantize(weight, { method, groupSize: 16, calibration: each })),
    );
    expect(await stored(a)).toEqual(await stored(b));
  },
);

test('a batch is read before add returns, and one that fails adds nothing', async () => {
  const calibration = new Calibration(WIDTH);
  const own = Tensor.from(x.data.slice(), x.shape);
  const adding = calibration.add(own);
  own.data[WIDTH + 2] = Number.NaN;
  await adding;
  const before = await contents(calibration);
  await expectError(() => calibration.add(own), 'DQ_NON_FINITE', 'calibration[1, 2] is NaN');
  await expectError(
    () =>
      calibration.add(
        Tensor.from(
          x.data.map((value) => value * 1e30),
          x.shape,
        ),
      ),
    'DQ_NON_FINITE',
    'too large',
  );
  const controller = new AbortController();
  const aborted = calibration.add(x, { signal: controller.signal });
  controller.abort();
  await expectError(() => aborted, 'DQ_ABORTED');
  expect(await contents(calibration)).toEqual(before);
});

test.each([
  ['the wrong width', async () => normal([5, WIDTH + 1]), 'DQ_SHAPE_MISMATCH', `[..., ${WIDTH}]`],
  ['statistics of the wrong width', async () => new Calibration(3), 'DQ_SHAPE_MISMATCH', `[..., ${WIDTH}]`],
  ['no tokens', async () => Tensor.zeros([0, WIDTH]), 'DQ_EMPTY_CALIBRATION', 'no tokens'],
  ['empty statistics', async () => new Calibration(WIDTH), 'DQ_EMPTY_CALIBRATION', 'no tokens'],
  [
    'an infinity',
    async () => Tensor.from(x.data.with(3, Number.NEGATIVE_INFINITY), x.shape),
    'DQ_NON_FINITE',
    'calibration[0, 3]',
  ],
])('every method refuses calibration data with %s', async (_, make, code, words) => {
  for (const method of ['rtn', 'gptq', 'orbitquant', 'svdquant', 'permuquant', 'robuq', 'tca-dit']) {
    await expectError(async () => QLinear.quantize(weight, { method, calibration: await make() }), code, words);
  }
});

test('without a Gram matrix, error feedback is left out where it is optional and refused where it is not', async () => {
  const calibration = await gather([x], { gram: false });
  expectSameBits(
    (await QLinear.quantize(weight, { calibration })).dequantize(),
    (await QLinear.quantize(weight)).dequantize(),
  );
  await expectError(
    () => QLinear.quantize(weight, { method: 'gptq', calibration }),
    'DQ_INVALID_ARGUMENT',
    'gram: false',
  );
  await expectError(() => new Calibration(WIDTH).merge(calibration), 'DQ_INVALID_ARGUMENT', 'Gram');
});

test.each([
  [() => new Calibration(0), 'DQ_INVALID_ARGUMENT', 'inFeatures'],
  [() => new Calibration(2 ** 20), 'DQ_LIMIT_EXCEEDED', 'Gram'],
  [() => new Calibration(3, { samples: 1 }), 'DQ_UNKNOWN_OPTION', 'samples'],
  [() => new Calibration(WIDTH).add(x, { step: Number.NaN }), 'DQ_INVALID_ARGUMENT', 'step'],
  [() => new Calibration(3).merge(new Calibration(4)), 'DQ_SHAPE_MISMATCH', '4 channels'],
  [() => new Calibration(3).merge({}), 'DQ_INVALID_ARGUMENT', 'a Calibration'],
  [
    async () => new Calibration(WIDTH).merge(await gather([x], { sampleTokens: 5 })),
    'DQ_INVALID_ARGUMENT',
    'sample of 5',
  ],
  [async () => (await gather([x])).summary(4), 'DQ_INVALID_ARGUMENT', 'step'],
  [() => saveCalibration(join(newFolder(), 'a'), { fc: x }), 'DQ_INVALID_ARGUMENT', 'a Calibration'],
])('refuses bad arguments, case %#', (action, code, words) => expectError(action, code, words));

test('each kind of file is told from the other, and a damaged one is refused', async () => {
  const [layers, statistics] = [join(newFolder(), 'a'), join(newFolder(), 'b')];
  await saveLayers(layers, { fc: await QLinear.quantize(weight) });
  await saveCalibration(statistics, { fc: await gather([x]) });
  await expectError(() => loadCalibration(layers), 'DQ_WRONG_FORMAT', '"layers"');
  await expectError(() => loadLayers(statistics), 'DQ_WRONG_FORMAT', '"calibration"');
  const bytes = readFileSync(statistics);
  bytes[bytes.length - 9] ^= 1;
  writeFileSync(statistics, bytes);
  await expectError(() => loadCalibration(statistics), 'DQ_CORRUPT_FILE', 'checksum');
});

describe('quantize --calibration', () => {
  const model = tinyLlama(1);
  const [Q, UP] = ['model.layers.0.self_attn.q_proj', 'model.layers.0.mlp.up_proj'];
  const tokens = correlated([90, 64]);

  async function run(inputs, ...flags) {
    const folder = writeFiles(newFolder(), {
      'model.safetensors': encode(model),
      inputs: Buffer.isBuffer(inputs) ? inputs : encode(inputs),
    });
    const output = join(folder, 'out');
    return {
      output,
      folder,
      ...(await cliJson([
        'quantize',
        join(folder, 'model.safetensors'),
        '-o',
        output,
        '--calibration',
        join(folder, 'inputs'),
        ...flags,
      ])),
    };
  }

  test('takes layer inputs under any of their spellings, or saved statistics, to the same layers as the API', async () => {
    const expected = await QLinear.quantize(model[`${UP}.weight`], {
      method: 'svdquant',
      rank: 4,
      calibration: tokens,
    });
    const calibration = new Calibration(64);
    await calibration.add(tokens);
    const saved = join(newFolder(), 'saved');
    await saveCalibration(saved, { [Q]: calibration, [UP]: calibration });
    const recorded = {
      [`${Q}@0`]: tokens,
      [`${Q}@1`]: normal([2, 3, 64], 1, 'f16'),
      'layers.0.mlp.up_proj.input': tokens,
      spare: tokens,
    };
    for (const inputs of [recorded, readFileSync(saved)]) {
      const { output, warnings } = await run(inputs, '--method', 'svdquant', '--rank', '4');
      expect(await stored((await loadLayers(output))[UP])).toEqual(await stored(expected));
      expect(warnings).toEqual(inputs === recorded ? [expect.stringContaining('spare')] : []);
    }
  });

  test.each([
    [{ [Q]: tokens }, 'DQ_UNMATCHED_KEYS', UP],
    [{ [Q]: tokens, [UP]: normal([5, 63]) }, 'DQ_SHAPE_MISMATCH', UP],
    [{ [Q]: Tensor.zeros([0, 64]), [UP]: tokens }, 'DQ_EMPTY_CALIBRATION', Q],
    [{ [Q]: Tensor.from(tokens.data.with(65, Number.NaN), tokens.shape), [UP]: tokens }, 'DQ_NON_FINITE', '[1, 1]'],
  ])('names bad data, case %#', async (inputs, code, words) => {
    expect((await run(inputs, '--method', 'gptq')).error).toEqual({ code, message: expect.stringContaining(words) });
  });

  test('says when the data is needed, unused or about to be overwritten', async () => {
    const { warnings, folder } = await run({ [Q]: tokens }, '--method', 'rtn');
    expect(warnings).toEqual([expect.stringContaining('no calibration data')]);
    const command = ['quantize', join(folder, 'model.safetensors'), '--method', 'gptq', '-o', join(folder, 'inputs')];
    expect((await cliJson(command)).error.message).toContain('--calibration');
    expect((await cliJson([...command, '--calibration', join(folder, 'inputs')])).error.message).toContain(
      "one of the input's files",
    );
  });

  test('gives unsigned codes to the layers whose inputs show a GELU', async () => {
    const names = ['transformer_blocks.0.ff.net.2', 'transformer_blocks.1.ff.net.2', 'transformer_blocks.1.attn.to_q'];
    const positive = Tensor.from(
      tokens.data.map((value) => Math.max(value, -0.17)),
      tokens.shape,
    );
    const folder = writeFiles(newFolder(), {
      model: encode(Object.fromEntries(names.map((name) => [`${name}.weight`, normal([8, 64])]))),
      inputs: encode({ [names[0]]: positive, [names[1]]: tokens, [names[2]]: positive }),
    });
    const { layers } = await cliJson([
      'quantize',
      join(folder, 'model'),
      '-o',
      join(folder, 'out'),
      '--method',
      'svdquant',
      '--rank',
      '2',
      '--calibration',
      join(folder, 'inputs'),
    ]);
    expect(layers.filter(({ shift }) => shift).map(({ name }) => name)).toEqual([names[0]]);
  });
});
