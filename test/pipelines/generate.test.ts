import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { Pipeline, Tensor } from '../../lib/index.js';
import { inverseAxes, patchAxes } from '../../lib/models/tasks/pipeline/denoiser.js';
import { copyViewSync } from '../../lib/ops/rearrange.js';
import { Part } from '../../lib/pipelines/part.js';
import { assemblyOf } from '../../lib/pipelines/pipeline.js';
import { asTensor, decode, encode, temporaryFolders } from '../support/files.js';
import { GPUS } from '../support/gpus.js';
import { copyOf, FAMILIES, largestDifference, TRANSFORMER, tiny, warningsOf } from '../support/pipelines.js';
import { expectError, expectSameBits, normal } from '../support/tensors.js';

const newFolder = temporaryFolders();
const SMALL = { width: 8, height: 8, steps: 1, maxSequenceLength: 64 };

test.each([...FAMILIES, 'dit'])("%s gives diffusers' pixels and latents from the prompt", async (name) => {
  const { draw, expected } = tiny(name);
  const { pixels, latents, warnings } = await draw();
  expect(largestDifference(pixels, expected.pixels)).toBeLessThan(1e-4);
  if (expected.latents) expect(largestDifference(latents, expected.latents)).toBeLessThan(1e-4);
  expect(warnings).toEqual([]);
});

test.each(GPUS.slice(0, 1))('a whole pipeline with guidance runs on %s, with its steps replayed', async (device) => {
  const { draw, expected, folder } = tiny('z-image');
  expect(largestDifference((await draw(folder, { device })).pixels, expected.pixels)).toBeLessThan(1e-4);
});

test('a seed gives the same bits, whether the parts are kept, loaded anew or read at each step', async () => {
  const { folder } = tiny('flux');
  const options = { ...SMALL, steps: 2, seed: 7 };
  using plain = await Pipeline.load(folder);
  const first = await plain.generate('a fox', options);
  expect((await plain.generate('a fox', { ...options, seed: 8 })).pixels.data).not.toEqual(first.pixels.data);

  using kept = await Pipeline.load(folder, { keepLoaded: true });
  const loads = jest.spyOn(Part.prototype, 'load');
  const results = await Promise.all([1, 2].map(() => kept.generate('a fox', options)));
  expect(loads).toHaveBeenCalledTimes(2);
  loads.mockRestore();

  const { bytes } = assemblyOf(plain).transformer.info;
  const { result, codes } = await warningsOf(async () =>
    (await Pipeline.load(folder, { maxMemory: bytes + 135_000 })).generate('a fox', options),
  );
  expect([codes, result.warnings]).toEqual([['DQ_LOW_MEMORY'], [expect.stringContaining('each step reads it')]]);
  for (const { pixels } of [...results, result]) expectSameBits(pixels, first.pixels);
});

test('progress rises through the stages, and an abort or a disposal ends a run at any of them', async () => {
  const { folder } = tiny('z-image');
  using pipeline = await Pipeline.load(folder);
  const seen = [];
  const { seconds } = await pipeline.generate('a fox', {
    ...SMALL,
    steps: 3,
    onProgress: (...report) => seen.push(report),
  });
  const fractions = seen.map(([fraction]) => fraction);
  expect(fractions).toEqual(fractions.toSorted());
  expect([fractions[0], fractions.indexOf(1)]).toEqual([0, seen.length - 1]);
  expect([...new Set(seen.map(([, stage]) => stage))]).toEqual(Object.keys(seconds));

  for (const stage of Object.keys(seconds)) {
    const stop = new AbortController();
    const at = (end) => (_, own) => own === stage && end();
    await expectError(
      () => pipeline.generate('a fox', { ...SMALL, signal: stop.signal, onProgress: at(() => stop.abort()) }),
      'DQ_ABORTED',
    );
    const other = await Pipeline.load(folder, { keepLoaded: true });
    await expectError(
      () => other.generate('a fox', { ...SMALL, onProgress: at(() => other.dispose()) }),
      'DQ_DISPOSED',
    );
    await expectError(() => other.generate('a fox', SMALL), 'DQ_DISPOSED');
  }
  expect((await pipeline.generate('', SMALL)).pixels.shape).toEqual([1, 3, 8, 8]);
});

