/** Each part of a pipeline alone, against diffusers' and transformers' own classes with small random weights. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Encoder, Tensor } from '../../lib/index.js';
import { LayoutBuilder } from '../../lib/models/layout.js';
import { readArchitecture } from '../../lib/models/load.js';
import { findArchitecture } from '../../lib/models/registry.js';
import { assemble } from '../../lib/pipelines/assembly.js';
import { decode } from '../../lib/pipelines/decoding.js';
import { promptedNetwork } from '../../lib/pipelines/denoising.js';
import { Engine } from '../../lib/pipelines/engine.js';
import { fromNoiseForm, planRun, toNoiseForm } from '../../lib/pipelines/run-plan.js';
import { Stages } from '../../lib/pipelines/stages.js';
import { fixture, tensorsOfShapes } from '../support/files.js';
import { GPUS } from '../support/gpus.js';
import { FAMILIES, largestDifference, tiny } from '../support/pipelines.js';
import { relativeError } from '../support/tensors.js';

/** Both sides round in f32, through up to 28 blocks. */
const ROUNDING = 256 * 2 ** -24;
const CASES = FAMILIES.flatMap((name) => ['cpu', ...GPUS.slice(-1)].map((device) => [name, device]));

describe.each(CASES)('%s on %s', (name, device) => {
  const { folder, prompt, settings, expected } = tiny(name);
  const { 'transformer.encoder_hidden_states': text, 'transformer.pooled_projections': pooled } = expected;
  const open = async (more = {}) => {
    const assembly = await assemble(folder, {});
    return { assembly, plan: planRun(assembly, { ...settings, ...more }) };
  };

  test('the text encoders give what the transformer gets in diffusers', async () => {
    // Klein's encoder is causal, so a shorter run gives the first of the same rows, and spares the test device.
    const short = name === 'klein' && device !== 'cpu' ? { maxSequenceLength: 80, guidance: 1 } : {};
    const { assembly, plan } = await open(short);
    const [own] = (await new Engine(assembly, { device }).encode([prompt], plan, new Stages({}))).prompts;
    expect(own.text.shape[1]).toBe(short.maxSequenceLength ?? text.shape.at(-2));
    expect(relativeError(own.text.data, text.data.subarray(0, own.text.data.length))).toBeLessThan(ROUNDING);
    if (pooled) expect(relativeError(own.pooled.data, pooled.data)).toBeLessThan(ROUNDING);
  });

  test("the transformer gives diffusers' first output", async () => {
    const { assembly, plan } = await open();
    const conditioning = {
      text: Tensor.from(text.data, [1, ...text.shape.slice(-2)]),
      pooled,
      guidance: name === 'flux' ? 3.5 : undefined,
    };
    const x = await fromNoiseForm(assembly, plan, expected.noise).to(device);
    const flow = await assembly.transformer.with({ device }, async (model) => {
      using session = promptedNetwork(model, plan.shape, { prompts: [conditioning] }).open(device);
      const { output } = await session.predict(x, {
        timestep: plan.sampler.timesteps[0],
        firstSample: 0,
        precision: {},
      });
      return output.to('cpu');
    });
    // Both FLUX classes return tokens, and Z-Image's returns the flow negated.
    const packing = name === 'klein' ? await assemble(tiny('flux').folder, {}) : assembly;
    const own = toNoiseForm(packing, flow).data.map((value) => (name === 'z-image' ? -value : value));
    // diffusers multiplies a time of up to 3,500 by each frequency in f32.
    expect(relativeError(own, expected['transformer.output'].data)).toBeLessThan(3500 * 2 ** -24);
  });

  test("the decoder gives diffusers' pixels", async () => {
    const { decoder, decoderSizes } = await assemble(folder, {});
    const pixels = await decoder.with({ device }, (model) =>
      decode(model, decoderSizes, expected['vae.input'], 2 ** 20, {}),
    );
    expect(largestDifference(pixels, expected.pixels)).toBeLessThan(ROUNDING);
  });
});

test("Wan's tiles agree with the whole frame wherever the decoder sees no further than they overlap", async () => {
  const { decoder, decoderSizes } = await assemble(tiny('wan').folder, {});
  // Frames that are the same everywhere decode to a pattern that repeats, so every tile's middle must match.
  const latents = Tensor.from(
    Array.from({ length: 4 * 2 * 8 * 150 }, (_, at) => Math.sin(Math.floor(at / (8 * 150)))),
    [1, 4, 2, 8, 150],
  );
  const progress = [[], []];
  const [whole, tiled] = await decoder.with({ device: 'cpu' }, (model) =>
    Promise.all(
      [8 * 150, 8 * 70].map((size, run) =>
        decode(model, decoderSizes, latents, size, { onProgress: (done) => progress[run].push(done) }),
      ),
    ),
  );
  expect(progress[1]).toHaveLength(3 * progress[0].length);
  expect(largestDifference(tiled, whole)).toBeLessThan(1 / 255);
});

test('a T5 encoder embeds texts, each on its own', async () => {
  const { folder, expected } = tiny('wan');
  using encoder = await Encoder.load(join(folder, 'text_encoder'), {
    tokenizer: join(folder, 'tokenizer', 'tokenizer.json'),
  });
  const { data } = await encoder.embed(['snow', "A red fox's den at dawn,in deep snow & mist, 35mm!"]);
  const rows = expected['transformer.encoder_hidden_states'].data;
  const tokens = rows.indexOf(0) / 32;
  const mean = Array.from({ length: 32 }, (_, channel) =>
    rows.reduce((sum, value, at) => sum + (at % 32 === channel ? value / tokens : 0), 0),
  );
  expect(relativeError(data.subarray(32), mean)).toBeLessThan(ROUNDING);
  expect((await encoder.quantize()).quality.cosine).toBeGreaterThan(0.97);
});

test.each(Object.entries(JSON.parse(readFileSync(fixture('pipeline-shapes.json'), 'utf8'))))(
  'the loader takes every name and shape of %s',
  (_, { config, shapes }) => {
    const stored = tensorsOfShapes(shapes);
    const text = JSON.stringify(config);
    const { layout } = readArchitecture(
      findArchitecture(text, true),
      text,
    )(new LayoutBuilder(new Map(stored.map((tensor) => [tensor.name, tensor]))));
    const isRead = ({ name }) => layout.tensors.has(name) || layout.layers.has(name.replace(/\.(weight|bias)$/, ''));
    // Drawing needs no VAE's encoder.
    const isSpare = ({ name }) =>
      /Autoencoder/.test(config._class_name) && /^(encoder|quant_conv)\.|num_batches_tracked/.test(name);
    expect(stored.filter((tensor) => isRead(tensor) === isSpare(tensor))).toEqual([]);
  },
);
