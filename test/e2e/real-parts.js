// Runs two real parts of pipelines against transformers and diffusers: the encoder of google/flan-t5-small, and the decoder
// of stabilityai/sd-vae-ft-mse. It prints what quantizing and tiling do to them. A folder as its argument gets the pictures.
const assert = require('node:assert/strict');
const { mkdtempSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { peekConfig } = require('../../dist/checkpoint/sources/locate-model.js');
const { withModel } = require('../../dist/checkpoint/sources/source-model.js');
const { drawGrid } = require('../../dist/cli/picture/grid.js');
const { encodePng } = require('../../dist/cli/picture/png.js');
const { loadTensors, Tensor } = require('../../dist/index.js');
const { outputError } = require('../../dist/layers/output-error.js');
const { T5 } = require('../../dist/models/architectures/t5.js');
const { VAE } = require('../../dist/models/architectures/vae.js');
const { fieldsOf } = require('../../dist/models/config-fields.js');
const { quantizeFile } = require('../../dist/models/quantize-file.js');
const { decode } = require('../../dist/pipelines/decoding.js');
const { Part } = require('../../dist/pipelines/part.js');
const { PromptTokenizer } = require('../../dist/pipelines/prompt-tokenizer.js');
const { DECODER_OPTIONS } = require('../../dist/pipelines/quantize.js');
const { TextEncoder } = require('../../dist/pipelines/text-encoder.js');
const { psnr } = require('../../dist/sampling/distances.js');

const FIXTURE = join(__dirname, '..', 'fixtures', 'real-parts.safetensors');
const [CHANNEL_STRIDE, PIXEL_STRIDE] = [16, 101];
const folder = mkdtempSync(join(tmpdir(), 'dq-parts-'));

/** In float, or else quantized with these options. */
async function open(source, architecture, options = undefined) {
  const config = JSON.stringify(await peekConfig(source, {}));
  const path = options ? join(folder, 'part.safetensors') : source;
  if (options) await quantizeFile(source, path, options);
  return Part.open('part', path, architecture, config, {});
}

async function checkEncoder(expected) {
  const source = 'hf:google/flan-t5-small';
  const prompts = JSON.parse(await withModel(FIXTURE, {}, async ({ files }) => files[0].metadata.get('prompts')));
  const tokenizer = await withModel(source, {}, async (model) =>
    PromptTokenizer.read({ find: (name) => model.beside(name.slice(2)) }, '.', await model.readConfig()),
  );
  const errorOf = async (options) =>
    (await open(source, T5, options)).with({ device: 'cpu', streams: true }, async (model) => {
      const encoder = new TextEncoder('T5', model, tokenizer, { warn: assert.fail });
      const [own, exact] = [[], []];
      for (const [index, prompt] of prompts.entries()) {
        const ids = await encoder.idsOf(prompt, 512);
        assert.deepEqual(ids, [...expected[`ids.${index}`].data]);
        own.push(...(await encoder.output(ids)).data.filter((_, at) => at % CHANNEL_STRIDE === 0));
        exact.push(...expected[`hidden.${index}`].data);
      }
      return outputError(Float32Array.from(own), Float32Array.from(exact));
    });
  const error = await errorOf();
  console.log(`flan-t5-small in float: a relative error of ${error.toExponential(1)}`);
  assert.ok(error < 256 * 2 ** -24);
  for (const [weightBits, activationBits] of [
    [4, 4],
    [4, 8],
    [6, 8],
    [8, 8],
  ]) {
    const own = await errorOf({ layerOptions: { method: 'orbitquant', weightBits, activationBits } });
    console.log(`  W${weightBits}A${activationBits}: ${own.toFixed(3)}`);
  }
}

async function checkDecoder(expected, pictures) {
  const latents = Tensor.from(expected.latents.toFloat32Array(), expected.latents.shape);
  const draw = async (tileLatents, options) => {
    const part = await open('hf:stabilityai/sd-vae-ft-mse', VAE, options);
    return part.with({ device: 'cpu' }, (model) =>
      decode(model, VAE.readConfig(fieldsOf(part.config)), latents, tileLatents, {}),
    );
  };
  const whole = await draw(64 * 64);
  const largest = Math.max(...expected.pixels.data.map((value, at) => Math.abs(value - whole.data[at * PIXEL_STRIDE])));
  console.log(`sd-vae-ft-mse in float: pixels within ${largest.toExponential(1)}`);
  assert.ok(largest < 1e-4);
  const others = { 'in four tiles': await draw(40 * 40), W8A8: await draw(64 * 64, DECODER_OPTIONS) };
  for (const [name, pixels] of Object.entries(others))
    console.log(`  ${name}: ${psnr(pixels, whole, 1).toFixed(1)} dB`);
  if (pictures) writeFileSync(join(pictures, 'decoded.png'), encodePng(drawGrid([[whole, ...Object.values(others)]])));
}

async function main() {
  const expected = await loadTensors(FIXTURE);
  await checkEncoder(expected);
  await checkDecoder(expected, process.argv[2]);
}

main().finally(() => rmSync(folder, { recursive: true }));