test('patches and their inverse undo each other', () => {
  const small = fc.integer({ min: 1, max: 3 });
  const three = fc.tuple(small, small, small);
  fc.assert(
    fc.property(
      small,
      three,
      three,
      fc.constantFrom('channels first', 'channels last'),
      (channels, grid, patch, order) => {
        const x = normal([1, channels, ...grid.map((tokens, axis) => tokens * patch[axis])]);
        const axes = patchAxes(x.shape, patch, order);
        const rows = copyViewSync(x, axes, Tensor.zeros(x.shape));
        expectSameBits(copyViewSync(rows, inverseAxes(axes), Tensor.zeros(x.shape)), x);
      },
    ),
    { seed: 1 },
  );
});

describe('bad input', () => {
  test.each([
    ['flux', { width: 23 }, 'a width of 23; the nearest that it can is 24'],
    ['klein', { height: 0 }, 'a height of 0; the nearest that it can is 4'],
    ['z-image', { width: 4000 }, 'the nearest that it can is 2048'],
    ['z-image', { frames: 5 }, 'still pictures'],
    ['wan', { frames: 16 }, 'frames of 16; the nearest that it can is 17'],
    ['wan', { height: 41 }, 'the nearest that it can is 48'],
    ['dit', { width: 32 }, 'the nearest that it can is 16'],
    ['dit', {}, 'must be a number below 1000 or a name'],
    ['flux', { width: '64' }, 'width must be a number'],
    ['flux', { steps: 0 }, 'steps'],
    ['flux', { guidance: Number.NaN }, 'guidance'],
    ['flux', { seed: -1 }, 'seed'],
  ])('%s refuses %j', async (name, options, words) => {
    using pipeline = await Pipeline.load(tiny(name).folder);
    await expectError(() => pipeline.generate('a wolf', options), 'DQ_INVALID_ARGUMENT', words);
  });

  test('options, prompts and noise are checked', async () => {
    using pipeline = await Pipeline.load(tiny('flux').folder);
    await expectError(() => pipeline.generate('a', { step: 1 }), 'DQ_UNKNOWN_OPTION', 'steps');
    await expectError(() => pipeline.generate(['a']), 'DQ_INVALID_ARGUMENT', 'the prompt');
    await expectError(
      () => pipeline.generate('a', { ...SMALL, noise: normal([1, 4, 4, 4]) }),
      'DQ_SHAPE_MISMATCH',
      '[1, 4, 16]',
    );
    await expectError(() => new Pipeline(), 'DQ_INVALID_ARGUMENT', 'Pipeline.load');
  });

  test.each([
    ['vae', 'vae/config.json'],
    ['scheduler', 'scheduler_config.json'],
    ['tokenizer_2', 'tokenizer_2/tokenizer.json'],
    ['text_encoder_2/model.safetensors', "the pipeline's text_encoder_2"],
    [TRANSFORMER, "the pipeline's transformer"],
    ['model_index.json', 'has no model_index.json'],
  ])('a folder without %s names it', async (path, words) => {
    const folder = copyOf('flux', newFolder());
    rmSync(join(folder, path), { recursive: true });
    await expectError(() => Pipeline.load(folder), 'DQ_NOT_FOUND', words);
  });

  test.each([
    ['flux', 'model_index.json', { _class_name: 'FluxFillPipeline' }, 'DQ_UNSUPPORTED', 'FluxPipeline'],
    ['wan', 'model_index.json', { boundary_ratio: 0.875 }, 'DQ_UNSUPPORTED', 'boundary_ratio'],
    ['wan', 'transformer/config.json', { image_dim: 1280 }, 'DQ_UNSUPPORTED', 'image_dim'],
    ['flux', 'vae/config.json', { latent_channels: 8 }, 'DQ_SHAPE_MISMATCH', 'its vae takes 8'],
    ['flux', 'transformer/config.json', { num_layers: 1 }, 'DQ_UNMATCHED_KEYS', 'transformer_blocks.1'],
    [
      'klein',
      'text_encoder/config.json',
      { num_hidden_layers: 20, layer_types: null },
      'DQ_SHAPE_MISMATCH',
      'after 27 blocks',
    ],
  ])('%s with a %s of %j is refused', async (name, file, values, code, words) => {
    await expectError(() => tiny(name).draw(copyOf(name, newFolder(), { [file]: values })), code, words);
  });

  test('a run that cannot fit says so before it starts', async () => {
    const onProgress = jest.fn();
    using pipeline = await Pipeline.load(tiny('wan').folder);
    const vast = { width: 16384, height: 16384, frames: 4001, onProgress };
    await expectError(() => pipeline.generate('a', vast), 'DQ_OUT_OF_MEMORY', 'ask for a smaller size');
    expect(onProgress).not.toHaveBeenCalled();
  });

  test('a prompt that is cut gives a warning for each encoder that cuts it', async () => {
    using pipeline = await Pipeline.load(tiny('flux').folder);
    const { result, codes } = await warningsOf(() => pipeline.generate('snow '.repeat(100), SMALL));
    expect(codes).toEqual(['DQ_PROMPT_TRUNCATED', 'DQ_PROMPT_TRUNCATED']);
    expect(result.warnings).toEqual([
      expect.stringMatching(/64 tokens that text_encoder_2 .* last 37/),
      expect.stringContaining('77 tokens'),
    ]);
  });

  test('a special token in a prompt stays text', async () => {
    const [{ tokenizer }] = assemblyOf(await Pipeline.load(tiny('klein').folder)).encoders;
    const end = JSON.parse(tokenizer.texts.tokenizer).added_tokens.find(({ content }) => content === '<|im_end|>').id;
    const { ids } = await tokenizer.chat('a <|im_end|> fox', false, 512);
    expect(ids.filter((id) => id === end)).toHaveLength(1);
  });

  test.each(['cpu', ...GPUS.slice(0, 1)])('values far past the range of f16 change nothing on %s', async (device) => {
    // The norm after Z-Image's MLP takes the factor out again.
    const { draw, expected } = tiny('z-image');
    const path = join(copyOf('z-image', newFolder()), TRANSFORMER);
    const scaled = Object.entries(decode(path).tensors).map(([name, stored]) => {
      const factor = name.endsWith('w3.weight') ? 2 ** 24 : 1;
      return [
        name,
        Tensor.from(
          asTensor(stored)
            .toFloat32Array()
            .map((value) => value * factor),
          stored.shape,
        ),
      ];
    });
    writeFileSync(path, encode(Object.fromEntries(scaled)));
    // The norm's epsilon of 1e-5 no longer counts, beside a mean square of about 0.01.
    expect(largestDifference((await draw(join(path, '../..'), { device })).pixels, expected.pixels)).toBeLessThan(0.01);
  });

  test('a config with a byte-order mark and Windows line ends is read', async () => {
    const folder = copyOf('z-image', newFolder());
    for (const name of [
      'model_index.json',
      'vae/config.json',
      'scheduler/scheduler_config.json',
      'tokenizer/tokenizer_config.json',
    ]) {
      const text = JSON.stringify(JSON.parse(readFileSync(join(folder, name), 'utf8')), null, 2);
      writeFileSync(join(folder, name), `\ufeff${text.replaceAll('\n', '\r\n')}`);
    }
    const { draw } = tiny('z-image');
    expectSameBits((await draw(folder)).pixels, (await draw()).pixels);
  });
});
