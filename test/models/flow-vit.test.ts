/**
 * Someone else's model on the public API alone: Sofia Dominguez's MNIST flow transformer, from
 * github.com/sofia-dominguezc/MNIST-diffusion (MIT). DQ_FLOW_VIT names the folder of its weights and reference values.
 */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { QLinear, Sampler, Tensor } from '../../lib/index.js';
import { asTensor, decode } from '../support/files.js';
import { product, relativeError, transposed } from '../support/tensors.js';

const { cos, exp, floor, max, sin, sqrt } = Math;
const FOLDER = process.env.DQ_FLOW_VIT ?? join(__dirname, '..', '..', '..', 'shared', 'models', 'mnist-flow-vit');
const [WIDTH, TOKENS, PATCHES, HEAD] = [64, 20, 16, 16];
const range = (length) => Array.from({ length }, (_, index) => index);
/** Where a patch's value lies in the image. */
const pixelOf = (patch, value) => (7 * floor(patch / 4) + floor(value / 7)) * 28 + 7 * (patch % 4) + (value % 7);

function layerNorm({ data, shape }, weight, bias) {
  for (let start = 0; start < data.length; start += WIDTH) {
    const row = data.subarray(start, start + WIDTH);
    const mean = row.reduce((sum, value) => sum + value) / WIDTH;
    const deviation = sqrt(row.reduce((sum, value) => sum + (value - mean) ** 2, 0) / WIDTH + 1e-5);
    row.set(row.map((value, index) => ((value - mean) / deviation) * weight.data[index] + bias.data[index]));
  }
  return Tensor.from(data, shape);
}

function attend({ data }) {
  const mixed = Tensor.zeros([TOKENS, WIDTH]);
  for (let head = 0; head < WIDTH; head += HEAD) {
    for (let query = 0; query < TOKENS; query++) {
      const at = (token, part, index) => data[(3 * token + part) * WIDTH + head + index];
      const scores = range(TOKENS).map(
        (key) => range(HEAD).reduce((sum, index) => sum + at(query, 0, index) * at(key, 1, index), 0) / 4,
      );
      const weights = scores.map((score) => exp(score - max(...scores)));
      const total = weights.reduce((sum, weight) => sum + weight);
      for (let index = 0; index < HEAD; index++)
        mixed.data[query * WIDTH + head + index] =
          weights.reduce((sum, weight, key) => sum + weight * at(key, 2, index), 0) / total;
    }
  }
  return mixed;
}

/** The blocks' layers are quantized, and the rest stays in float. */
async function loadModel(options) {
  const { tensors } = decode(join(FOLDER, 'model.safetensors'));
  const get = (name, shape = tensors[name].shape) => asTensor({ ...tensors[name], shape });
  const blocks = [];
  for (const prefix of range(4).map((block) => `transformer.${block}.`)) {
    const layer = (name) =>
      QLinear.quantize(get(`${prefix}${name}weight`), { ...options, bias: get(`${prefix}${name}bias`) });
    const norm = (name) => (x) => layerNorm(x, get(`${prefix}${name}.weight`), get(`${prefix}${name}.bias`));
    blocks.push([
      ...(await Promise.all(['self_attn.in_proj_', 'self_attn.out_proj.', 'linear1.', 'linear2.'].map(layer))),
      norm('norm1'),
      norm('norm2'),
    ]);
  }
  const unpatch = transposed(get('unpatch.weight', [WIDTH, 49]));
  const frequencies = range(WIDTH).map((index) => 10000 ** (-index / 63));

  const predictOne = (image, time, label) => {
    const patches = Tensor.from(
      range(PATCHES * 49).map((at) => image[pixelOf(floor(at / 49), at % 49)]),
      [PATCHES, 49],
    );
    const embedded = product(patches, get('patch_embed.weight', [WIDTH, 49]), get('patch_embed.bias')).map(
      (value, at) => value + tensors.pos_embed.data[at],
    );
    const times = [sin, cos].flatMap((wave) => frequencies.map((frequency) => wave(time * frequency)));
    let stream = Tensor.from(
      [...embedded, ...times, ...tensors['y_encoder.weight'].data.subarray(128 * label, 128 * (label + 1))],
      [TOKENS, WIDTH],
    );
    for (const [qkv, out, up, down, firstNorm, secondNorm] of blocks) {
      stream = firstNorm(out.forwardSync(attend(qkv.forwardSync(stream)), { residual: stream }));
      stream = secondNorm(down.forwardSync(up.forwardSync(stream, { activation: 'gelu' }), { residual: stream }));
    }
    const [values, pixels] = [product(stream, unpatch), []];
    for (const at of range(PATCHES * 49))
      pixels[pixelOf(floor(at / 49), at % 49)] = values[at] + tensors['unpatch.bias'].data[0];
    return pixels;
  };
  return (x, timeOf, labels) =>
    Tensor.from(
      [...labels].flatMap((label, sample) => predictOne(x.data.subarray(784 * sample), timeOf(sample), label)),
      x.shape,
    );
}

// A b-bit codebook errs by 1.65 / 2^b on each side of a product. The 16 layers add up as a random walk.
(existsSync(FOLDER) ? test : test.skip).each([
  [8, 16],
  [8, 8],
  [4, 8],
  [4, 4],
])('W%dA%d reproduces the reference outputs and samples', async (weightBits, activationBits) => {
  const reference = decode(join(FOLDER, 'reference.safetensors')).tensors;
  const tolerance = sqrt(16) * 1.65 * Math.hypot(2 ** -weightBits, 2 ** -activationBits);
  const model = await loadModel({ weightBits, activationBits });
  const output = model(reference.x, (sample) => reference.t.data[sample], reference.label.data);

  // Its time runs from noise at 0 to data at 1, and it predicts the clean image.
  const sampler = new Sampler({
    solver: 'flow-euler',
    prediction: 'sample',
    sigmas: range(20).map((step) => 1 - step / 20),
  });
  const samples = await sampler.sample(
    (x, { timestep }) => model(x, () => 1 - timestep / 1000, reference.sample_label.data),
    { noise: asTensor(reference.sample_noise) },
  );
  expect(relativeError(output.data, reference.output.data)).toBeLessThan(tolerance);
  expect(relativeError(samples.data, reference.sample_output.data)).toBeLessThan(tolerance);
});
